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
use mendfs_meta::Depth;
use mendfs_stripe::{Backend, Cost, Pool, ShardSet, Stripe, StripeId};
use parking_lot::Mutex;

use super::runner::{Runner, Turn};
use crate::health::HealthRecord;
use crate::log::{Log, When};
use crate::{RepairTotals, Result, ScrubReport};

pub(crate) struct Repairer {
    pool: Arc<Pool>,
    log: Arc<Log>,
    health: Arc<HealthRecord>,
    runner: Arc<Runner>,
    full_decode: bool,
    totals: Mutex<RepairTotals>,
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
        Arc::new(Self { pool, log, health, runner, full_decode, totals: Mutex::default() })
    }

    /// Since the volume was opened.
    pub(crate) fn totals(&self) -> RepairTotals {
        *self.totals.lock()
    }

    /// What has been repaired since the totals were `before`, and how the volume is now.
    pub(super) fn report(&self, before: RepairTotals, repaired_metadata: u64) -> ScrubReport {
        self.health.forget_lost_names();
        let status = self.health.status();
        ScrubReport {
            totals: self.totals().since(before),
            repaired_metadata,
            degraded_stripes: status.degraded_stripes,
            lost_files: status.lost_files,
            health: status.health,
        }
    }

    /// Checks the copies of the metadata, and returns how many it has restored.
    pub(super) async fn mend_metadata(&self, depth: Depth) -> Result<u64> {
        // Only the writer repairs. Any other still says what it has found.
        let mend = self.log.is_writer();
        let audit = self.health.audit_metadata(depth, mend).await?;
        if audit.broken && mend {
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

    fn need(&self, id: StripeId) -> Result<Option<Need>> {
        let Some(stripe) = self.health.live_stripe(id)? else { return Ok(None) };
        let (damaged, away) = (self.health.damaged(id), self.health.away(&stripe.slots));
        let shards = (damaged - away).len() as u64;
        let bytes = shards * stripe.shard_bytes();
        let shards_left = stripe.slots.len() - (damaged | away).len();
        Ok((shards > 0).then_some(Need { shards_left, id, shards, bytes }))
    }

    /// Returns false if it failed for a reason that may pass.
    async fn repair(&self, id: StripeId) -> Result<bool> {
        let Some(stripe) = self.health.live_stripe(id)? else { return Ok(true) };
        let (health, parity) = (&self.health, self.pool.geometry().parity());
        // Each round may find a helper that is damaged too.
        for _ in 0..=parity {
            let away = self.health.away(&stripe.slots);
            if (health.damaged(id) | away).len() > parity {
                // Before giving up, make sure: a shard may have been put back by hand.
                self.health.examine(&stripe, health.damaged(id)).await;
            }
            let damaged = health.damaged(id);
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
                        health.note_whole(stripe, ShardSet::EMPTY.with(shard));
                    }
                    Some(())
                });
            }
            join_all(puts).await;
            if (health.damaged(id) - damaged).is_empty() {
                break;
            }
        }
        Ok((health.damaged(id) - self.health.away(&stripe.slots)).is_empty())
    }

    /// Rebuilds shards within the rate limit, and accounts for it.
    pub(super) async fn rebuild(
        &self,
        stripe: &Stripe,
        wanted: ShardSet,
    ) -> Result<Vec<(usize, Bytes)>> {
        let damaged = self.health.damaged(stripe.id);
        let full_decode = self.full_decode;
        let whole_bytes = self.pool.geometry().data() as u64 * stripe.shard_bytes();
        let unusable = wanted | damaged | self.health.away(&stripe.slots);
        let expected_bytes = self.pool.rebuild_bytes(stripe, unusable, full_decode);
        let rebuild = self.pool.rebuild(stripe, wanted, damaged, full_decode);
        let rebuilt = self.runner.paced(expected_bytes, rebuild).await;
        self.health.note_unreadable(stripe, rebuilt.damaged);
        self.count_reads(rebuilt.cost);
        match &rebuilt.shards {
            Ok(_) => self.totals.lock().full_decode_bytes += whole_bytes,
            Err(error) => tracing::warn!(stripe = %stripe.id, %error, "cannot rebuild"),
        }
        Ok(rebuilt.shards?)
    }

    /// Accounts for a shard that was read whole, to be copied.
    pub(super) fn count_copy(&self, stripe: &Stripe) {
        let bytes = stripe.shard_bytes();
        self.count_reads(Cost { bytes, requests: 1 });
        self.totals.lock().full_decode_bytes += bytes * self.pool.geometry().data() as u64;
    }

    fn count_reads(&self, cost: Cost) {
        let mut totals = self.totals.lock();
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
        let mut totals = self.totals.lock();
        totals.repaired_shards += 1;
        totals.repaired_bytes += len;
        Ok(())
    }
}
