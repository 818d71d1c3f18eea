//! Changing the volume's geometries, and with them the journal's quorum.
//!
//! The caller holds the turn for stripes, so no stripe is being filled aside and no other change of
//! this kind is under way.

use std::sync::Arc;

use mendfs_stripe::Scheme;

use super::{Cut, Log, When};
use crate::options::Limits;
use crate::{Error, Result};

impl Log {
    pub(crate) fn limits(&self) -> Limits {
        self.limits
    }

    /// Stripes that upkeep works on at once.
    pub(crate) fn parallel_stripes(&self) -> usize {
        self.limits.parallel_stripes(&self.pool)
    }

    /// The backends that a commit needs under a scheme.
    pub(crate) fn backends_to_write(&self, scheme: &Scheme) -> usize {
        self.quorum.records_under(scheme)
    }

    /// Fails unless enough backends are online to commit under `scheme`.
    pub(crate) fn require_quorum_of(&self, scheme: &Scheme) -> Result<()> {
        Ok(self.pool.require_online(self.backends_to_write(scheme))?)
    }

    /// Puts a scheme in force, durably. If that fails with the record in doubt, the scheme stays,
    /// and the next commit sends the record again.
    pub(crate) async fn change_scheme(self: &Arc<Self>, scheme: Scheme) -> Result<()> {
        let log = self.clone();
        // A task of its own, so that a caller who gives up leaves no change half made.
        let changed = self.tasks.spawn(async move {
            log.require_writer()?;
            let mut hold = log.journal.lock().await;
            // The scheme in force is acknowledged first, so no record spans two changes.
            log.mark(hold.journal()?, false).await?;
            log.require_quorum_of(&scheme)?;
            log.with(|state| {
                // A stripe is stored in the geometry that it was opened for.
                let (tx, writer) = state.split()?;
                log.seal(tx, writer);
                log.pool.set_scheme(scheme);
                Ok(())
            })?;
            log.mark(hold.journal()?, false).await
        });
        changed.await.map_err(Error::from)?
    }

    /// Gives up the geometries that no stripe has any more. Returns whether it did.
    pub(crate) async fn prune_scheme(self: &Arc<Self>) -> Result<bool> {
        let pruned = || {
            let scheme = self.pool.scheme();
            let pruned = self.look(|now| Ok(scheme.pruned(|it| now.index().totals().has(it))))?;
            Ok::<_, Error>(Some(pruned).filter(|pruned| *pruned != scheme))
        };
        if pruned()?.is_none() {
            return Ok(false);
        }
        // A stripe that is still in flight is in no total.
        self.commit(Cut::Sealed).await?;
        let Some(scheme) = pruned()? else { return Ok(false) };
        // Fewer backends may have to do for a reader from now on. What was written before the
        // volume had both geometries is on too few for that, so nothing may depend on it.
        self.checkpoint(When::Always).await?;
        self.change_scheme(scheme).await.map(|()| true)
    }
}
