//! The collector: which stripes to delete, and which to rewrite so that they can be. It also
//! rewrites those that a reshape has left in another geometry.

mod convert;
mod convoy;
mod delete;
mod order;
mod quiet;
mod reshape;
mod rewrite;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use mendfs_meta::rows::Ino;
use mendfs_stripe::format::Layout;
use mendfs_stripe::{Pool, StripeId};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use self::convert::Conversion;
use self::quiet::Watchlist;
use self::rewrite::Rewriter;
use super::runner::{Job, Runner};
use crate::health::HealthRecord;
use crate::log::{Cut, Log, Need, When};
use crate::reader::Reader;
use crate::{Error, GcReport, Options, Result};

/// The space of old stripes is given back after this many, or after this many full new ones.
const BATCH_STRIPES: usize = 256;
const BATCH_FULL_STRIPES: u64 = 8;
/// The pool is full when less than one part in this many is free.
const FULL_DIVISOR: u64 = 50;
/// A stripe is tiny below this fraction of a full one.
const TINY_DIVISOR: usize = 8;

/// How hard a pass tries.
#[derive(Clone, Copy)]
struct Effort {
    /// A stripe is rewritten when less than this much of it is live.
    live_percent: usize,
    /// Tiny stripes are merged once there are this many.
    tiny_stripes: usize,
    /// Someone is waiting: look at everything, and ignore the rate limit.
    asked: bool,
    /// The owner gives up the shards of writers that are not in the lineage.
    deletes_unknown: bool,
}

const BACKGROUND: Effort =
    Effort { live_percent: 50, tiny_stripes: 16, asked: false, deletes_unknown: false };
const ASKED: Effort = Effort { live_percent: 85, tiny_stripes: 2, asked: true, ..BACKGROUND };

/// What one pass leaves for the next.
#[derive(Default)]
struct Memory {
    /// Every stripe has been weighed, so only those that have changed need be.
    has_seen_all: bool,
    /// Each with its live bytes.
    tiny: BTreeMap<StripeId, usize>,
    /// Worth rewriting, when there are backends and room for it.
    deferred: BTreeSet<StripeId>,
    scattered: Watchlist,
}

pub(crate) struct Collector {
    pool: Arc<Pool>,
    log: Arc<Log>,
    health: Arc<HealthRecord>,
    reader: Arc<Reader>,
    runner: Arc<Runner>,
    interval: Duration,
    may_rewrite: bool,
    memory: Mutex<Memory>,
    /// Whoever has the turn for stripes takes it out, and puts it back if all went well.
    conversion: Mutex<Option<Conversion>>,
    /// Ends the batch that is being converted, for a command that waits for the turn.
    interruption: Mutex<CancellationToken>,
    reshaped: Notify,
}

impl Job for Arc<Collector> {
    const NAME: &str = "collection";

    async fn step(&mut self) -> Result<Option<Duration>> {
        Ok(Some(if self.advance().await? { Duration::ZERO } else { self.interval }))
    }

    async fn woken(&mut self) {
        let is_converting = self.pool.scheme().origin().is_some();
        tokio::select! {
            biased;
            () = self.log.leftovers().short_of_room() => {}
            () = self.reshaped.notified() => {}
            () = self.pool.returned(self.pool.returns()), if is_converting => {}
        }
    }

    fn rest_after_failure(&self) -> Duration {
        self.interval
    }
}

impl Collector {
    pub(crate) fn start(
        pool: Arc<Pool>,
        log: Arc<Log>,
        health: Arc<HealthRecord>,
        reader: Arc<Reader>,
        runner: Arc<Runner>,
        options: &Options,
    ) -> Arc<Self> {
        let this = Arc::new(Self {
            pool,
            log,
            health,
            reader,
            runner,
            interval: options.gc_interval,
            may_rewrite: options.rewrite,
            memory: Mutex::default(),
            conversion: Mutex::default(),
            interruption: Mutex::default(),
            reshaped: Notify::new(),
        });
        this.runner.keep(this.clone());
        this
    }

    /// Reclaims space now.
    pub(crate) async fn gc(&self, deletes_unknown: bool) -> Result<GcReport> {
        self.collect(Effort { deletes_unknown, ..ASKED }).await
    }

    /// One pass, and one batch of a reshape. Returns whether that has more to do at once.
    async fn advance(&self) -> Result<bool> {
        let collected = self.collect(BACKGROUND).await;
        let report = collected.inspect_err(|_| *self.conversion.lock() = None)?;
        if report.deleted_objects > 0 {
            tracing::info!(
                objects = report.deleted_objects,
                bytes = report.freed_bytes,
                "collected"
            );
        }
        Ok(self.pool.scheme().is_mixed() && self.convert().await?)
    }

    /// Of a full stripe.
    fn layout(&self) -> Layout {
        self.log.limits().layout(&self.pool, self.pool.geometry())
    }

    fn stripe_bytes(&self) -> usize {
        self.layout().capacity()
    }

    async fn reap_orphans(&self, effort: Effort) -> Result<()> {
        let mut next = Some(Ino(0));
        while let Some(from) = next {
            self.uncrowd(effort).await?;
            next = self.log.reap_step(from).await?;
        }
        Ok(())
    }

    /// Removes the rows that only deleted snapshots saw.
    async fn sweep_snapshots(&self, effort: Effort) -> Result<()> {
        let Some(mut sweep) = self.log.look(|now| Ok(now.sweep()))? else { return Ok(()) };
        loop {
            self.uncrowd(effort).await?;
            if self.log.edit(Need::Metadata, |edit| edit.sweep_step(&mut sweep)).await? {
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
    }

    async fn collect(&self, effort: Effort) -> Result<GcReport> {
        let _turn = self.runner.stripe_turn().await;
        let _reclaiming = self.log.reclaiming();
        if effort.asked {
            self.pool.probe_all().await;
        }
        self.log.require_writer()?;
        self.pool.require_one_history()?;
        self.log.require_quorum()?;
        // Until this pass has ended well, the next must assume nothing.
        let mut memory = std::mem::take(&mut *self.memory.lock());
        let all = !memory.has_seen_all || effort.asked;
        let sweep = self.log.leftovers().take_sweep() || all;
        let mut report = self.collect_stripes(&mut memory, effort, all, sweep).await?;
        *self.memory.lock() = Memory { has_seen_all: true, ..memory };

        if report.deleted_objects > 0 && !self.health.damaged_stripes().is_empty() {
            // Repairs may have been waiting for room.
            self.health.announce();
        }
        if effort.asked {
            // Data that waits for room has the first call on what was freed.
            let checkpoint = async {
                self.log.commit(Cut::Sealed).await?;
                self.log.checkpoint(When::Shorter).await
            };
            match checkpoint.await {
                Err(Error::NoSpace) => tracing::warn!("there is no room for a checkpoint"),
                result => result?,
            }
        }
        if self.log.leftovers().take_trim() || effort.asked {
            self.trim(&mut report).await.inspect_err(|_| self.log.leftovers().want_trim())?;
        }
        Ok(report)
    }

    async fn collect_stripes(
        &self,
        memory: &mut Memory,
        effort: Effort,
        all: bool,
        sweep: bool,
    ) -> Result<GcReport> {
        let mut report = GcReport::default();
        self.reap_orphans(effort).await?;
        self.sweep_snapshots(effort).await?;
        if effort.asked {
            self.commit_for(effort, Cut::Sealed).await?;
        }
        let mut ids = self.log.take_thinned()?;
        if all || self.all_are_online() {
            ids.append(&mut memory.deferred);
        }
        if all {
            ids.extend(self.log.stripe_ids().await?);
        }
        let (dead, mut sparse) = self.weigh(&ids, memory, effort).await?;
        let strays = if sweep { self.find_strays(effort, &mut report).await? } else { Vec::new() };
        self.delete(&dead, strays, effort, &mut report).await?;

        report.ordered_bytes = self.put_in_order(&ids, &mut memory.scattered, effort).await?;
        if report.ordered_bytes > 0 {
            let thinned = self.log.take_thinned()?;
            let (dead, thinner) = self.weigh(&thinned, memory, effort).await?;
            self.delete(&dead, Vec::new(), effort, &mut report).await?;
            sparse.retain(|(_, id)| !thinned.contains(id));
            sparse.extend(thinner);
            // Some of them were written meanwhile, and may hold scattered files.
            memory.deferred.extend(thinned);
        }

        if memory.tiny.len() >= effort.tiny_stripes {
            sparse
                .extend(std::mem::take(&mut memory.tiny).into_iter().map(|(id, live)| (live, id)));
        }
        // The emptiest first: they free the most, and need the least room to do so.
        sparse.sort_unstable();
        sparse.retain(|_| self.may_rewrite);
        let left = self.rewrite_all(&sparse, effort, &mut report).await?;
        report.deferred_stripes = left.len() as u64;
        memory.deferred.extend(left);
        Ok(report)
    }

    fn all_are_online(&self) -> bool {
        self.pool.online().len() == self.pool.members().len()
    }

    /// The shards that a new stripe must have, if anything may be rewritten now. While a backend is
    /// away, a new stripe would lack the shard that its return gives back to the old one.
    fn shards_to_store(&self, effort: Effort) -> Option<usize> {
        let (all, space) = (self.pool.geometry().shards(), self.health.space());
        let is_full =
            space.free_bytes < (space.total_bytes / FULL_DIVISOR).max(self.stripe_bytes() as u64);
        let may = self.all_are_online() || effort.asked && is_full;
        may.then(|| all.min(self.pool.online().len()))
    }

    /// Rewrites stripes, each given with its live bytes. Returns those that must wait.
    async fn rewrite_all(
        &self,
        sparse: &[(usize, StripeId)],
        effort: Effort,
        report: &mut GcReport,
    ) -> Result<BTreeSet<StripeId>> {
        let mut left: BTreeSet<StripeId> = sparse.iter().map(|(_, id)| *id).collect();
        let (mut rest, Some(shards)) = (sparse, self.shards_to_store(effort)) else {
            return Ok(left);
        };
        // Once a backend goes in the middle, only a pass that began without one goes on.
        let may_lack_backends = !self.all_are_online();
        while !rest.is_empty() && (may_lack_backends || self.all_are_online()) {
            let batch;
            (batch, rest) = rest.split_at(self.batch_len(rest)?);
            let mut rewriter = Rewriter::new(self, shards);
            let rewritten = async {
                // Behind data that cannot be committed, no rewrite could be either.
                self.log.commit(Cut::All).await?;
                for &(live_bytes, id) in batch {
                    let rewritten = match effort.asked {
                        true => rewriter.rewrite(id).await,
                        false => self.runner.paced(live_bytes as u64, rewriter.rewrite(id)).await,
                    };
                    match rewritten.map(drop) {
                        // Its files give errors as it is. The other stripes are still worth moving.
                        Err(Error::Unreadable(_)) => _ = left.remove(&id),
                        rewritten => rewritten?,
                    }
                }
                rewriter.flush().await
            };
            let rewritten = rewritten.await;
            rewriter.emptied.iter().for_each(|id| _ = left.remove(id));
            self.delete_rewritten(&rewriter.emptied, effort, report).await?;
            match rewritten {
                Ok(()) if !batch.is_empty() => {}
                Ok(()) | Err(Error::NoSpace | Error::Unavailable(_)) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(left)
    }

    /// How many of these stripes there is room to copy before any is deleted.
    fn batch_len(&self, sparse: &[(usize, StripeId)]) -> Result<usize> {
        let room = self.pool.collector_bytes(&self.log.look(|now| Ok(now.usage()))?);
        let most = BATCH_FULL_STRIPES * self.stripe_bytes() as u64;
        let (room, mut bytes) = (room.saturating_sub(self.log.buffered_bytes()), 0);
        let fits = |(live_bytes, _): &&(usize, StripeId)| {
            let is_early = bytes < most;
            bytes += *live_bytes as u64;
            is_early && bytes <= room
        };
        Ok(sparse.iter().take(BATCH_STRIPES).take_while(fits).count())
    }

    /// Sorts stripes into the dead, and the sparse with their live bytes. It remembers the tiny.
    async fn weigh(
        &self,
        ids: &BTreeSet<StripeId>,
        memory: &mut Memory,
        effort: Effort,
    ) -> Result<(Vec<StripeId>, Vec<(usize, StripeId)>)> {
        let (mut dead, mut sparse) = (Vec::new(), Vec::new());
        // The conversion comes to the others, and packs them into full stripes.
        let scheme = self.pool.scheme();
        let only = scheme.origin().filter(|_| !effort.asked).map(|_| scheme.geometry());
        for &id in ids {
            memory.tiny.remove(&id);
            let weights = self.log.look(|now| {
                let Some(stripe) = now.stripe(id)? else { return Ok(None) };
                let live: usize = now.live_ranges(id)?.iter().map(Range::len).sum();
                let is_ours = live == 0 || only.is_none_or(|only| only == stripe.geometry);
                Ok(is_ours.then_some((live, stripe.len as usize)))
            })?;
            match weights {
                Some((0, _)) => dead.push(id),
                Some((live, len)) if live * 100 < len * effort.live_percent => {
                    sparse.push((live, id))
                }
                Some((live, len)) if len < self.stripe_bytes() / TINY_DIVISOR => {
                    memory.tiny.insert(id, live);
                }
                _ => {}
            }
            tokio::task::yield_now().await;
        }
        Ok((dead, sparse))
    }

    async fn delete_rewritten(
        &self,
        emptied: &[StripeId],
        effort: Effort,
        report: &mut GcReport,
    ) -> Result<()> {
        if !emptied.is_empty() {
            self.log.commit(Cut::All).await?;
            report.rewritten_stripes += emptied.len() as u64;
            let deleted_before = report.deleted_stripes;
            self.delete(emptied, Vec::new(), effort, report).await?;
            report.deleted_stripes = deleted_before;
        }
        Ok(())
    }

    /// On full backends, a pass that was asked for commits around the data that does not fit.
    async fn commit_for(&self, effort: Effort, cut: Cut) -> Result<()> {
        match self.log.commit(cut).await {
            Err(Error::NoSpace) if effort.asked => self.log.commit(Cut::Around).await,
            result => result,
        }
    }

    /// Changes pile up behind data that does not fit, until the gate admits no more. A pass that
    /// was asked for must get its own through.
    async fn uncrowd(&self, effort: Effort) -> Result<()> {
        if effort.asked && self.log.is_crowded() {
            self.commit_for(effort, Cut::All).await?;
        }
        Ok(())
    }
}
