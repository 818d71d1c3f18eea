//! Creating, opening and closing a volume.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::future::BoxFuture;
use mendfs_code::Geometry;
use mendfs_meta::rows::Ino;
use mendfs_meta::{Index, Journal, StateDir};
use mendfs_stripe::{Location, Pool};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::fs::{Tx, View, root_rows};
use crate::log::{Cut, Need};
use crate::options::Limits;
use crate::state::{Core, State};
use crate::upkeep::Upkeep;
use crate::{Access, Error, Options, Result};

/// An open volume. Clones share it.
///
/// Dropping the last clone without [`Volume::close`] is a crash: what was not synced is lost.
// The large futures are boxed so that they are compiled here, once, and not in every caller.
#[derive(Clone)]
pub struct Volume {
    pub(crate) core: Arc<Core>,
    _stops_the_tasks: Arc<DropGuard>,
}

impl Volume {
    /// Labels the backends and writes an empty volume. A failure leaves them as they were.
    pub fn create(locations: &[Location], geometry: Geometry) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let pool = Pool::create(locations, geometry).await?;
            let (uid, gid) = (rustix::process::geteuid(), rustix::process::getegid());
            let created = Journal::create(&pool, &root_rows(uid.as_raw(), gid.as_raw())).await;
            if created.is_err() {
                pool.erase_all().await;
            }
            Ok(created?)
        })
    }

    /// Opens the volume that the locations belong to. Any k of its backends are enough to read.
    pub fn open(locations: Vec<Location>, options: Options) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let pool = Pool::open(locations).await?;
            let limits = Limits::new(&options, &pool)?;
            let state_dir = Arc::new(match options.access {
                Access::Write => StateDir::for_writer(&options.state_dir, pool.volume()).await?,
                Access::Read => StateDir::for_reader(&options.state_dir, pool.volume())?,
            });
            let (folder, geometry) = (state_dir.clone(), pool.geometry());
            let kept =
                spawn_blocking(move || Index::reopen(&folder, geometry, limits.index_cache_bytes));
            let stop = CancellationToken::new();
            let core = Arc::new(Core {
                state: Mutex::new(kept.await?.map(|(index, position)| State::new(index, position))),
                state_dir: Mutex::new(Some(state_dir)),
                upkeep: Upkeep::new(&options, pool.volume()),
                journal: Default::default(),
                checkpointing: Default::default(),
                is_writer: Default::default(),
                commits: Default::default(),
                below_quorum_since: Default::default(),
                pins: Default::default(),
                prefetched: Default::default(),
                signals: Default::default(),
                runtime: Handle::current(),
                tasks: Default::default(),
                stop: stop.clone(),
                pool,
                options,
                limits,
            });
            let volume = Self { core: core.clone(), _stops_the_tasks: Arc::new(stop.drop_guard()) };
            if let Err(error) = core.start().await {
                // The index is as good as it was, and keeping it spares the next try a rebuild.
                let _ = core.shut_down().await;
                return Err(error);
            }
            Ok(volume)
        })
    }

    /// Makes everything durable, lets go of the volume and unlocks the state directory.
    ///
    /// It waits for as long as the backends make progress. If they stay full or below the write
    /// quorum it fails, the volume stays open, and it may be called again.
    pub fn close(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            if self.core.stop.is_cancelled() {
                return Ok(());
            }
            if self.is_writer() {
                let core = self.core.clone();
                self.core.spawn(async move { core.resign().await }).await??;
            }
            self.core.shut_down().await
        })
    }

    pub fn geometry(&self) -> Geometry {
        self.core.pool.geometry()
    }

    pub fn options(&self) -> &Options {
        &self.core.options
    }

    /// If not, another host may be changing the volume.
    pub fn is_writer(&self) -> bool {
        self.core.is_writer.load(Ordering::Acquire)
    }

    /// One consistent look. The closure holds the volume's lock.
    pub fn view<T>(&self, look: impl FnOnce(&View) -> Result<T>) -> Result<T> {
        self.core.with(|state| look(&state.tx))
    }

    /// One atomic change. It waits only before the closure, and only under backpressure.
    ///
    /// A call that fails changes nothing, but the calls before it in the closure are not undone.
    pub async fn change<T>(&self, change: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        self.core.edit(Need::Metadata, |state| change(&mut state.tx)).await
    }

    /// Gives back holds. An inode with no links is deleted with its last one.
    pub fn release(&self, ino: Ino, holds: u64) {
        // A failure here has marked the index as failed, and the next change reports it.
        let _ = self.core.with(|state| {
            state.tx.release(ino, holds);
            if state.log.is_some() && state.refusal.is_none() {
                state.tx.reap(ino)?;
                self.core.wake_tasks(state);
            }
            Ok(())
        });
    }

    /// Makes all that was done before the call durable. Concurrent calls share a commit.
    pub fn sync(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let unsaved = self
                .core
                .with(|state| Ok(state.log.as_ref().and_then(|log| log.unsaved_edit())))?;
            match unsaved {
                Some(edit) => self.core.commit(Cut::Through(edit)).await,
                None => Ok(()),
            }
        })
    }

    /// Bytes that are not durable yet.
    pub fn unsaved_bytes(&self) -> u64 {
        self.core.with(|state| Ok(state.unsaved_bytes())).unwrap_or(0)
    }

    /// Brings a follower up to date now.
    pub fn refresh(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.core.refresh())
    }
}

impl Core {
    async fn shut_down(&self) -> Result<()> {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.save_notes();
        let (state, state_dir) = (self.state.lock().take(), self.state_dir.lock().take());
        let (Some(state), Some(state_dir)) = (state, state_dir) else { return Ok(()) };
        // A writer that has not resigned has an index that is ahead of the journal.
        let keep = state.log.is_none();
        let close = move || keep.then(|| state.tx.view.index.close(&state_dir, state.position));
        if let Some(Err(error)) = spawn_blocking(close).await? {
            tracing::warn!(%error, "the index was not kept, and the next open will rebuild it");
        }
        Ok(())
    }
}

impl std::fmt::Debug for Volume {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "volume {} ({})", self.core.pool.volume(), self.geometry())
    }
}

impl State {
    pub(crate) fn new(index: Index, position: mendfs_stripe::Position) -> Self {
        let refusal = Some(Error::ReadOnly("it was opened that way".into()));
        Self { tx: Tx::new(index), log: None, position, holdings: None, refusal }
    }
}
