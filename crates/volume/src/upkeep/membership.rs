//! Replacing, adding and removing backends.
//!
//! Each change of membership is one journal record. All that follows it, the rebuild or the
//! drain, is derived from the metadata, and so resumes after a crash with nothing to remember.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use mendfs_meta::Depth;
use mendfs_meta::rows::StripeRow;
use mendfs_stripe::{Cost, Location, Member, Seat, ShardSet, Slot, StripeId};

use super::FIRST_STRIPE;
use super::repair::Meter;
use crate::log::{Cut, Need};
use crate::state::Core;
use crate::{Access, Error, Result, ScrubReport, Volume};

impl Volume {
    /// Puts an empty backend in the place of the one with its name. [`Volume::rebuild`] fills it.
    /// It works below the write quorum, as long as k other backends are online.
    pub fn replace(&self, location: Location) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let core = &self.core;
            let _mending = core.take_over_mending().await;
            let totals = *core.upkeep.totals.lock();
            let name = location.name().to_owned();
            let Some(Seat { member: Some(old), problem, .. }) = core.find_seat(&name).await? else {
                return Err(core.no_such_backend(&name));
            };
            if core.pool.member_at(&location).await.is_some_and(|member| member.id == old.id) {
                // An earlier attempt got this far, or the backend has merely moved.
                core.pool.relocate(location).await;
                core.install(old).await?;
            } else {
                if problem.is_none() {
                    core.find_missing().await?;
                    if core.status().may_fail == 0 {
                        return Err(Error::Refused(format!(
                            "{name} still works, and the volume cannot spare it; first replace the \
                         backends that have failed, or use `mendfs add` and `mendfs remove`"
                        )));
                    }
                }
                let others =
                    core.pool.online().iter().filter(|backend| backend.id() != old.id).count();
                let needed = core.pool.journal_quorum(core.pool.least_write_quorum()) - 1;
                let needed = needed.max(core.pool.geometry().data());
                if others < needed {
                    return Err(core.pool.too_few(others, needed).into());
                }
                core.require_claimable().await?;
                core.install(core.pool.enlist(location, old.slot).await?).await?;
            }
            *core.upkeep.totals_at_replace.lock() = Some(totals);
            core.find_missing().await?;
            core.signals.mend.notify_one();
            Ok(())
        })
    }

    /// Makes an empty backend a member. New stripes favour it until it has its share.
    pub fn add(&self, location: Location) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let core = &self.core;
            let _mending = core.take_over_mending().await;
            let name = location.name();
            if let Some(Seat { member: Some(member), .. }) = core.find_seat(name).await? {
                return match core.pool.member_at(&location).await {
                    Some(there) if there.id == member.id => core.install(member).await,
                    _ => Err(Error::Refused(format!(
                        "there is a backend named {name} already; choose another name, or use `mendfs replace`"
                    ))),
                };
            }
            core.require_quorum()?;
            core.require_claimable().await?;
            let slot =
                core.pool.members().iter().map(|member| member.slot.0 + 1).max().unwrap_or(0);
            core.install(core.pool.enlist(location, Slot(slot)).await?).await
        })
    }

    /// Moves a backend's shards to the others, then drops it from the pool and empties it.
    pub fn remove<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<ScrubReport>> {
        Box::pin(async move {
            let core = &self.core;
            let before = *core.upkeep.totals.lock();
            let _collecting = core.upkeep.collecting.lock().await;
            let _mending = core.take_over_mending().await;
            match core.find_seat(name).await? {
                Some(Seat { member: Some(member), .. }) => {
                    let members = core.pool.members().into_iter();
                    let rest =
                        members.filter(|other| !other.draining && other.id != member.id).count();
                    let needed = core.pool.geometry().shards();
                    if rest < needed {
                        return Err(Error::Refused(format!(
                            "without {name} there would be {rest} backends, and each stripe needs \
                         {needed}; add one first, or use `mendfs replace`"
                        )));
                    }
                    core.require_quorum()?;
                    core.install(Member { draining: true, ..member.clone() }).await?;
                    core.drain(&member).await?;
                    core.pool.dismiss(name);
                }
                Some(_) => core.pool.dismiss(name),
                None => return Err(core.no_such_backend(name)),
            }
            Ok(core.scrub_report(before, 0))
        })
    }
}

impl Core {
    async fn find_seat(&self, name: &str) -> Result<Option<Seat>> {
        if self.options.access == Access::Read {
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

    /// Fails if another writer has the volume, so that nothing is labelled in vain.
    async fn require_claimable(&self) -> Result<()> {
        let journal = self.journal.lock().await;
        if journal.is_some() {
            return self.with(|state| state.refusal.clone().map_or(Ok(()), Err));
        }
        let history = self.catch_up(None).await?;
        if !self.options.force {
            history.header.require_free(&self.state_dir()?.writer()?)?;
        }
        Ok(())
    }

    /// Puts a member in its slot, in memory.
    pub(crate) fn seat(&self, member: Member) {
        let mut members = self.pool.members();
        members.retain(|other| other.slot != member.slot);
        members.push(member);
        members.sort_by_key(|member| member.slot);
        self.pool.set_members(members);
    }

    /// Puts a member in its slot durably, and gives it the metadata.
    async fn install(self: &Arc<Self>, member: Member) -> Result<()> {
        {
            let mut guard = self.journal.lock().await;
            match &mut *guard {
                Some(journal) => {
                    self.seat(member);
                    self.mark(journal, false).await?;
                }
                None => {
                    let history = self.catch_up(None).await?;
                    self.become_writer(&mut guard, &history, Some(&member)).await?;
                }
            }
        }
        self.upkeep.want_sweep();
        self.upkeep.want_trim();
        self.mend_metadata(Depth::Presence, true).await.map(drop)
    }

    /// Finishes a `remove` that was interrupted.
    pub(super) async fn resume_draining(self: &Arc<Self>) -> Result<()> {
        let draining = || self.pool.members().into_iter().find(|member| member.draining);
        while draining().is_some() {
            let _collecting = self.upkeep.collecting.lock().await;
            let _mending = self.upkeep.mending.lock().await;
            if let Some(member) = draining() {
                self.drain(&member).await?;
            }
        }
        Ok(())
    }

    /// Empties a draining member's slot and drops it. The caller holds both upkeep locks.
    async fn drain(self: &Arc<Self>, member: &Member) -> Result<()> {
        // Stripes that were placed before it began to drain must land first.
        self.commit(Cut::Sealed).await?;
        let (meter, mut moves) = (Meter::new(self), Vec::new());
        self.scan(FIRST_STRIPE, |_, row, stripe| {
            if let Some(shard) = stripe.slots.iter().position(|slot| *slot == member.slot) {
                let bytes = stripe.shard_bytes(self.pool.geometry());
                meter.expect(1, bytes);
                moves.push((row.id, shard, bytes));
            }
            Ok(())
        })
        .await?;
        let meter = &meter;
        let one = |(id, shard, bytes)| async move {
            self.move_shard(id, shard).await.map(|()| meter.done(1, bytes))
        };
        let moved = stream::iter(moves).map(one).buffer_unordered(self.limits.parallel_stripes);
        moved.try_collect::<()>().await?;
        self.commit(Cut::All).await?;

        let departed = self.pool.backend(member.slot).filter(|backend| backend.is_online());
        {
            let mut journal = self.journal.lock().await;
            let members = self.pool.members();
            self.pool.set_members(members.iter().filter(|m| m.id != member.id).cloned().collect());
            let marked = self.mark(journal.as_mut().ok_or(Error::Closed)?, false).await;
            marked.inspect_err(|_| self.pool.set_members(members))?;
        }
        if let Some(backend) = departed
            && let Err(fault) = backend.erase().await
        {
            tracing::warn!(backend = backend.name(), %fault, "could not empty the removed backend");
        }
        Ok(())
    }

    /// Copies a shard to another member if it can still be read, and rebuilds it there if not.
    async fn move_shard(&self, id: StripeId, shard: usize) -> Result<()> {
        let one = ShardSet::EMPTY.with(shard);
        let Some(mut stripe) = self.with(|state| state.stripe(id))? else { return Ok(()) };
        let len = stripe.shard_bytes(self.pool.geometry());
        let rooms = self.pool.preference(&self.with(|state| Ok(self.usage(state)))?, len);
        let target = rooms.iter().find(|room| room.open && !stripe.slots.contains(&room.slot));
        let none = || Error::Unavailable("a backend that must take shards is offline".into());
        let target = target.ok_or_else(none)?;
        let backend = self.pool.backend(target.slot).ok_or_else(none)?;

        let (mut bytes, live) = (None, self.live_stripe(id)?.is_some());
        if live {
            bytes = self.upkeep.throttle.run(len, self.pool.read_shard(&stripe, shard)).await.ok();
            if bytes.is_some() {
                self.count_reads(Cost { bytes: len, requests: 1 });
                self.upkeep.totals.lock().full_decode_bytes +=
                    len * self.pool.geometry().data() as u64;
            } else {
                match self.rebuild(&stripe, one).await {
                    Ok(mut shards) => bytes = shards.pop().map(|(_, bytes)| bytes),
                    Err(_) if self.is_beyond_repair(&stripe, one).await => {}
                    Err(error) => return Err(error),
                }
            }
        }
        let whole = bytes.is_some() || !live;
        if let Some(bytes) = bytes {
            if !target.fits(len) {
                return Err(Error::NoSpace);
            }
            let put = self.store(&stripe, shard, bytes, &backend).await;
            self.pool.require(&[(backend, put)], 1)?;
        }
        stripe.slots[shard] = target.slot;
        self.edit(Need::Metadata, |state| {
            Ok(state.tx.index_mut().put(&StripeRow { id }, &stripe)?)
        })
        .await?;
        self.upkeep.damage.update(&stripe, |harm| match whole {
            true => harm.clear(one),
            false => harm.missing = harm.missing | one,
        });
        Ok(())
    }

    /// Whether this shard and r others are seen to be missing or corrupt.
    async fn is_beyond_repair(&self, stripe: &mendfs_stripe::Stripe, one: ShardSet) -> bool {
        let bad = self.examine(stripe, ShardSet::all(stripe.slots.len())).await;
        bad.len() > self.pool.geometry().parity()
            && bad.iter().any(|(shard, _)| one.contains(*shard))
    }
}
