//! The way from a change to the backends.
//!
//! Writes from all files fill one open stripe. A sealed stripe is in flight until a write quorum
//! has its shards; then it lands, and its record goes into the index. A journal record is sent
//! only once every byte that it refers to has landed or is carried by the journal itself.
//!
//! A commit must cut the tree and the open stripe at one moment, so the log keeps both under one
//! lock, which is never held across a wait. Other parts see them through a [`Moment`], and change
//! them through an [`Edit`]. Of the async locks, `checkpointing` is taken before `journal`.

mod access;
mod aside;
mod checkpoint;
mod commit;
mod gate;
mod journal;
mod keys;
mod leftovers;
mod orphans;
mod pins;
mod quorum;
mod regroup;
mod role;
mod scheme;
mod state;
mod upload;
mod writer;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use mendfs_meta::StateDir;
use mendfs_stripe::{Pool, StripeId};
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};

pub(crate) use self::access::{Edit, Moment, Version};
pub(crate) use self::checkpoint::When;
pub(crate) use self::commit::Cut;
pub(crate) use self::gate::Need;
use self::journal::Hold;
use self::leftovers::Leftovers;
pub(crate) use self::pins::Pinned;
use self::pins::Pins;
use self::quorum::Quorum;
use self::state::{Stage, State};
use crate::options::Limits;
use crate::tasks::Tasks;
use crate::{BackendList, Error, Options, Result};

pub(crate) struct Log {
    this: Weak<Self>,
    pool: Arc<Pool>,
    options: Options,
    limits: Limits,
    tasks: Tasks,
    stage: Mutex<Stage>,
    /// Whoever holds this lock is the one that commits, or catches up.
    journal: tokio::sync::Mutex<Hold>,
    checkpointing: tokio::sync::Mutex<()>,
    backend_list: Mutex<Option<BackendList>>,
    quorum: Quorum,
    pins: Pins,
    leftovers: Leftovers,
    signals: Signals,
    commits: AtomicU64,
}

/// Wake-ups between the log's tasks. Whoever wakes looks at the state to learn what has happened.
#[derive(Default)]
struct Signals {
    /// The volume has become ours to write. That happens at most once.
    claimed: SetOnce<()>,
    /// A stripe has landed or stalled, or a commit or a collection has ended.
    progress: Notify,
    /// Stalled stripes should try again.
    retry: Notify,
    commit: Notify,
    checkpoint: Notify,
    reap: Notify,
}

impl Log {
    /// A log that has yet to [`start`](Log::start).
    pub(crate) async fn new(
        pool: Arc<Pool>,
        options: Options,
        limits: Limits,
        tasks: Tasks,
    ) -> Result<Arc<Self>> {
        let stage = Mutex::new(Stage::reopen(&pool, &options, limits).await?);
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            stage,
            journal: tokio::sync::Mutex::new(Hold::Unread),
            checkpointing: Default::default(),
            quorum: Quorum::new(pool.clone(), limits),
            backend_list: Mutex::new(options.backend_list.clone()),
            pins: Pins::default(),
            leftovers: Leftovers::new(),
            signals: Signals::default(),
            commits: AtomicU64::new(0),
            pool,
            options,
            limits,
            tasks,
        }))
    }

    /// Keeps the index for the next open, and unlocks the state directory. The tasks have ended.
    pub(crate) async fn close(&self) -> Result<()> {
        let stage = std::mem::replace(&mut *self.stage.lock(), Stage::Closed);
        stage.close().await
    }

    fn with<T>(&self, f: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.stage.lock().state()?.guarded(f)
    }

    pub(crate) fn state_dir(&self) -> Result<Arc<StateDir>> {
        self.stage.lock().state_dir()
    }

    /// Takes no lock, so it may be asked at any time.
    pub(crate) fn is_writer(&self) -> bool {
        self.signals.claimed.initialized()
    }

    pub(crate) async fn until_writer(&self) {
        self.signals.claimed.wait().await;
    }

    /// Fails, and says why, unless this is a writer that takes changes.
    pub(crate) fn require_writer(&self) -> Result<()> {
        self.with(|state| state.working().map(drop))
    }

    pub(crate) fn require_quorum(&self) -> Result<()> {
        self.quorum.require()
    }

    /// Why a change would be refused, other than for want of room or of the quorum.
    pub(crate) fn refusal(&self) -> Option<Error> {
        self.with(|state| state.working().and_then(|_| Ok(state.tx.index().check()?))).err()
    }

    /// Bytes of the stripes that are open or in flight.
    pub(crate) fn buffered_bytes(&self) -> u64 {
        self.with(|state| Ok(state.writer()?.buffered_bytes() as u64)).unwrap_or(0)
    }

    /// Bytes that are not durable yet.
    pub(crate) fn unsaved_bytes(&self) -> u64 {
        let unsaved = self.with(|state| {
            let metadata = state.tx.index().pending().memory_bytes().max(1);
            let writer = state.writer()?;
            let bytes = writer.buffered_bytes() - writer.carried_bytes + metadata;
            Ok(writer.unsaved_edit().map_or(0, |_| bytes as u64))
        });
        unsaved.unwrap_or(0)
    }

    /// Since the volume was opened.
    pub(crate) fn commits(&self) -> u64 {
        self.commits.load(Ordering::Relaxed)
    }

    pub(crate) fn leftovers(&self) -> &Leftovers {
        &self.leftovers
    }

    /// Waits until a stripe has no reader.
    pub(crate) async fn unpinned(&self, id: StripeId) {
        self.pins.unpinned(id).await;
    }
}
