//! The collector. Deleting comes last:
//!
//! - Everything is scanned first, and an error in a scan ends the pass with nothing deleted.
//! - An object goes only once the commit that freed it is durable, this writer has been seen to
//!   hold the volume since, and no read holds it.
//! - Objects of a later epoch are never touched.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::future::{BoxFuture, join_all, try_join_all};
use mendfs_meta::rows::{Ino, StripeRow};
use mendfs_stripe::format::{Area, Key};
use mendfs_stripe::{Backend, Fault, Slot, StripeId};
use tokio::time::timeout;

use crate::log::{Cut, Need};
use crate::state::{Core, State};
use crate::{Error, GcReport, Result, Volume};

/// Stripes that are rewritten before their space is given back.
const BATCH_STRIPES: usize = 16;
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
}

const BACKGROUND: Effort = Effort { live_percent: 50, tiny_stripes: 16, asked: false };
const ASKED: Effort = Effort { live_percent: 85, tiny_stripes: 2, asked: true };

/// What one pass leaves for the next.
#[derive(Default)]
pub(super) struct Memory {
    /// Every stripe has been weighed, so only those that have changed need be.
    has_seen_all: bool,
    /// Each with its live bytes.
    tiny: BTreeMap<StripeId, usize>,
}

/// Objects to delete from one backend, with their sizes.
type Doomed = (Arc<Backend>, Vec<(Key, u64)>);

impl Volume {
    /// Reclaims space now.
    pub fn gc(&self) -> BoxFuture<'_, Result<GcReport>> {
        Box::pin(self.core.collect(ASKED))
    }
}

impl Core {
    pub(crate) async fn collect_in_background(self: Arc<Self>) -> Result<()> {
        loop {
            match self.collect(BACKGROUND).await {
                Ok(report) if report.deleted_objects > 0 => {
                    tracing::info!(
                        objects = report.deleted_objects,
                        bytes = report.freed_bytes,
                        "collected"
                    );
                }
                Err(Error::Closed) => return Ok(()),
                Err(error) => tracing::debug!(%error, "the collection will be tried again"),
                Ok(_) => {}
            }
            let _ = timeout(self.options.gc_interval, self.signals.collect.notified()).await;
        }
    }

    /// Whether a write that finds no room should wait for a pass. It starts one if need be.
    pub(crate) fn collector_may_help(&self, state: &State) -> bool {
        let due = self.options.background && !state.tx.thinned.is_empty();
        if due {
            self.signals.collect.notify_one();
        }
        due || self.upkeep.collecting.try_lock().is_err()
    }

    pub(crate) async fn reap_when_due(self: Arc<Self>) -> Result<()> {
        loop {
            self.signals.reap.notified().await;
            // After a failure the collector's next pass tries again.
            let _ = self.reap_orphans().await;
        }
    }

    async fn reap_orphans(&self) -> Result<()> {
        let mut from = Ino(0);
        while let Some(ino) = self.with(|state| {
            state.tx.orphans_wait = false;
            state.tx.unheld_orphan(from)
        })? {
            self.edit(Need::Metadata, |state| state.tx.reap(ino)).await?;
            from = ino;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn collect(self: &Arc<Self>, effort: Effort) -> Result<GcReport> {
        let mut memory = self.upkeep.collecting.lock().await;
        if effort.asked {
            self.pool.probe_all().await;
        }
        self.with(|state| state.refusal.clone().map_or(Ok(()), Err))?;
        self.require_quorum()?;
        // Until this pass has ended well, the next must assume nothing.
        let all = !std::mem::take(&mut memory.has_seen_all) || effort.asked;
        let sweep = self.upkeep.sweep_due.swap(false, Ordering::Relaxed) || all;
        let report = self.collect_stripes(&mut memory, effort, all, sweep).await;
        self.signals.progress.notify_waiters();
        let mut report = report?;
        memory.has_seen_all = true;

        if effort.asked {
            match self.checkpoint(|journal| journal.records_since_checkpoint() > 1).await {
                Err(Error::NoSpace) => tracing::warn!("there is no room for a checkpoint"),
                result => result?,
            }
        }
        if self.upkeep.trim_due.swap(false, Ordering::Relaxed) || effort.asked {
            self.trim(&mut report).await.inspect_err(|_| self.upkeep.want_trim())?;
        }
        Ok(report)
    }

    async fn collect_stripes(
        self: &Arc<Self>,
        memory: &mut Memory,
        effort: Effort,
        all: bool,
        sweep: bool,
    ) -> Result<GcReport> {
        let mut report = GcReport::default();
        self.reap_orphans().await?;
        if effort.asked {
            self.commit_for(effort, Cut::Sealed).await?;
        }
        let mut ids = self.with(|state| Ok(std::mem::take(&mut state.tx.thinned)))?;
        if all {
            ids.extend(self.stripe_ids().await?);
        }
        let (dead, mut sparse) = self.weigh(ids, memory, effort).await?;
        let strays = if sweep { self.find_strays().await? } else { Vec::new() };
        self.delete(&dead, strays, effort, &mut report).await?;

        if memory.tiny.len() >= effort.tiny_stripes {
            sparse
                .extend(std::mem::take(&mut memory.tiny).into_iter().map(|(id, live)| (live, id)));
        }
        // The emptiest first: they free the most, and need the least room to do so.
        sparse.sort_unstable();
        let mut batch = Vec::new();
        for (live_bytes, id) in sparse.into_iter().filter(|_| self.options.rewrite) {
            let mut result = match effort.asked {
                true => self.rewrite(id).await,
                false => self.upkeep.throttle.run(live_bytes as u64, self.rewrite(id)).await,
            };
            if batch.len() == BATCH_STRIPES || result == Err(Error::NoSpace) && !batch.is_empty() {
                self.finish_rewrites(&mut batch, effort, &mut report).await?;
                result = self.rewrite(id).await;
            }
            match result {
                Ok(()) => batch.push(id),
                Err(Error::NoSpace) => break,
                // Its files give errors as it is. The other stripes are still worth moving.
                Err(Error::Unreadable(_)) => {}
                Err(error) => return Err(error),
            }
        }
        self.finish_rewrites(&mut batch, effort, &mut report).await?;
        Ok(report)
    }

    /// Sorts stripes into the dead, and the sparse with their live bytes. It remembers the tiny.
    async fn weigh(
        &self,
        ids: BTreeSet<StripeId>,
        memory: &mut Memory,
        effort: Effort,
    ) -> Result<(Vec<StripeId>, Vec<(usize, StripeId)>)> {
        let (mut dead, mut sparse) = (Vec::new(), Vec::new());
        for id in ids {
            memory.tiny.remove(&id);
            let weights = self.with(|state| {
                let Some(stripe) = state.stripe(id)? else { return Ok(None) };
                let live: usize = state.tx.live_ranges(id)?.iter().map(Range::len).sum();
                Ok(Some((live, stripe.len as usize)))
            })?;
            match weights {
                Some((0, _)) => dead.push(id),
                Some((live, len)) if live * 100 < len * effort.live_percent => {
                    sparse.push((live, id))
                }
                Some((live, len)) if len < self.limits.layout.capacity() / TINY_DIVISOR => {
                    memory.tiny.insert(id, live);
                }
                _ => {}
            }
            tokio::task::yield_now().await;
        }
        Ok((dead, sparse))
    }

    async fn finish_rewrites(
        self: &Arc<Self>,
        batch: &mut Vec<StripeId>,
        effort: Effort,
        report: &mut GcReport,
    ) -> Result<()> {
        if !batch.is_empty() {
            self.commit(Cut::Sealed).await?;
            report.rewritten_stripes += batch.len() as u64;
            let deleted_before = report.deleted_stripes;
            self.delete(&std::mem::take(batch), Vec::new(), effort, report).await?;
            report.deleted_stripes = deleted_before;
        }
        Ok(())
    }

    /// On full backends, a pass that was asked for commits around the data that does not fit.
    async fn commit_for(self: &Arc<Self>, effort: Effort, cut: Cut) -> Result<()> {
        match self.commit(cut).await {
            Err(Error::NoSpace) if effort.asked => self.commit(Cut::Around).await,
            result => result,
        }
    }

    /// Shards that crashes, failed puts and absent backends have left behind.
    async fn find_strays(&self) -> Result<Vec<Doomed>> {
        // To an index that had somehow come up empty, every shard would be one.
        self.with(|state| state.tx.inode(Ino::ROOT))?;
        let list = |(slot, backend): (Slot, Arc<Backend>)| async move {
            let (mut strays, mut failure) = (Vec::new(), None);
            let listed = backend.visit(Area::Shards, None, |object| {
                match self.with(|state| self.is_stray(state, slot, object.key)) {
                    Ok(true) => strays.push((object.key, object.bytes)),
                    Ok(false) => {}
                    Err(error) => failure = Some(error),
                }
            });
            listed.await.map_err(|fault| unreachable(&backend, &fault))?;
            failure.map_or(Ok((backend, strays)), Err)
        };
        try_join_all(self.pool.online_slots().into_iter().map(list)).await
    }

    fn is_stray(&self, state: &mut State, slot: Slot, key: Key) -> Result<bool> {
        let (Key::Shard(id, shard), log) = (key, state.log_mut()?) else { return Ok(false) };
        if id.epoch > log.epoch() || log.filled(id).is_some() {
            return Ok(false);
        }
        // A spare copy of a damaged stripe's shard may be of use to someone.
        let misplaced = |stripe: mendfs_stripe::Stripe| {
            stripe.slots.get(shard) != Some(&slot) && self.upkeep.damage.of(id).is_empty()
        };
        Ok(state.stripe(id)?.is_none_or(misplaced))
    }

    /// Removes the records of dead stripes, commits, and only then deletes shards.
    async fn delete(
        self: &Arc<Self>,
        dead: &[StripeId],
        mut doomed: Vec<Doomed>,
        effort: Effort,
        report: &mut GcReport,
    ) -> Result<()> {
        for &id in dead {
            let removed = self.edit(Need::Metadata, |state| match state.stripe(id)? {
                Some(stripe) if !state.tx.is_live(id)? => {
                    state.tx.index_mut().remove(&StripeRow { id })?;
                    Ok(Some(stripe))
                }
                _ => Ok(None),
            });
            let Some(stripe) = removed.await? else { continue };
            self.upkeep.damage.forget(id);
            report.deleted_stripes += 1;
            let bytes = stripe.shard_bytes(self.pool.geometry());
            for (shard, backend) in
                stripe.slots.iter().map(|slot| self.pool.backend(*slot)).enumerate()
            {
                let Some(backend) = backend.filter(|backend| backend.is_online()) else { continue };
                match doomed.iter_mut().find(|(other, _)| other.id() == backend.id()) {
                    Some((_, keys)) => keys.push((stripe.key(shard), bytes)),
                    None => doomed.push((backend, vec![(stripe.key(shard), bytes)])),
                }
            }
        }
        if doomed.iter().all(|(_, keys)| keys.is_empty()) {
            return Ok(());
        }
        self.commit_for(effort, Cut::All).await?;
        {
            // With no commit under way, a change is either pending or durable.
            let mut journal = self.journal.lock().await;
            let journal = journal.as_mut().ok_or(Error::Closed)?;
            let quorum = self.journal_quorum();
            let held = async { journal.settle(quorum).await.and(journal.confirm(quorum).await) };
            held.await.map_err(|error| self.note_takeover(error))?;
            self.with(|state| {
                let pending = state.tx.index.pending();
                let freed = |key: &Key| matches!(*key, Key::Shard(id, _) if !pending.contains(&StripeRow { id }));
                for (_, keys) in &mut doomed {
                    if keys.extract_if(.., |(key, _)| !freed(key)).count() > 0 {
                        self.upkeep.want_sweep();
                    }
                }
                Ok(())
            })?;
        }
        for (key, _) in doomed.iter().flat_map(|(_, keys)| keys) {
            if let Key::Shard(id, _) = key {
                self.pins.unpinned(*id).await;
            }
        }
        self.delete_objects(doomed, report).await;
        Ok(())
    }

    /// Deletes old claims, records and checkpoints, and what crashed puts left in folders.
    async fn trim(&self, report: &mut GcReport) -> Result<()> {
        let mut listings = Vec::new();
        {
            let journal = self.journal.lock().await;
            for backend in self.pool.online() {
                let listing = journal.as_ref().ok_or(Error::Closed)?.obsolete(backend.clone());
                listings.push(async move {
                    let keys = listing.await.map_err(|fault| unreachable(&backend, &fault))?;
                    Ok::<_, Error>((backend, keys))
                });
            }
        }
        self.delete_objects(try_join_all(listings).await?, report).await;
        join_all(self.pool.online().iter().map(|backend| backend.tidy())).await;
        Ok(())
    }

    /// A backend that fails keeps its garbage until a later pass.
    async fn delete_objects(&self, doomed: Vec<Doomed>, report: &mut GcReport) {
        let mut deletes = Vec::new();
        for (backend, keys) in &doomed {
            deletes.push(backend.delete(keys.iter().map(|(key, _)| *key).collect()));
        }
        for ((_, keys), result) in std::iter::zip(&doomed, join_all(deletes).await) {
            if result.is_ok() {
                report.deleted_objects += keys.len() as u64;
                report.freed_bytes += keys.iter().map(|(_, bytes)| bytes).sum::<u64>();
            } else {
                self.upkeep.want_sweep();
                self.upkeep.want_trim();
            }
        }
    }
}

fn unreachable(backend: &Backend, fault: &Fault) -> Error {
    Error::Unavailable(format!(
        "cannot list {}, so nothing more was deleted: {fault}",
        backend.name()
    ))
}
