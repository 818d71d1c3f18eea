//! A label says which backend a disk is, but not which history it holds: a disk from a backup or a
//! clone has the right label. So a backend that comes back is out of use until the journal's
//! reader or writer has vouched for it.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::Pool;
use crate::{Backend, Error, Result};

/// Knows the history, and so which backends belong to it.
pub trait Doorkeeper: Send + Sync {
    /// Looks at a backend that answers, and vouches for it or sets it aside.
    fn check<'a>(&'a self, pool: &'a Pool, backend: &'a Arc<Backend>) -> BoxFuture<'a, ()>;
}

#[derive(Default)]
pub(super) enum Door {
    /// No history has been read, so there is none to differ from.
    #[default]
    Open,
    /// A backend waits until the history is next read.
    Shut,
    Kept(Arc<dyn Doorkeeper>),
}

impl Pool {
    /// From now on a backend that comes back must be vouched for. Each probe asks `keeper`.
    pub fn check_returning_backends(&self, keeper: Option<Arc<dyn Doorkeeper>>) {
        *self.door.lock() = keeper.map_or(Door::Shut, Door::Kept);
    }

    pub(super) fn note_return(&self, backend: &Backend) {
        if !matches!(*self.door.lock(), Door::Open) {
            backend.doubt();
        }
    }

    pub(super) async fn check_history_of(&self, backend: &Arc<Backend>) {
        let keeper = match &*self.door.lock() {
            Door::Kept(keeper) => keeper.clone(),
            Door::Open | Door::Shut => return,
        };
        keeper.check(self, backend).await;
    }

    /// Fails while a backend that is set aside is attached. Its owner may yet find that it was the
    /// others that were restored, and must lose nothing meanwhile.
    pub fn require_one_history(&self) -> Result<()> {
        match self.answering().into_iter().find(|backend| backend.is_set_aside()) {
            Some(backend) => Err(Error::Refused(format!(
                "nothing is deleted while {} is set aside: {}",
                backend.name(),
                backend.outage().map(String::from).unwrap_or_default()
            ))),
            None => Ok(()),
        }
    }
}
