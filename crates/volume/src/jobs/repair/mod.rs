//! Rebuilding the shards that are known to be damaged: in parallel, most endangered first.
//!
//! A repair writes the very bytes that were lost to where they belong, so it needs no commit, and
//! one that is interrupted or repeated does no harm.

mod bill;
mod rescue;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use mendfs_meta::Depth;
use mendfs_stripe::{Backend, Flaw, Pool, Salvage, ShardSet, Slot, Stripe, StripeId};
use parking_lot::Mutex;

pub(super) use self::bill::Bill;
use super::runner::{Runner, Turn};
use crate::health::{HealthRecord, Unchecked};
use crate::log::{Log, When};
use crate::{Error, RepairTotals, Result, ScrubReport};

pub(crate) struct Repairer {
    pool: Arc<Pool>,
    log: Arc<Log>,
    health: Arc<HealthRecord>,
    runner: Arc<Runner>,
    full_decode: bool,
    totals: Mutex<RepairTotals>,
    /// Backends that withhold a shard even after it is written anew. Rebuilding does not help them.
    futile: Mutex<BTreeSet<Slot>>,
}

/// Ordered by danger.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Need {
    shards_left: usize,
    id: StripeId,
    shards: u64,
    bytes: u64,
}

impl Repairer {
    pub(crate) fn new(
        pool: Arc<Pool>,
        log: Arc<Log>,
        health: Arc<HealthRecord>,
        runner: Arc<Runner>,
        full_decode: bool,
    ) -> Arc<Self> {
        let (totals, futile) = Default::default();
        Arc::new(Self { pool, log, health, runner, full_decode, totals, futile })
    }

    /// Since the volume was opened.
    pub(crate) fn totals(&self) -> RepairTotals {
        *self.totals.lock()
    }

    pub(super) fn bill(&self) -> Bill<'_> {
        Bill::new(&self.totals)
    }

    /// What has been repaired since the totals were `before`, and how the volume is now.
    pub(super) fn report(&self, before: RepairTotals, repaired_metadata: u64) -> ScrubReport {
        self.report_missing(before, repaired_metadata, &BTreeMap::new())
    }

    /// The same for a deep scrub that `missed` so many shards in these slots.
    pub(super) fn report_missing(
        &self,
        before: RepairTotals,
        repaired_metadata: u64,
        missed: &BTreeMap<Slot, u64>,
    ) -> ScrubReport {
        self.health.conclude();
        let status = self.health.status();
        let Unchecked { shards, causes, health } = self.health.unchecked(&status, missed);
        ScrubReport {
            totals: self.totals().since(before),
            repaired_metadata,
            degraded_stripes: status.degraded_stripes,
            lost_files: status.lost_files,
            lost_ranges: status.lost_ranges,
            unavailable_files: status.unavailable_files,
            unchecked_shards: shards,
            unchecked_causes: causes,
            health,
        }
    }

    /// Lets each backend that withholds shards be tried once more.
    pub(super) fn hope_again(&self) {
        self.futile.lock().clear();
    }

    /// The writer repairs, and so does a process without the key, which can never be the writer.
    /// Any other only says what it has found.
    pub(super) fn may_repair(&self) -> bool {
        self.log.is_writer() || self.pool.is_locked()
    }

    /// Checks the copies of the metadata, and returns how many it has restored.
    pub(super) async fn mend_metadata(&self, depth: Depth) -> Result<u64> {
        let mend = self.may_repair();
        let audit = self.health.audit_metadata(depth, mend).await?;
        if audit.broken && self.log.is_writer() {
            tracing::warn!("a part of the journal has no intact copy; writing a new checkpoint");
            self.log.checkpoint(When::Always).await?;
            self.health.audit_metadata(Depth::Presence, mend).await?;
        }
        Ok(audit.mended)
    }

    /// Repairs all known damage that can be, until the turn is cancelled or `give_way` says so.
    /// Returns whether something is worth another try soon.
    pub(super) async fn repair_all(
        self: &Arc<Self>,
        turn: &Turn<'_>,
        give_way: impl Fn() -> bool,
    ) -> Result<bool> {
        self.health.take_reports()?;
        let mut found = self.health.damaged_stripes();
        let (mut queue, mut unfinished) = (BTreeSet::new(), BTreeSet::new());
        let (mut running, mut again) = (FuturesUnordered::new(), false);
        loop {
            for id in found {
                if !unfinished.contains(&id)
                    && let Some(need) = self.need(id)?
                {
                    turn.expect(need.shards, need.bytes);
                    unfinished.insert(id);
                    queue.insert(need);
                }
                tokio::task::coop::consume_budget().await;
            }
            while running.len() < self.runner.parallel_stripes()
                && !turn.is_cancelled()
                && !give_way()
                && let Some(need) = queue.pop_first()
            {
                let (repairer, id) = (self.clone(), need.id);
                let task = self.runner.spawn(async move { repairer.repair(id).await });
                running.push(async move { (need, task.await) });
            }
            let Some((need, repaired)) = running.next().await else {
                turn.end_progress();
                return Ok(again || !queue.is_empty());
            };
            again |= !repaired??;
            turn.done(need.shards, need.bytes);
            unfinished.remove(&need.id);
            found = self.health.take_reports()?;
        }
    }

    /// The flawed shards that are worth writing anew now, and that there is room for.
    fn wanted(&self, stripe: &Stripe) -> ShardSet {
        let (flaws, futile) = (self.health.flaws(stripe), self.futile.lock());
        let is_wanted = |shard: &usize| {
            let slot = stripe.slots[*shard];
            self.pool
                .backend(slot)
                .is_some_and(|backend| backend.is_online() && backend.is_readable())
                && self.pool.promise(slot, stripe.shard_bytes()).is_some()
                && !(flaws.withheld().contains(*shard) && futile.contains(&slot))
        };
        flaws.shards().iter().filter(is_wanted).collect()
    }

    fn need(&self, id: StripeId) -> Result<Option<Need>> {
        let Some(stripe) = self.health.live_stripe(id)? else { return Ok(None) };
        let (flawed, away) = (self.health.flaws(&stripe).shards(), self.health.away(&stripe.slots));
        let shards = self.wanted(&stripe).len() as u64;
        let shards_left = stripe.slots.len() - (flawed | away).len();
        let bytes = shards * stripe.shard_bytes();
        // One that cannot be rebuilt is still worth a look: its refusal may have been lifted.
        Ok((!(flawed - away).is_empty()).then_some(Need { shards_left, id, shards, bytes }))
    }

    /// Returns false if it failed for a reason that may pass.
    async fn repair(&self, id: StripeId) -> Result<bool> {
        let Some(stripe) = self.health.live_stripe(id)? else { return Ok(true) };
        let bill = &self.bill();
        // Each round may find a helper that is damaged too.
        for _ in 0..=stripe.geometry.parity() {
            self.health.recheck(&stripe).await;
            if !self.health.beyond_reach(&stripe).is_empty() {
                return match self.rescue(&stripe, bill).await {
                    Err(error @ (Error::Closed | Error::Failed(_))) => Err(error),
                    Err(Error::NoSpace) | Ok(()) => Ok(true),
                    Err(_) => Ok(false),
                };
            }
            let (before, wanted) = (self.health.flaws(&stripe), self.wanted(&stripe));
            if wanted.is_empty() {
                break;
            }
            let promise =
                |shard: usize| self.pool.promise(stripe.slots[shard], stripe.shard_bytes());
            let _room: Vec<_> = wanted.iter().map(promise).collect();
            let rebuilt = self.rebuild(&stripe, wanted, bill).await.into_iter().flatten();
            let restore = |(shard, bytes)| {
                self.restore(&stripe, shard, bytes, before.withheld().contains(shard), bill)
            };
            join_all(rebuilt.map(restore)).await;
            let is_known = |(shard, flaw)| before.get(shard) == Some(flaw);
            if self.health.flaws(&stripe).iter().all(is_known) {
                break;
            }
        }
        Ok(self.wanted(&stripe).is_empty())
    }

    /// Puts a rebuilt shard where it belongs. One that `was_withheld` counts once it reads back.
    async fn restore(
        &self,
        stripe: &Stripe,
        shard: usize,
        bytes: Bytes,
        was_withheld: bool,
        bill: &Bill<'_>,
    ) {
        let (one, slot) = (ShardSet::EMPTY.with(shard), stripe.slots[shard]);
        let Some(backend) = self.pool.backend(slot) else { return };
        let stored = self.store(stripe, shard, bytes, &backend, bill).await;
        if stored.is_ok() && !was_withheld {
            self.health.note_whole(stripe, one);
        } else if stored.is_ok() {
            self.health.check(stripe, one).await;
            if self.health.flaws(stripe).withheld().contains(shard) {
                self.futile.lock().insert(slot);
            }
        }
    }

    /// Rebuilds shards within the rate limit, and accounts for it. Where too few shards are whole,
    /// it goes block by block.
    pub(super) async fn rebuild(
        &self,
        stripe: &Stripe,
        wanted: ShardSet,
        bill: &Bill<'_>,
    ) -> Result<Vec<(usize, Bytes)>> {
        let (damaged, full_decode) = (self.health.flaws(stripe).shards(), self.full_decode);
        let unusable = damaged | self.health.away(&stripe.slots);
        let expected_bytes = self.pool.rebuild_bytes(stripe, wanted, unusable, full_decode);
        let rebuild = self.pool.rebuild(stripe, wanted, damaged, full_decode);
        let rebuilt = self.runner.paced(expected_bytes, rebuild).await;
        self.health.note_flaws(stripe, &rebuilt.flaws);
        bill.read(rebuilt.cost);
        let partly_good = self.health.flaws(stripe).such_as(|flaw| *flaw != Flaw::Missing);
        // A helper may have lied. Reading the shards whole shows which.
        let is_wrong = matches!(rebuilt.shards, Err(mendfs_stripe::Error::Inconsistent(_)));
        let shards = match rebuilt.shards {
            Err(_) if is_wrong || !partly_good.is_empty() => {
                self.salvage(stripe, bill).await?.rebuild(wanted)
            }
            shards => shards,
        };
        match &shards {
            Ok(_) => bill.rebuilt(stripe),
            Err(error) => tracing::warn!(stripe = %stripe.id, %error, "cannot rebuild"),
        }
        Ok(shards?)
    }

    /// Reads every block of a stripe within the rate limit, and accounts for it.
    async fn salvage(&self, stripe: &Stripe, bill: &Bill<'_>) -> Result<Salvage> {
        let bytes = stripe.slots.len() as u64 * stripe.shard_bytes();
        let salvage = self.runner.paced(bytes, self.pool.salvage(stripe)).await?;
        self.health.note_salvage(stripe, &salvage);
        bill.read(salvage.cost());
        Ok(salvage)
    }

    /// Puts one whole, checked shard.
    pub(super) async fn store(
        &self,
        stripe: &Stripe,
        shard: usize,
        bytes: Bytes,
        backend: &Backend,
        bill: &Bill<'_>,
    ) -> Result<(), mendfs_stripe::Fault> {
        let len = bytes.len() as u64;
        backend.put(stripe.key(shard), bytes).await?;
        backend.measure().await;
        tracing::debug!(stripe = %stripe.id, shard, backend = backend.name(), "shard restored");
        bill.stored(len);
        Ok(())
    }
}
