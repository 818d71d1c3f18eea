//! The scrubber: when to look for damage, and how closely.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use futures::future::{BoxFuture, try_join_all};
use mendfs_meta::Depth;
use mendfs_meta::rows::StripeRow;
use mendfs_stripe::{ShardSet, StripeId};
use serde::{Deserialize, Serialize};
use tokio::sync::MutexGuard;
use tokio::time::{Instant, sleep_until};

use super::FIRST_STRIPE;
use crate::state::Core;
use crate::{Access, Error, RepairTotals, Result, ScrubReport, Volume};

pub(super) const NOTES: &str = "scrub-notes";
const MOST_NOTED_STRIPES: usize = 10_000;
/// How soon a pass that left work undone is tried again.
const RETRY: Duration = Duration::from_secs(10);
/// How long a background deep scrub reads before it saves its place and looks up.
const DEEP_TURN: Duration = Duration::from_secs(30);

/// What the scrubber keeps in the state directory. Losing it costs only repeated work.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Notes {
    /// Unix seconds.
    pub last_scrub: Option<u64>,
    pub last_deep_scrub: Option<u64>,
    /// Where the deep scrub that is under way goes on.
    deep_cursor: Option<StripeId>,
    /// Shards that a listing would take for good.
    unreadable: Vec<(StripeId, u32)>,
}

fn unix_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl Volume {
    /// One pass now, which repairs what it finds. A deep one reads every byte.
    pub fn scrub(&self, deep: bool) -> BoxFuture<'_, Result<ScrubReport>> {
        Box::pin(async move {
            let before = *self.core.upkeep.totals.lock();
            self.core.scrub(deep, before).await
        })
    }

    /// Rebuilds what [`Volume::replace`] left missing. The report covers all repairs since then.
    pub fn rebuild(&self) -> BoxFuture<'_, Result<ScrubReport>> {
        Box::pin(async move {
            let before = self.core.upkeep.totals_at_replace.lock().take();
            let before = before.unwrap_or_else(|| *self.core.upkeep.totals.lock());
            self.core.scrub(false, before).await
        })
    }
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Core {
    /// Takes `mending` for a command. A background pass gives way at its next stripe.
    pub(super) async fn take_over_mending(&self) -> MutexGuard<'_, ()> {
        self.upkeep.commands_waiting.fetch_add(1, Ordering::Relaxed);
        let _waiting = Waiting(&self.upkeep.commands_waiting);
        self.upkeep.mending.lock().await
    }

    async fn scrub(self: &Arc<Self>, deep: bool, before: RepairTotals) -> Result<ScrubReport> {
        let _mending = self.take_over_mending().await;
        self.seal_if_possible().await;
        self.find_missing().await?;
        // Only the writer repairs. Any other still says what it has found.
        let writer = self.is_writer.load(Ordering::Acquire);
        let depth = if deep { Depth::Deep } else { Depth::Presence };
        let repaired_metadata = self.mend_metadata(depth, writer).await?;
        if writer {
            self.repair_all(|| false).await?;
        }
        if deep {
            self.upkeep.notes.lock().deep_cursor = None;
            while self.deep_step().await? {}
            if writer {
                self.repair_all(|| false).await?;
            }
        }
        self.upkeep.notes.lock().last_scrub = Some(unix_now());
        self.save_notes();
        Ok(self.scrub_report(before, repaired_metadata))
    }

    pub(super) fn scrub_report(&self, before: RepairTotals, repaired_metadata: u64) -> ScrubReport {
        self.forget_lost_names();
        let status = self.status();
        ScrubReport {
            totals: status.repaired.since(before),
            repaired_metadata,
            degraded_stripes: status.degraded_stripes,
            lost_files: status.lost_files,
            health: status.health,
        }
    }

    pub(super) async fn mend_metadata(self: &Arc<Self>, depth: Depth, mend: bool) -> Result<u64> {
        let audit = self.audit_metadata(depth, mend).await?;
        if audit.broken && mend {
            tracing::warn!("a part of the journal has no intact copy; writing a new checkpoint");
            self.checkpoint(|_| true).await?;
            self.audit_metadata(Depth::Presence, mend).await?;
        }
        Ok(audit.mended)
    }

    /// Reads the next few stripes whole. Returns false when the deep scrub has ended.
    async fn deep_step(&self) -> Result<bool> {
        let first =
            self.upkeep.notes.lock().deep_cursor.map_or(FIRST_STRIPE, |id| StripeRow { id });
        let count = self.limits.parallel_stripes;
        let mut ids = self.with(|state| {
            let rows = state.tx.index.scan(&first, |_| true).take(count + 1);
            rows.map(|row| Ok(row?.0.id)).collect::<Result<Vec<_>>>()
        })?;
        let next = ids.get(count).copied();
        ids.truncate(count);
        let read = |id| async move {
            if let Some(stripe) = self.live_stripe(id)? {
                let n = stripe.slots.len();
                let bytes = n as u64 * stripe.shard_bytes(self.pool.geometry());
                self.upkeep.throttle.run(bytes, self.examine(&stripe, ShardSet::all(n))).await;
            }
            Ok::<_, Error>(())
        };
        try_join_all(ids.into_iter().map(read)).await?;
        let mut notes = self.upkeep.notes.lock();
        notes.deep_cursor = next;
        if next.is_none() {
            notes.last_deep_scrub = Some(unix_now());
        }
        Ok(next.is_some())
    }

    fn until_deep_scrub(&self) -> Duration {
        let notes = self.upkeep.notes.lock();
        let last = notes.last_deep_scrub.unwrap_or(self.pool.label().created);
        let age = Duration::from_secs(unix_now().saturating_sub(last));
        let wait = self.options.deep_interval.saturating_sub(age);
        if notes.deep_cursor.is_some() { Duration::ZERO } else { wait }
    }

    /// Lists at the start, at each interval and when a backend returns; repairs whenever damage
    /// is known; and reads everything, a turn at a time, when a deep scrub is due.
    pub(crate) async fn scrub_in_background(self: Arc<Self>) -> Result<()> {
        let mut changes = self.pool.changes();
        let mut returns = *changes.borrow();
        let (mut list_at, mut deep_at) = (Instant::now(), Instant::now() + self.until_deep_scrub());
        let mut repair_at = None;
        loop {
            let wake = list_at.min(deep_at).min(repair_at.unwrap_or(list_at));
            tokio::select! {
                biased;
                _ = changes.wait_for(|now| *now != returns) => {}
                () = self.pool.reported() => {}
                () = self.signals.mend.notified() => {}
                () = sleep_until(wake) => {}
            }
            if std::mem::replace(&mut returns, *changes.borrow()) != returns {
                list_at = Instant::now();
                self.upkeep.want_sweep();
                self.upkeep.want_trim();
            }
            let give_way = || {
                self.upkeep.commands_waiting.load(Ordering::Relaxed) > 0
                    || *changes.borrow() != returns
            };
            let (list, deep) = (list_at <= Instant::now(), deep_at <= Instant::now());
            let result = self.background_pass(list, deep, give_way).await;
            let now = Instant::now();
            repair_at = (result != Ok(false)).then_some(now + RETRY);
            match result {
                Err(Error::Closed) => return Ok(()),
                Err(error) => {
                    tracing::warn!(%error, "the scrub will be tried again");
                    (list_at, deep_at) = (now + RETRY, deep_at.max(now + RETRY));
                }
                Ok(_) => {
                    list_at = if list { now + self.options.scrub_interval } else { list_at };
                    deep_at = now + self.until_deep_scrub();
                }
            }
        }
    }

    /// Returns whether something is worth another try soon.
    async fn background_pass(
        self: &Arc<Self>,
        list: bool,
        deep: bool,
        give_way: impl Fn() -> bool,
    ) -> Result<bool> {
        let again = {
            let _mending = self.upkeep.mending.lock().await;
            let before = *self.upkeep.totals.lock();
            if list {
                self.find_missing().await?;
            }
            let begins_deep = deep && self.upkeep.notes.lock().deep_cursor.is_none();
            if list || begins_deep || self.upkeep.unmended_metadata.load(Ordering::Relaxed) > 0 {
                self.mend_metadata(if begins_deep { Depth::Deep } else { Depth::Presence }, true)
                    .await?;
            }
            let turn_ends = Instant::now() + DEEP_TURN;
            let mut again = self.repair_all(&give_way).await?;
            if deep {
                while !give_way() && self.deep_step().await? && Instant::now() < turn_ends {}
                again = self.repair_all(&give_way).await?;
            }
            if list {
                self.upkeep.notes.lock().last_scrub = Some(unix_now());
            }
            self.save_notes();
            let done = self.upkeep.totals.lock().since(before);
            if done.repaired_shards > 0 {
                tracing::info!(
                    shards = done.repaired_shards,
                    read_bytes = done.read_bytes,
                    "repaired"
                );
            }
            again || self.upkeep.unmended_metadata.load(Ordering::Relaxed) > 0
        };
        self.resume_draining().await?;
        Ok(again)
    }

    pub(crate) fn load_damage(&self) -> Result<()> {
        let noted = self.upkeep.notes.lock().unreadable.clone();
        for (id, bits) in noted {
            if let Some(stripe) = self.live_stripe(id)? {
                let shards = ShardSet::from_bits(bits) & ShardSet::all(stripe.slots.len());
                self.upkeep.damage.add_unreadable(&stripe, shards);
            }
        }
        Ok(())
    }

    pub(crate) fn save_notes(&self) {
        let (Access::Write, Ok(state_dir)) = (self.options.access, self.state_dir()) else {
            return;
        };
        let mut notes = self.upkeep.notes.lock();
        let damage = self.upkeep.damage.all();
        let unreadable = damage.iter().map(|(id, harm)| (*id, harm.unreadable.bits()));
        notes.unreadable =
            unreadable.filter(|(_, bits)| *bits != 0).take(MOST_NOTED_STRIPES).collect();
        drop(damage);
        if state_dir.load(NOTES).unwrap_or_else(Notes::default) != *notes
            && let Err(error) = state_dir.save(NOTES, &*notes)
        {
            tracing::warn!(%error, "cannot save the scrubber's notes");
        }
    }
}
