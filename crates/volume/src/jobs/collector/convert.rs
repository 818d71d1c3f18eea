//! Rewriting the stripes of other geometries, a batch at a time.
//!
//! What is left follows from the stripes' records, so it goes on after a crash with nothing to
//! remember. A batch ends exactly where a new stripe is full, in the middle of an old one if need
//! be. So the new stripes are as large as those of a volume that never had another geometry.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mendfs_meta::rows::StripeRow;
use mendfs_stripe::{Geometry, Room, Slot, Stripe, StripeId};
use tokio_util::sync::CancellationToken;

use super::rewrite::Rewriter;
use super::{BACKGROUND, BATCH_FULL_STRIPES, Collector};
use crate::jobs::runner::Gauge;
use crate::log::Cut;
use crate::tree::FIRST_STRIPE;
use crate::{Error, GcReport, Result};

/// A backend is tight when it has room for the shards of fewer batches than this.
const TIGHT_BATCHES: u64 = 2;
/// Where room is scarce, the best of this many stripes is taken.
const SCARCE_CHOICES: usize = 32;

/// One pass over the stripes. It is dropped when anything fails, and the next starts afresh.
pub(super) struct Conversion {
    target: Geometry,
    gauge: Arc<Gauge>,
    /// Where the search goes on: among the stripes with a shard in a slot, or among all.
    cursors: BTreeMap<Option<Slot>, Option<StripeRow>>,
    /// The stripe in which the last batch ended.
    begun: Option<StripeId>,
    unreadable: BTreeSet<StripeId>,
    has_moved: bool,
}

/// The data that a batch may copy.
struct Budget {
    bytes: usize,
    /// Half of an old stripe takes room and frees none, so only whole ones are copied, though that
    /// leaves a new stripe short.
    is_scarce: bool,
}

fn live_bytes(live: &[Range<usize>]) -> usize {
    live.iter().map(Range::len).sum()
}

/// The backends that are short of room, each with what it will have once this batch is deleted.
struct Tight(BTreeMap<Slot, i64>);

impl Tight {
    fn among(rooms: &[Room], least_bytes: u64) -> Self {
        let signed = |bytes: u64| i64::try_from(bytes).unwrap_or(i64::MAX);
        let left = |room: &Room| {
            let of_quota = room.capacity_bytes.map(|all| signed(all) - signed(room.stored_bytes));
            of_quota.into_iter().chain(room.collector_bytes.map(signed)).min().unwrap_or(0)
        };
        let tight = rooms.iter().filter(|room| room.open && !room.fits(least_bytes));
        Self(tight.map(|room| (room.slot, left(room))).collect())
    }

    fn tightest_first(&self) -> Vec<Slot> {
        let mut slots: Vec<Slot> = self.0.keys().copied().collect();
        slots.sort_by_key(|slot| self.0[slot]);
        slots
    }

    fn free(&mut self, stripe: &Stripe) {
        for slot in &stripe.slots {
            self.0.entry(*slot).and_modify(|left| *left += stripe.shard_bytes() as i64);
        }
    }
}

impl Collector {
    /// Converts a batch, if a reshape is under way. Returns whether there is more to do at once.
    pub(super) async fn convert(&self) -> Result<bool> {
        // Taken first: whoever interrupts an earlier one is ahead of us in the queue for the turn.
        let interruption = self.interruption.lock().clone();
        let _turn = self.runner.stripe_turn().await;
        let (scheme, conversion) = (self.pool.scheme(), self.conversion.lock().take());
        if self.log.prune_scheme().await? {
            tracing::info!("the volume is {}", scheme.geometry());
            self.health.conclude();
            // If this fails, the next pass sees to it.
            let _ = self.trim(&mut GcReport::default()).await;
            return Ok(false);
        } else if scheme.origin().is_none() {
            return Ok(false);
        }
        self.require_backends(&scheme)?;
        let _reclaiming = self.log.reclaiming();
        let mut conversion = match conversion {
            Some(conversion) => conversion,
            None => self.begin_pass(scheme.geometry()).await?,
        };
        if self.convert_batch(&mut conversion, &interruption).await? {
            *self.conversion.lock() = Some(conversion);
        } else if !conversion.has_moved && !interruption.is_cancelled() {
            let left = self.left_for(conversion.target)?.0;
            if left > 0 {
                return Err(Error::Unreadable(format!(
                    "{left} of the stripes cannot be read, and so not converted; `mendfs status` \
                     names their files, and says how to get them back or give them up"
                )));
            }
        }
        Ok(true)
    }

    /// The stripes of other geometries, their shards, and the bytes of their data.
    fn left_for(&self, target: Geometry) -> Result<(u64, u64, u64)> {
        self.log.look(|now| {
            let others = now.index().totals().shares.iter().filter(|it| it.geometry != target);
            Ok(others.fold((0, 0, 0), |(stripes, shards, bytes), it| {
                let its_shards = it.stripes * it.geometry.shards() as u64;
                (stripes + it.stripes, shards + its_shards, bytes + it.data_bytes)
            }))
        })
    }

    async fn begin_pass(&self, target: Geometry) -> Result<Conversion> {
        // Stripes that were sealed before the change must land first.
        self.log.commit(Cut::Sealed).await?;
        let (gauge, (_, shards, bytes)) = (self.runner.gauge(), self.left_for(target)?);
        gauge.expect(shards, bytes);
        let (cursors, unreadable) = Default::default();
        Ok(Conversion { target, gauge, cursors, begun: None, unreadable, has_moved: false })
    }

    /// Returns false once the pass has come to its end.
    async fn convert_batch(
        &self,
        conversion: &mut Conversion,
        interruption: &CancellationToken,
    ) -> Result<bool> {
        let usage = self.log.look(|now| Ok(now.usage()))?;
        let shard_bytes = self.layout().shard_bytes() as u64;
        let least_bytes = TIGHT_BATCHES * BATCH_FULL_STRIPES * shard_bytes;
        let mut tight = Tight::among(&self.pool.rooms(&usage), least_bytes);
        let budget = self.budget()?;
        let mut rewriter = Rewriter::new(self, conversion.target.shards()).at_most(budget.bytes);
        let choices = if budget.is_scarce { SCARCE_CHOICES } else { 1 };
        let converted = async {
            // Behind data that cannot be committed, no rewrite could be either.
            self.log.commit(Cut::All).await?;
            let mut taken = BTreeSet::new();
            while rewriter.room_bytes() > 0 && !interruption.is_cancelled() {
                let next = self.next_stripe(conversion, &tight, &taken, choices).await?;
                let Some(stripe) = next else {
                    return rewriter.flush().await.map(|()| false);
                };
                let live = self.log.look(|now| now.live_ranges(stripe.id))?;
                if budget.is_scarce && live_bytes(&live) > rewriter.room_bytes() {
                    if taken.is_empty() {
                        return Err(Error::NoSpace);
                    }
                    break;
                }
                taken.insert(stripe.id);
                match self.copy(&stripe, &live, &mut rewriter, interruption).await {
                    Ok(true) => {
                        tight.free(&stripe);
                        conversion.gauge.done(stripe.slots.len() as u64, stripe.len.into());
                    }
                    Ok(false) => conversion.begun = Some(stripe.id),
                    // Its files give errors as it is. The other stripes are still worth moving.
                    Err(Error::Unreadable(_)) => _ = conversion.unreadable.insert(stripe.id),
                    Err(error) => return Err(error),
                }
            }
            rewriter.flush().await.map(|()| true)
        };
        let converted = converted.await;
        let mut report = GcReport::default();
        self.delete_rewritten(&rewriter.emptied, BACKGROUND, &mut report).await?;
        conversion.has_moved |= !rewriter.emptied.is_empty();
        converted
    }

    fn budget(&self) -> Result<Budget> {
        let (usage, stripe) = (self.log.look(|now| Ok(now.usage()))?, self.stripe_bytes() as u64);
        // Users' writes come first, so only one stripe at a time may use the room that is kept back.
        let stripes = (self.pool.free_bytes(&usage) / 2 / stripe).clamp(1, BATCH_FULL_STRIPES);
        let room = self.pool.collector_bytes(&usage).saturating_sub(self.log.buffered_bytes());
        Ok(match (room / stripe).saturating_sub(1) {
            0 if room == 0 => return Err(Error::NoSpace),
            0 => Budget { bytes: room as usize, is_scarce: true },
            fitting => Budget { bytes: (stripes.min(fitting) * stripe) as usize, is_scarce: false },
        })
    }

    /// Copies a stripe within the rate limit. Returns whether all of it was copied.
    async fn copy(
        &self,
        stripe: &Stripe,
        live: &[Range<usize>],
        rewriter: &mut Rewriter<'_>,
        interruption: &CancellationToken,
    ) -> Result<bool> {
        let is_live = |gone: &Range<usize>| {
            live.iter().any(|range| range.start < gone.end && gone.start < range.end)
        };
        if !stripe.is_sound() || self.health.beyond_reach(stripe).iter().any(is_live) {
            return Err(Error::Unreadable(format!("stripe {} has lost bytes", stripe.id)));
        }
        let live_bytes = live_bytes(live).min(rewriter.room_bytes());
        let has_begun = AtomicBool::new(false);
        let work = async {
            has_begun.store(true, Ordering::Relaxed);
            rewriter.rewrite(stripe.id).await
        };
        // Only the wait is cut short. Under a low limit it may be long.
        let interrupted = async {
            interruption.cancelled().await;
            if has_begun.load(Ordering::Relaxed) {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            biased;
            copied = self.runner.paced(live_bytes as u64, work) => copied,
            () = interrupted => Ok(false),
        }
    }

    /// The oldest goes first, which keeps files in order. But new stripes take room on every
    /// backend, so those that run short get theirs back before the others.
    async fn next_stripe(
        &self,
        conversion: &mut Conversion,
        tight: &Tight,
        taken: &BTreeSet<StripeId>,
        choices: usize,
    ) -> Result<Option<Stripe>> {
        if let Some(id) = conversion.begun.take()
            && let Some(stripe) = self.log.look(|now| now.stripe(id))?
        {
            return Ok(Some(stripe));
        }
        let Conversion { target, cursors, unreadable, .. } = conversion;
        let needy = tight.tightest_first();
        for slot in needy.iter().copied().map(Some).chain([None]) {
            let cursor = cursors.entry(slot).or_insert(Some(FIRST_STRIPE));
            let is_wanted = |stripe: &Stripe| {
                stripe.geometry != *target
                    && slot.is_none_or(|slot| stripe.slots.contains(&slot))
                    && !taken.contains(&stripe.id)
                    && !unreadable.contains(&stripe.id)
            };
            let found = self.log.seek(cursor, is_wanted, choices).await?;
            let passes_over = |stripe: &Stripe| {
                Vec::from_iter(needy.iter().map(|slot| !stripe.slots.contains(slot)))
            };
            if let Some(stripe) = found.into_iter().min_by_key(passes_over) {
                return Ok(Some(stripe));
            }
        }
        Ok(None)
    }
}
