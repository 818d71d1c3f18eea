//! What the other parts ask of the journal: the fence, its copies, and changes of membership.

use std::sync::Arc;

use futures::future::join_all;
use mendfs_meta::{Audit, Changes, Depth, Holdings, Journal};
use mendfs_stripe::format::Key;
use mendfs_stripe::{Backend, BackendId, Member, Outcome};

use super::writer::Standing;
use super::{Log, Moment};
use crate::{Error, Result};

/// What this process has of the journal.
pub(super) enum Hold {
    Unread,
    /// The metadata on the backends, as of the record that the index stands at.
    Following(Holdings),
    Writing(Box<Journal>),
    Released,
}

impl Hold {
    pub(super) fn journal(&mut self) -> Result<&mut Journal> {
        match self {
            Self::Writing(journal) => Ok(journal),
            Self::Unread | Self::Following(_) | Self::Released => Err(Error::Closed),
        }
    }

    fn holdings(&self) -> Result<Holdings> {
        match self {
            Self::Writing(journal) => Ok(journal.holdings()),
            Self::Following(holdings) => Ok(holdings.clone()),
            Self::Unread | Self::Released => Err(Error::Closed),
        }
    }
}

impl Log {
    pub(super) async fn settle(&self, journal: &mut Journal, quorum: usize) -> Result<()> {
        journal.settle(quorum).await.map_err(|error| self.note_takeover(error))
    }

    /// A writer that has been superseded takes no more changes.
    fn note_takeover(&self, error: mendfs_meta::Error) -> Error {
        if let mendfs_meta::Error::Superseded(_) = error {
            tracing::error!("{error}; what was not yet durable here cannot be saved");
            let _ = self.with(|state| {
                state.writer()?.standing = Standing::Barred(error.to_string());
                Ok(())
            });
        }
        error.into()
    }

    /// Writes a record with no changes, for what its header says. It needs only the least quorum.
    pub(super) async fn mark(&self, journal: &mut Journal, released: bool) -> Result<()> {
        let quorum = self.pool.least_journal_quorum();
        self.settle(journal, quorum).await?;
        journal.stage(&Changes::default(), None, released)?;
        self.settle(journal, quorum).await
    }

    /// Sees that this is still the only writer, and then looks. No commit is under way meanwhile,
    /// so each change is either pending or durable.
    pub(crate) async fn confirm<T>(
        &self,
        look: impl FnOnce(&Moment<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut hold = self.journal.lock().await;
        let (journal, quorum) = (hold.journal()?, self.quorum.records());
        let held = async {
            journal.settle(quorum).await?;
            journal.confirm(quorum).await
        };
        held.await.map_err(|error| self.note_takeover(error))?;
        self.look(look)
    }

    /// Lists, on each online backend, the metadata that no recovery will ever need.
    pub(crate) async fn obsolete(&self) -> Result<Vec<Outcome<Vec<(Key, u64)>>>> {
        self.confirm(|_| Ok(())).await?;
        let mut listings = Vec::new();
        {
            let mut hold = self.journal.lock().await;
            for backend in self.pool.online() {
                let listing = hold.journal()?.obsolete(backend.clone());
                listings.push(async move { (backend, listing.await) });
            }
        }
        Ok(join_all(listings).await)
    }

    /// Checks the copies of labels, records and checkpoints, and mends them if told to.
    pub(crate) async fn audit(&self, depth: Depth, mend: bool) -> Result<Audit> {
        let before = self.journal.lock().await.holdings()?;
        let checked = if mend { before } else { before.read_only() };
        let members = self.pool.members().into_iter().filter_map(|m| self.pool.backend(m.slot));
        let readable = members.filter(|backend| backend.is_readable()).collect();
        let mut audit = checked.audit(&self.pool, readable, depth).await;
        if !audit.unmended.is_empty() {
            // What a checkpoint has made obsolete meanwhile may be gone.
            let _ = self.refresh().await;
            let now = self.journal.lock().await.holdings()?;
            audit.unmended.retain(|(_, key, _)| now.needs(*key));
            audit.broken &= !audit.unmended.is_empty();
        }
        Ok(audit)
    }

    /// Deletes what another history has left on a backend that the owner is putting in the pool.
    pub(crate) async fn purge(&self, id: BackendId) -> Result<()> {
        let line = match &mut *self.journal.lock().await {
            Hold::Writing(journal) => journal.line(),
            hold => self.catch_up(hold, None).await?.line().clone(),
        };
        let is_new = self.pool.members().iter().all(|member| member.id != id);
        match self.pool.answering().into_iter().find(|backend| backend.id() == id) {
            Some(backend) if is_new || backend.has_diverged() => {
                self.require_claimable().await?;
                Ok(mendfs_meta::purge(&self.pool, &line, &self.stripe_rows(), &backend).await?)
            }
            _ => Ok(()),
        }
    }

    /// Puts a member in its slot, in memory.
    pub(super) fn seat(&self, member: Member) {
        let mut members = self.pool.members();
        members.retain(|other| other.slot != member.slot);
        members.push(member);
        members.sort_by_key(|member| member.slot);
        self.pool.set_members(members);
    }

    /// Puts members in their slots with one record. A follower claims the volume to do so.
    pub(crate) async fn install(self: &Arc<Self>, members: &[Member]) -> Result<()> {
        let mut hold = self.journal.lock().await;
        if !matches!(*hold, Hold::Writing(_)) {
            let history = self.catch_up(&mut hold, None).await?;
            let least = self.pool.least_journal_quorum();
            let newcomers = if self.pool.require_online(least).is_err() { members } else { &[] };
            self.become_writer(&mut hold, &history, newcomers).await?;
        }
        members.iter().for_each(|member| self.seat(member.clone()));
        self.mark(hold.journal()?, false).await?;
        self.leftovers.want_sweep();
        self.leftovers.want_trim();
        Ok(())
    }

    /// Gives a backend that has just been replaced the records that say so.
    pub(crate) async fn tell(&self, former: Arc<Backend>) -> Result<()> {
        let holdings = self.journal.lock().await.holdings()?;
        let backends = [self.pool.online(), vec![former]].concat();
        holdings.audit(&self.pool, backends, Depth::Presence).await;
        Ok(())
    }

    /// Drops a member from the pool, durably.
    pub(crate) async fn expel(&self, member: &Member) -> Result<()> {
        let mut hold = self.journal.lock().await;
        let (journal, members) = (hold.journal()?, self.pool.members());
        self.pool.set_members(members.iter().filter(|m| m.id != member.id).cloned().collect());
        self.mark(journal, false).await.inspect_err(|_| self.pool.set_members(members))
    }
}
