//! Rebuilding the shards that are known to be damaged: in parallel, most endangered first.
//!
//! A repair writes the very bytes that were lost to where they belong, so it needs no commit, and
//! one that is interrupted or repeated does no harm.

mod batch;
mod queue;
mod salvage;
mod stats;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use mendfs_backend::Fault;
use mendfs_code::ShardSet;
use mendfs_format::{Slot, Stripe, StripeId};
use mendfs_meta::Depth;
use mendfs_stripe::{MemberView, Salvage, ShardDamage};
use parking_lot::Mutex;

pub(super) use self::batch::{BATCH_TIME, BatchSize, StagedShard};
pub(super) use self::stats::RepairStats;
use super::Context;
use crate::health::Unchecked;
use crate::log::{CheckpointIf, Pinned};
use crate::{Error, JobName, RepairTotals, Result, ScrubReport};

pub(crate) struct Repairer {
    context: Context,
    totals: Arc<Mutex<RepairTotals>>,
    /// For each backend, the total of repaired shards just before its latest repair was counted.
    last_repaired: Mutex<BTreeMap<String, u64>>,
    /// Backends that refuse to serve a shard even after it is rewritten. Rebuilding does not help.
    refusing: Mutex<BTreeSet<Slot>>,
    /// Why a shard could not be restored to a backend, in the pass that is under way.
    failures: Mutex<BTreeMap<Slot, String>>,
}

/// The repair of one stripe, whose shards are written and wait for their sync.
struct StagedRepair {
    stripe: Pinned,
    shards: Vec<(usize, StagedShard)>,
    /// The shards that their backends had refused to serve.
    denied: ShardSet,
}

/// How the repair of one stripe has ended.
enum Repaired {
    Done,
    Staged(StagedRepair),
    /// None of its damaged shards could be rewritten just then.
    Skipped,
    /// For a reason that may be temporary.
    Failed,
}

impl Repairer {
    pub(crate) fn new(context: &Context) -> Arc<Self> {
        let (totals, last_repaired, refusing, failures) = Default::default();
        Arc::new(Self { context: context.clone(), totals, last_repaired, refusing, failures })
    }

    /// Since the volume was opened.
    pub(crate) fn totals(&self) -> RepairTotals {
        *self.totals.lock()
    }

    pub(super) fn stats(&self) -> Arc<RepairStats> {
        Arc::new(RepairStats::new(self.totals.clone()))
    }

    /// What has been repaired since the totals were `before`, and how the volume is now.
    pub(super) async fn report(&self, before: RepairTotals, repaired_metadata: u64) -> ScrubReport {
        self.report_missing(before, repaired_metadata, &BTreeMap::new()).await
    }

    /// The same for a deep scrub that `missed` so many shards in these slots.
    pub(super) async fn report_missing(
        &self,
        before: RepairTotals,
        repaired_metadata: u64,
        missed: &BTreeMap<Slot, u64>,
    ) -> ScrubReport {
        self.context.health.refresh_summary().await;
        let status = self.context.health.status();
        let Unchecked { shards, causes, health } = self.context.health.unchecked(&status, missed);
        let mut repaired = self.last_repaired.lock().clone();
        repaired.retain(|_, total| *total >= before.repaired_shards);
        ScrubReport {
            totals: self.totals().since(before),
            repaired_backends: repaired.into_keys().collect(),
            repaired_metadata,
            resumed: false,
            degraded_stripes: status.degraded_stripes,
            lost_files: status.lost_files,
            lost_ranges: status.lost_ranges,
            unavailable_files: status.unavailable_files,
            unchecked_shards: shards,
            unchecked_causes: causes,
            health,
        }
    }

    /// Lets each backend that refuses to serve shards be tried once more.
    pub(super) fn retry_refusing_backends(&self) {
        self.refusing.lock().clear();
    }

    /// The writer repairs, and so does a process without the key, which can never be the writer.
    /// Any other process only reports damage.
    pub(super) fn may_repair(&self) -> bool {
        self.context.log.is_writer() || self.context.pool.codec.is_locked()
    }

    /// Checks the copies of the metadata, and returns how many it has restored.
    pub(super) async fn repair_metadata(&self, depth: Depth) -> Result<u64> {
        let repairs = self.may_repair();
        let audit = self.context.health.audit_metadata(depth, repairs).await?;
        if audit.broken && self.context.log.is_writer() {
            tracing::warn!("a part of the journal has no intact copy; writing a new checkpoint");
            self.context.committer.checkpoint(CheckpointIf::Always).await?;
            self.context.health.audit_metadata(Depth::Presence, repairs).await?;
        }
        Ok(audit.mended)
    }

    /// Repairs all known damage that can be, until `is_cancelled` says so. The caller holds the
    /// shard lock. Returns whether something is worth another try soon.
    pub(super) async fn repair_all(
        self: &Arc<Self>,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<bool> {
        let repair = self.repair_queue(&is_cancelled);
        let again = self.context.runner.run(JobName::Repair, repair).await?;
        let (mut failures, jobs) =
            (std::mem::take(&mut *self.failures.lock()), self.context.log.jobs());
        for MemberView { name, member, .. } in self.context.pool.member_views() {
            match member.and_then(|member| failures.remove(&member.slot)).filter(|_| again) {
                None if is_cancelled() => {}
                failure => jobs.report_on(JobName::Repair, &name, &failure.map_or(Ok(()), Err)),
            }
        }
        Ok(again)
    }

    /// Repairs what it can of one stripe. The caller holds the shard lock.
    pub(super) async fn repair_one(&self, id: StripeId) -> Result<()> {
        if let Repaired::Staged(repair) = self.repair(id).await? {
            self.finish(vec![repair]).await;
        }
        Ok(())
    }

    fn note_failure(&self, stripe: &Stripe, shards: ShardSet, why: &str) {
        let failures = shards.iter().map(|shard| (stripe.slots[shard], why.to_owned()));
        self.failures.lock().extend(failures);
    }

    /// The damaged shards that can be rewritten now: their backends are online and have space.
    fn wanted(&self, stripe: &Stripe) -> ShardSet {
        let (damage, refusing) = (self.context.health.damage(stripe), self.refusing.lock());
        let is_wanted = |shard: &usize| {
            let slot = stripe.slots[*shard];
            self.context
                .pool
                .backend(slot)
                .is_some_and(|backend| backend.is_online() && backend.is_readable())
                && self.context.pool.capacity.reserve(slot, stripe.shard_bytes()).is_some()
                && !(damage.denied().contains(*shard) && refusing.contains(&slot))
        };
        damage.shards().iter().filter(is_wanted).collect()
    }

    async fn repair(&self, id: StripeId) -> Result<Repaired> {
        self.context.runner.until_released().await;
        let Some(stripe) = self.context.health.live_stripe(id)? else { return Ok(Repaired::Done) };
        let (stats, mut shards, mut denied) = (&self.stats(), Vec::new(), ShardSet::EMPTY);
        let mut staged = ShardSet::EMPTY;
        // Each round may find a helper that is damaged too.
        for round in 0..=stripe.geometry.parity() {
            self.context.health.recheck(&stripe).await;
            if !self.context.health.unrecoverable_ranges(&stripe).is_empty() {
                // The shards that were rebuilt may make the rest readable, once they are stored.
                if !staged.is_empty() {
                    break;
                } else if self.restore_spare_copies(id, stats).await? {
                    continue;
                }
                return match self.relocate_readable(&stripe, stats).await {
                    Err(error @ (Error::Closed | Error::Failed(_) | Error::Inconsistent(_))) => {
                        Err(error)
                    }
                    Err(Error::NoSpace) | Ok(()) => Ok(Repaired::Done),
                    Err(_) => Ok(Repaired::Failed),
                };
            }
            let (before, wanted) =
                (self.context.health.damage(&stripe), self.wanted(&stripe) - staged);
            if wanted.is_empty() && round == 0 {
                return Ok(Repaired::Skipped);
            } else if wanted.is_empty() {
                break;
            }
            denied = denied | before.denied();
            for (shard, written) in self.rebuild_in_place(&stripe, wanted, stats).await {
                staged = staged.with(shard);
                shards.push((shard, written));
            }
            let is_known = |(shard, shard_damage)| before.get(shard) == Some(shard_damage);
            if self.context.health.damage(&stripe).iter().all(is_known) {
                break;
            }
        }
        Ok(match () {
            () if !shards.is_empty() => Repaired::Staged(StagedRepair { stripe, shards, denied }),
            () if self.wanted(&stripe).is_empty() => Repaired::Done,
            () => Repaired::Failed,
        })
    }

    /// Rebuilds shards, and writes each to the backend that it belongs on.
    async fn rebuild_in_place(
        &self,
        stripe: &Stripe,
        wanted: ShardSet,
        stats: &Arc<RepairStats>,
    ) -> Vec<(usize, StagedShard)> {
        let pool = &self.context.pool;
        let promise =
            |shard: usize| pool.capacity.reserve(stripe.slots[shard], stripe.shard_bytes());
        let _room: Vec<_> = wanted.iter().map(promise).collect();
        let rebuilt = self.rebuild(stripe, wanted, stats).await.unwrap_or_else(|error| {
            self.note_failure(stripe, wanted, &format!("cannot rebuild a shard: {error}"));
            Vec::new()
        });
        self.stage_in_place(stripe, rebuilt, stats).await
    }

    async fn stage_in_place(
        &self,
        stripe: &Stripe,
        shards: Vec<(usize, Bytes)>,
        stats: &Arc<RepairStats>,
    ) -> Vec<(usize, StagedShard)> {
        let pool = &self.context.pool;
        let stage = |(shard, bytes): (usize, Bytes)| async move {
            let backend = pool.backend(stripe.slots[shard])?;
            let staged = self.stage(stripe, shard, bytes, backend, stats).await;
            Some((shard, staged.inspect_err(|it| self.note_unstored(stripe, shard, it)).ok()?))
        };
        join_all(shards.into_iter().map(stage)).await.into_iter().flatten().collect()
    }

    fn note_unstored(&self, stripe: &Stripe, shard: usize, fault: &Fault) {
        let why = format!("cannot store a shard: {fault}");
        self.note_failure(stripe, ShardSet::EMPTY.with(shard), &why);
    }

    /// Syncs the shards of these repairs, and only then takes them off the damage table. Returns
    /// whether nothing is left that could be repaired now.
    async fn finish(&self, mut repairs: Vec<StagedRepair>) -> bool {
        let (health, mut places, mut shards) = (&self.context.health, Vec::new(), Vec::new());
        for (at, repair) in repairs.iter_mut().enumerate() {
            for (shard, staged) in repair.shards.drain(..) {
                places.push((at, shard));
                shards.push(staged);
            }
        }
        let stripes = Vec::from_iter(repairs.into_iter().map(|it| (it.stripe, it.denied)));
        for ((at, shard), stored) in std::iter::zip(places, self.publish(shards).await) {
            let ((stripe, denied), one) = (&stripes[at], ShardSet::EMPTY.with(shard));
            match stored {
                Err(fault) => self.note_unstored(stripe, shard, &fault),
                Ok(()) if !denied.contains(shard) => health.note_intact(stripe, one),
                // A shard that was denied counts once it reads back.
                Ok(()) => {
                    health.check(stripe, one).await;
                    if health.damage(stripe).denied().contains(shard) {
                        self.refusing.lock().insert(stripe.slots[shard]);
                    }
                }
            }
        }
        stripes.iter().all(|(stripe, _)| self.wanted(stripe).is_empty())
    }

    /// Whether rebuilding an intact shard costs less money than downloading it.
    pub(super) fn is_cheaper_than_copy(&self, stripe: &Stripe, shard: usize) -> bool {
        let Context { pool, health, .. } = &self.context;
        let unusable = health.damage(stripe).shards() | health.offline(&stripe.slots);
        let full_decode = self.context.log.steering().settings().full_decode;
        pool.rebuilder.is_cheaper_than_copy(stripe, shard, unusable, full_decode)
    }

    /// Rebuilds shards within the rate limit, and accounts for it. If too few shards are intact,
    /// it salvages them block by block.
    pub(super) async fn rebuild(
        &self,
        stripe: &Stripe,
        wanted: ShardSet,
        stats: &RepairStats,
    ) -> Result<Vec<(usize, Bytes)>> {
        let (damaged, full_decode) = (
            self.context.health.damage(stripe).shards(),
            self.context.runner.settings().full_decode,
        );
        let unusable = damaged | self.context.health.offline(&stripe.slots);
        let expected_bytes =
            self.context.pool.rebuilder.rebuild_bytes(stripe, wanted, unusable, full_decode);
        let rebuild = self.context.pool.rebuilder.rebuild(stripe, wanted, damaged, full_decode);
        let rebuilt = self.context.runner.throttled(expected_bytes, rebuild).await;
        self.context.health.note_damage(stripe, &rebuilt.damage);
        stats.read(rebuilt.stats);
        let partly_good = self
            .context
            .health
            .damage(stripe)
            .matching(|shard_damage| *shard_damage != ShardDamage::Missing);
        // A helper may have sent forged bytes with valid checksums. Whole shards show which one.
        let is_wrong = matches!(rebuilt.shards, Err(mendfs_stripe::Error::Inconsistent(_)));
        let shards = match rebuilt.shards {
            Err(_) if is_wrong || !partly_good.is_empty() => {
                self.salvage(stripe, stats).await?.rebuild(wanted)
            }
            shards => shards,
        };
        match &shards {
            Ok(_) => stats.rebuilt(stripe),
            Err(error) => tracing::warn!(stripe = %stripe.id, %error, "cannot rebuild"),
        }
        Ok(shards?)
    }

    /// Reads every block of a stripe within the rate limit, and accounts for it.
    async fn salvage(&self, stripe: &Stripe, stats: &RepairStats) -> Result<Salvage> {
        let bytes = stripe.slots.len() as u64 * stripe.shard_bytes();
        let salvage = self
            .context
            .runner
            .throttled(bytes, self.context.pool.rebuilder.salvage(stripe))
            .await?;
        self.context.health.note_salvage(stripe, &salvage);
        stats.read(salvage.stats());
        Ok(salvage)
    }
}
