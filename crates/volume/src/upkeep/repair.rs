//! Rebuilding the shards that are known to be damaged: in parallel, most endangered first.
//!
//! A repair writes the very bytes that were lost to where they belong, so it needs no commit, and
//! one that is interrupted or repeated does no harm.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use mendfs_stripe::{Backend, Cost, ShardSet, Stripe, StripeId};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::state::Core;
use crate::{Progress, Result};

/// Shows as the volume's repair progress for as long as it lives.
pub(super) struct Meter<'a>(&'a Core);

impl<'a> Meter<'a> {
    pub(super) fn new(core: &'a Core) -> Self {
        Self(core)
    }

    pub(super) fn expect(&self, shards: u64, bytes: u64) {
        let mut progress = self.0.upkeep.progress.lock();
        let (_, progress) = progress.get_or_insert_with(|| (Instant::now(), Progress::default()));
        progress.total_shards += shards;
        progress.total_bytes += bytes;
    }

    pub(super) fn done(&self, shards: u64, bytes: u64) {
        if let Some((_, progress)) = &mut *self.0.upkeep.progress.lock() {
            progress.done_shards += shards;
            progress.done_bytes += bytes;
        }
    }
}

impl Drop for Meter<'_> {
    fn drop(&mut self) {
        *self.0.upkeep.progress.lock() = None;
    }
}

/// Ordered by danger.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Job {
    shards_left: usize,
    id: StripeId,
    shards: u64,
    bytes: u64,
}

impl Core {
    /// Notes the damage that reads have met, and returns those stripes.
    pub(super) fn take_reports(&self) -> Result<Vec<StripeId>> {
        let mut ids = Vec::new();
        for (id, shards) in self.pool.take_reports() {
            if let Some(stripe) = self.live_stripe(id)? {
                self.upkeep.damage.add_unreadable(&stripe, shards);
                ids.push(id);
            }
        }
        Ok(ids)
    }

    /// Repairs all known damage that can be, until `give_way` says to stop.
    /// The caller holds `mending`. Returns whether something is worth another try soon.
    pub(super) async fn repair_all(self: &Arc<Self>, give_way: impl Fn() -> bool) -> Result<bool> {
        self.take_reports()?;
        let mut found: Vec<StripeId> = self.upkeep.damage.all().keys().copied().collect();
        let (mut queue, mut unfinished, meter) =
            (BTreeSet::new(), BTreeSet::new(), Meter::new(self));
        let (mut running, mut again) = (FuturesUnordered::new(), false);
        loop {
            for id in found {
                if !unfinished.contains(&id)
                    && let Some(job) = self.job(id)?
                {
                    meter.expect(job.shards, job.bytes);
                    unfinished.insert(id);
                    queue.insert(job);
                }
                tokio::task::coop::consume_budget().await;
            }
            while running.len() < self.limits.parallel_stripes
                && !give_way()
                && let Some(job) = queue.pop_first()
            {
                let (core, id) = (self.clone(), job.id);
                let task = AbortOnDropHandle::new(self.spawn(async move { core.repair(id).await }));
                running.push(async move { (job, task.await) });
            }
            let Some((job, repaired)) = running.next().await else {
                return Ok(again || !queue.is_empty());
            };
            again |= !repaired??;
            meter.done(job.shards, job.bytes);
            unfinished.remove(&job.id);
            found = self.take_reports()?;
        }
    }

    fn job(&self, id: StripeId) -> Result<Option<Job>> {
        let Some(stripe) = self.live_stripe(id)? else { return Ok(None) };
        let (damaged, away) = (self.upkeep.damage.of(id), self.away(&stripe.slots));
        let shards = (damaged - away).len() as u64;
        let bytes = shards * stripe.shard_bytes(self.pool.geometry());
        let shards_left = stripe.slots.len() - (damaged | away).len();
        Ok((shards > 0).then_some(Job { shards_left, id, shards, bytes }))
    }

    /// Returns false if it failed for a reason that may pass.
    async fn repair(&self, id: StripeId) -> Result<bool> {
        let Some(stripe) = self.live_stripe(id)? else { return Ok(true) };
        let (damage, parity) = (&self.upkeep.damage, self.pool.geometry().parity());
        // Each round may find a helper that is damaged too.
        for _ in 0..=parity {
            let away = self.away(&stripe.slots);
            if (damage.of(id) | away).len() > parity {
                // Before giving up, make sure: a shard may have been put back by hand.
                self.examine(&stripe, damage.of(id)).await;
            }
            let damaged = damage.of(id);
            if damaged.len() > parity {
                tracing::error!(stripe = %id, "too many shards are lost; `mendfs status` names the files");
            }
            if (damaged | away).len() > parity || (damaged - away).is_empty() {
                return Ok(true);
            }
            let rebuilt = self.rebuild(&stripe, damaged - away).await;
            let mut puts = Vec::new();
            for (shard, bytes) in rebuilt.into_iter().flatten() {
                let (stripe, backend) = (&stripe, self.pool.backend(stripe.slots[shard]));
                puts.push(async move {
                    if self.store(stripe, shard, bytes, backend.as_deref()?).await.is_ok() {
                        damage.update(stripe, |harm| harm.clear(ShardSet::EMPTY.with(shard)));
                    }
                    Some(())
                });
            }
            join_all(puts).await;
            if (damage.of(id) - damaged).is_empty() {
                break;
            }
        }
        Ok((damage.of(id) - self.away(&stripe.slots)).is_empty())
    }

    /// Rebuilds shards within the rate limit, and accounts for it.
    pub(super) async fn rebuild(
        &self,
        stripe: &Stripe,
        wanted: ShardSet,
    ) -> Result<Vec<(usize, Bytes)>> {
        let damaged = self.upkeep.damage.of(stripe.id);
        let full_decode = self.options.full_decode;
        let whole_bytes =
            self.pool.geometry().data() as u64 * stripe.shard_bytes(self.pool.geometry());
        let unusable = wanted | damaged | self.away(&stripe.slots);
        let expected_bytes = self.pool.rebuild_bytes(stripe, unusable, full_decode);
        let rebuild = self.pool.rebuild(stripe, wanted, damaged, full_decode);
        let rebuilt = self.upkeep.throttle.run(expected_bytes, rebuild).await;
        self.upkeep.damage.add_unreadable(stripe, rebuilt.damaged);
        self.count_reads(rebuilt.cost);
        match &rebuilt.shards {
            Ok(_) => self.upkeep.totals.lock().full_decode_bytes += whole_bytes,
            Err(error) => tracing::warn!(stripe = %stripe.id, %error, "cannot rebuild"),
        }
        Ok(rebuilt.shards?)
    }

    pub(super) fn count_reads(&self, cost: Cost) {
        let mut totals = self.upkeep.totals.lock();
        totals.read_bytes += cost.bytes;
        totals.read_requests += cost.requests;
    }

    /// Puts one whole, checked shard.
    pub(super) async fn store(
        &self,
        stripe: &Stripe,
        shard: usize,
        bytes: Bytes,
        backend: &Backend,
    ) -> Result<(), mendfs_stripe::Fault> {
        let len = bytes.len() as u64;
        backend.put(stripe.key(shard), bytes).await?;
        tracing::debug!(stripe = %stripe.id, shard, backend = backend.name(), "shard restored");
        let mut totals = self.upkeep.totals.lock();
        totals.repaired_shards += 1;
        totals.repaired_bytes += len;
        Ok(())
    }
}
