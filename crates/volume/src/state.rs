//! What the parts of an open volume share.
//!
//! `state` is the one lock over metadata and the log, and is never held across a wait. The async
//! locks are taken in this order: upkeep's, `checkpointing`, `journal`.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use mendfs_meta::rows::Row;
use mendfs_meta::{Holdings, Journal, StateDir};
use mendfs_stripe::{Pool, Position};
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::data::{Pins, Prefetched};
use crate::fs::Tx;
use crate::log::Log;
use crate::options::Limits;
use crate::upkeep::Upkeep;
use crate::{Error, Options, Result};

/// Rows that a long scan visits each time that it takes the lock.
const SCAN_ROWS: usize = 512;

pub(crate) struct State {
    pub tx: Tx,
    /// Only the writer has one.
    pub log: Option<Log>,
    /// The record that the index stands at, until this process starts to write.
    pub position: Position,
    /// The metadata on the backends, as of `position`.
    pub holdings: Option<Holdings>,
    /// Why changes are refused.
    pub refusal: Option<Error>,
}

impl State {
    /// A panic may leave half of an operation in the index, which must never be committed.
    pub(crate) fn guarded<T>(&mut self, f: impl FnOnce(&mut Self) -> T) -> T {
        catch_unwind(AssertUnwindSafe(|| f(self))).unwrap_or_else(|panic| {
            self.tx.index.fail("an operation panicked");
            resume_unwind(panic)
        })
    }
}

/// Wake-ups between the tasks. Whoever wakes looks at the state to learn what has happened.
#[derive(Default)]
pub(crate) struct Signals {
    /// A stripe has landed or stalled, or a commit or a collection has ended.
    pub progress: Notify,
    /// Stalled stripes should try again.
    pub retry: watch::Sender<()>,
    pub commit: Notify,
    pub checkpoint: Notify,
    pub reap: Notify,
    pub mend: Notify,
    pub collect: Notify,
}

pub(crate) struct Core {
    pub pool: Arc<Pool>,
    pub options: Options,
    pub limits: Limits,
    /// `None` before the index is loaded and after it is closed.
    pub state: Mutex<Option<State>>,
    /// After `state`, so that its lock outlives the index.
    pub state_dir: Mutex<Option<Arc<StateDir>>>,
    /// Only the writer has one. Whoever holds this lock is the one that commits, or catches up.
    pub journal: tokio::sync::Mutex<Option<Journal>>,
    pub checkpointing: tokio::sync::Mutex<()>,
    pub is_writer: AtomicBool,
    pub commits: AtomicU64,
    pub below_quorum_since: Mutex<Option<Instant>>,
    pub pins: Pins,
    pub prefetched: Prefetched,
    pub upkeep: Upkeep,
    pub signals: Signals,
    pub runtime: Handle,
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
}

impl Core {
    pub(crate) fn with<T>(&self, f: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.state.lock().as_mut().ok_or(Error::Closed)?.guarded(f)
    }

    pub(crate) fn state_dir(&self) -> Result<Arc<StateDir>> {
        self.state_dir.lock().clone().ok_or(Error::Closed)
    }

    /// Runs a task until it ends or the volume does, whatever becomes of the caller.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = Result<T>> + Send + 'static,
    ) -> JoinHandle<Result<T>> {
        let stop = self.stop.clone();
        let task =
            async move { stop.run_until_cancelled(task).await.unwrap_or(Err(Error::Closed)) };
        self.tasks.spawn_on(task, &self.runtime)
    }

    /// Visits some rows from `cursor` on, and moves it. It is `None` once the rows have ended.
    pub(crate) fn scan_step<R: Row>(
        &self,
        cursor: &mut Option<R>,
        visit: &mut impl FnMut(&State, R, R::Value) -> Result<()>,
    ) -> Result<()> {
        let Some(first) = cursor.take() else { return Ok(()) };
        let mut guard = self.state.lock();
        let result = guard.as_mut().ok_or(Error::Closed)?.guarded(|state| {
            for (count, row) in state.tx.index.scan(&first, |_| true).enumerate() {
                let (row, value) = row?;
                if count == SCAN_ROWS {
                    *cursor = Some(row);
                    break;
                }
                visit(state, row, value)?;
            }
            Ok(())
        });
        MutexGuard::unlock_fair(guard);
        result
    }

    /// Visits every row of a kind from `first` on, letting others work in between.
    pub(crate) async fn scan<R: Row>(
        &self,
        first: R,
        mut visit: impl FnMut(&State, R, R::Value) -> Result<()>,
    ) -> Result<()> {
        let mut cursor = Some(first);
        while cursor.is_some() {
            self.scan_step(&mut cursor, &mut visit)?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}
