//! What the log's lock guards: the tree, and this process's role.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use mendfs_meta::{Anchor, Index, StateDir};
use mendfs_stripe::Pool;
use mendfs_stripe::ambient::blocking;

use super::writer::{Standing, Writer};
use crate::options::Limits;
use crate::tree::Tx;
use crate::{Access, Error, Options, Result};

pub(super) enum Stage {
    /// There is no index yet.
    Loading(Arc<StateDir>),
    Open(Box<State>),
    Closed,
}

pub(super) struct State {
    pub tx: Tx,
    pub role: Role,
    /// After `tx`, so that its lock outlives the index.
    state_dir: Arc<StateDir>,
}

pub(super) enum Role {
    /// The index stands at `position`. `why` says what keeps this process from writing, and
    /// `held_by` names the host of a writer with another state directory.
    Follower { position: Anchor, why: String, held_by: Option<String> },
    /// The index is ahead of the journal.
    Writer(Box<Writer>),
    /// The index stands at the last record that this process wrote.
    Resigned { position: Anchor },
}

impl Stage {
    /// Locks the state directory, and takes up the index that the last close kept there.
    pub(super) async fn reopen(pool: &Pool, options: &Options, limits: Limits) -> Result<Self> {
        let (path, volume) = (&options.state_dir, pool.volume());
        let state_dir = match options.access {
            Access::Write => StateDir::for_writer(path, volume).await?,
            // Its index is of no use to a reader that has the key.
            Access::Read if pool.is_locked() => {
                StateDir::for_reader(&path.join("keyless"), volume)?
            }
            Access::Read => StateDir::for_reader(path, volume)?,
        };
        let state_dir = Arc::new(state_dir.with_keys(pool.keys().cloned()));
        let folder = state_dir.clone();
        let kept = blocking(move || Index::reopen(&folder, limits.index_cache_bytes));
        let mut stage = Self::Loading(state_dir);
        if let Some((index, position)) = kept.await? {
            stage.load(index, position)?;
        }
        Ok(stage)
    }

    /// Gives a follower an index that stands at `position`. Returns the one that it had.
    pub(super) fn load(&mut self, index: Index, position: Anchor) -> Result<Option<Index>> {
        if let Self::Loading(state_dir) = self {
            let role =
                Role::Follower { position, why: "it was opened that way".into(), held_by: None };
            let state = State { tx: Tx::new(index), role, state_dir: state_dir.clone() };
            *self = Self::Open(Box::new(state));
            return Ok(None);
        }
        let state = self.state()?;
        *state.position()? = position;
        Ok(Some(std::mem::replace(state.tx.index_mut(), index)))
    }

    pub(super) async fn close(self) -> Result<()> {
        let Self::Open(state) = self else { return Ok(()) };
        let close = move || match state.role {
            Role::Follower { position, .. } | Role::Resigned { position } => {
                state.tx.into_index().close(&state.state_dir, position)
            }
            Role::Writer(_) => Ok(()),
        };
        if let Err(error) = blocking(close).await? {
            tracing::warn!(%error, "the index was not kept, and the next open will rebuild it");
        }
        Ok(())
    }

    pub(super) fn state(&mut self) -> Result<&mut State> {
        match self {
            Self::Open(state) => Ok(state),
            Self::Loading(_) | Self::Closed => Err(Error::Closed),
        }
    }

    pub(super) fn state_dir(&self) -> Result<Arc<StateDir>> {
        match self {
            Self::Loading(state_dir) => Ok(state_dir.clone()),
            Self::Open(state) => Ok(state.state_dir.clone()),
            Self::Closed => Err(Error::Closed),
        }
    }
}

impl State {
    /// A panic may leave half of an operation in the index, which must never be committed.
    pub(super) fn guarded<T>(&mut self, f: impl FnOnce(&mut Self) -> T) -> T {
        catch_unwind(AssertUnwindSafe(|| f(self))).unwrap_or_else(|panic| {
            self.tx.index().fail("an operation panicked");
            resume_unwind(panic)
        })
    }

    /// The record that a follower's index stands at.
    pub(super) fn position(&mut self) -> Result<&mut Anchor> {
        match &mut self.role {
            Role::Follower { position, .. } => Ok(position),
            Role::Writer(_) | Role::Resigned { .. } => Err(Error::Closed),
        }
    }

    pub(super) fn writer(&mut self) -> Result<&mut Writer> {
        Ok(self.split()?.1)
    }

    pub(super) fn split(&mut self) -> Result<(&mut Tx, &mut Writer)> {
        match &mut self.role {
            Role::Writer(writer) => Ok((&mut self.tx, writer)),
            Role::Follower { why, .. } => Err(Error::ReadOnly(why.clone())),
            Role::Resigned { .. } => Err(Error::Closed),
        }
    }

    /// The writer, if it takes changes.
    pub(super) fn working(&self) -> Result<&Writer> {
        match &self.role {
            Role::Writer(writer) => match &writer.standing {
                Standing::Working => Ok(writer),
                Standing::Resigning => Err(Error::Closed),
                Standing::Barred(why) => Err(Error::ReadOnly(why.clone())),
            },
            Role::Follower { why, .. } => Err(Error::ReadOnly(why.clone())),
            Role::Resigned { .. } => Err(Error::Closed),
        }
    }

    /// The latest edit, if it is not durable yet.
    pub(super) fn unsaved_edit(&mut self) -> Option<u64> {
        self.writer().ok()?.unsaved_edit()
    }
}
