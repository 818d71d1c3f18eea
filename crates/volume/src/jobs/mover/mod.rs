//! Replacing, adding and removing backends.
//!
//! Each change of membership is one journal record. All that follows it, the rebuild or the
//! drain, is derived from the metadata, and so resumes after a crash with nothing to remember.

mod drain;

use std::sync::Arc;
use std::time::Duration;

use mendfs_meta::Depth;
use mendfs_stripe::{Location, Member, Pool, Seat, Slot};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Repairer;
use super::runner::{Caller, Job, Runner};
use crate::health::HealthRecord;
use crate::log::Log;
use crate::{Access, Error, RepairTotals, Result, ScrubReport};

pub(crate) struct Mover {
    pool: Arc<Pool>,
    log: Arc<Log>,
    health: Arc<HealthRecord>,
    runner: Arc<Runner>,
    repairer: Arc<Repairer>,
    access: Access,
    /// A member may have begun to drain.
    draining: Notify,
    /// The repair totals when `replace` began, since the scrubber may start on its work.
    totals_at_replace: Mutex<Option<RepairTotals>>,
}

/// Finishes a `remove` that was interrupted.
impl Job for Arc<Mover> {
    const NAME: &str = "removal of a backend";

    async fn step(&mut self) -> Result<Option<Duration>> {
        let draining = || self.pool.members().into_iter().find(|member| member.draining);
        while draining().is_some() {
            let _stripes = self.runner.stripe_turn().await;
            let turn = self.runner.shard_turn(Caller::Background).await;
            if let Some(member) = draining() {
                self.drain(&turn, &member).await?;
            }
        }
        Ok(None)
    }

    async fn woken(&mut self) {
        self.draining.notified().await;
    }
}

impl Mover {
    pub(crate) fn start(
        pool: Arc<Pool>,
        log: Arc<Log>,
        health: Arc<HealthRecord>,
        runner: Arc<Runner>,
        repairer: Arc<Repairer>,
        access: Access,
    ) -> Arc<Self> {
        let (draining, totals_at_replace) = Default::default();
        let this = Arc::new(Self {
            pool,
            log,
            health,
            runner,
            repairer,
            access,
            draining,
            totals_at_replace,
        });
        this.runner.keep(this.clone());
        this
    }

    pub(crate) fn take_totals_at_replace(&self) -> Option<RepairTotals> {
        self.totals_at_replace.lock().take()
    }

    /// Puts an empty backend in the place of the one with its name. A scrub fills it.
    /// It works below the write quorum, as long as k other backends are online.
    pub(crate) async fn replace(&self, location: Location) -> Result<()> {
        let _turn = self.runner.shard_turn(Caller::Command).await;
        let totals = self.repairer.totals();
        let name = location.name().to_owned();
        let Some(Seat { member: Some(old), problem, .. }) = self.find_seat(&name).await? else {
            return Err(self.no_such_backend(&name));
        };
        if self.pool.member_at(&location).await.is_some_and(|member| member.id == old.id) {
            // An earlier attempt got this far, or the backend has merely moved, or it has diverged.
            self.pool.relocate(location).await;
            self.admit(old).await?;
        } else {
            if problem.is_none() {
                self.health.find_missing().await?;
                if self.health.status().may_fail == 0 {
                    return Err(Error::Refused(format!(
                        "{name} still works, and the volume cannot spare it; first replace the \
                         backends that have failed, or use `mendfs add` and `mendfs remove`"
                    )));
                }
            }
            let others = self.pool.online().iter().filter(|backend| backend.id() != old.id).count();
            let needed = self.pool.journal_quorum(self.pool.least_write_quorum()) - 1;
            let needed = needed.max(self.pool.geometry().data());
            if others < needed {
                return Err(self.pool.too_few(others, needed).into());
            }
            self.log.require_claimable().await?;
            self.admit(self.pool.enlist(location, old.slot).await?).await?;
        }
        *self.totals_at_replace.lock() = Some(totals);
        self.health.find_missing().await?;
        self.health.announce();
        Ok(())
    }

    /// Makes an empty backend a member. New stripes favour it until it has its share.
    pub(crate) async fn add(&self, location: Location) -> Result<()> {
        let _turn = self.runner.shard_turn(Caller::Command).await;
        let name = location.name();
        if let Some(Seat { member: Some(member), .. }) = self.find_seat(name).await? {
            return match self.pool.member_at(&location).await {
                Some(there) if there.id == member.id => self.install(member).await,
                _ => Err(Error::Refused(format!(
                    "there is a backend named {name} already; choose another name, or use `mendfs replace`"
                ))),
            };
        }
        self.log.require_quorum()?;
        self.log.require_claimable().await?;
        let slot = self.pool.members().iter().map(|member| member.slot.0 + 1).max().unwrap_or(0);
        self.admit(self.pool.enlist(location, Slot(slot)).await?).await
    }

    /// Moves a backend's shards to the others, then drops it from the pool and empties it.
    pub(crate) async fn remove(&self, name: &str) -> Result<ScrubReport> {
        let before = self.repairer.totals();
        let _stripes = self.runner.stripe_turn().await;
        let turn = self.runner.shard_turn(Caller::Command).await;
        match self.find_seat(name).await? {
            Some(Seat { member: Some(member), .. }) => {
                let members = self.pool.members().into_iter();
                let rest = members.filter(|other| !other.draining && other.id != member.id).count();
                let needed = self.pool.geometry().shards();
                if rest < needed {
                    return Err(Error::Refused(format!(
                        "without {name} there would be {rest} backends, and each stripe needs \
                         {needed}; add one first, or use `mendfs replace`"
                    )));
                }
                self.log.require_quorum()?;
                let installed = self.install(Member { draining: true, ..member.clone() }).await;
                // If this command fails or is dropped, the background job goes on with it.
                self.draining.notify_one();
                installed?;
                self.drain(&turn, &member).await?;
                self.pool.dismiss(name);
            }
            Some(_) => self.pool.dismiss(name),
            None => return Err(self.no_such_backend(name)),
        }
        Ok(self.repairer.report(before, 0))
    }

    async fn find_seat(&self, name: &str) -> Result<Option<Seat>> {
        if self.access == Access::Read {
            return Err(Error::ReadOnly("it was opened that way".into()));
        }
        self.pool.probe_all().await;
        Ok(self.pool.seats().into_iter().find(|seat| seat.name == name))
    }

    fn no_such_backend(&self, name: &str) -> Error {
        let members = self.pool.seats().into_iter().filter(|seat| seat.member.is_some());
        let names = members.map(|seat| seat.name).collect::<Vec<_>>().join(", ");
        Error::Refused(format!("the pool has no backend named {name:?}; it has {names}"))
    }

    /// Installs a backend that may hold what another history has left.
    async fn admit(&self, member: Member) -> Result<()> {
        self.log.purge(member.id).await?;
        self.install(member).await
    }

    /// Puts a member in its slot durably, and gives it the metadata.
    async fn install(&self, member: Member) -> Result<()> {
        self.log.install(member).await?;
        self.repairer.mend_metadata(Depth::Presence).await.map(drop)
    }
}
