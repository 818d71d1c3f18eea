//! What has been fetched early, for all readers, within one budget.
//!
//! It is kept by stripe, not by file. Stripes never change, so it cannot go out of date.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use futures::future::{BoxFuture, Shared};
use mendfs_stripe::format::BLOCK_BYTES;
use mendfs_stripe::{Span, StripeId};
use parking_lot::Mutex;
use tokio::time::Instant;

/// While nothing has been read for this long, anything may make way for a new fetch.
const IDLE: Duration = Duration::from_secs(2);
/// A reader that still reads keeps what it has asked for this long.
const STALE: Duration = Duration::from_secs(30);
/// A guess that has to go sooner than this, and mostly unread, was a bad one.
const FAIR_CHANCE: Duration = Duration::from_secs(10);
/// What a fetch holds beyond its range: it is rounded out to blocks.
const ROUNDING_BYTES: usize = 2 * BLOCK_BYTES;

/// Gives `None` if the fetch failed.
pub(super) type Prefetch = Shared<BoxFuture<'static, Option<Span>>>;

/// Why a range is fetched early.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A sequential reader is on its way to this many bytes of it. It goes once they are read.
    Stream(usize),
    /// Its neighbours were read. It stays until the room is needed, so that no later guess
    /// fetches it again.
    Guess,
}

struct Slot {
    end: usize,
    is_guess: bool,
    unread_bytes: usize,
    touched: Instant,
    span: Prefetch,
}

type Place = (StripeId, usize);

#[derive(Default)]
struct Slots {
    /// By where they start. They never overlap.
    by_place: BTreeMap<Place, Slot>,
    bytes: usize,
    bad_guesses: usize,
}

pub(super) struct Shelf {
    slots: Mutex<Slots>,
    pub budget_bytes: usize,
}

impl Slots {
    /// Cuts a range into parts, each with the place of the slot that holds it, if one does.
    fn parts(
        &self,
        stripe: StripeId,
        mut range: Range<usize>,
    ) -> Vec<(Range<usize>, Option<Place>)> {
        let before = self.by_place.range((stripe, 0)..(stripe, range.start)).next_back();
        let within = self.by_place.range((stripe, range.start)..(stripe, range.end));
        let mut parts = Vec::new();
        for (place, slot) in before.into_iter().chain(within) {
            let held = place.1.max(range.start)..slot.end.min(range.end);
            if !held.is_empty() {
                parts.extend([(range.start..held.start, None), (held.clone(), Some(*place))]);
                range.start = held.end;
            }
        }
        parts.push((range, None));
        parts.retain(|(part, _)| !part.is_empty());
        parts
    }

    fn remove(&mut self, place: Place) -> Option<Slot> {
        let slot = self.by_place.remove(&place)?;
        self.bytes -= slot.end - place.1 + ROUNDING_BYTES;
        Some(slot)
    }

    /// Drops what has been unread for longest, of that which may go. Returns whether there was any.
    fn evict(&mut self) -> bool {
        let now = Instant::now();
        let busy = self.by_place.values().any(|slot| !slot.is_guess && now - slot.touched < IDLE);
        let patience = if busy { STALE } else { IDLE };
        let may_go = self.by_place.iter().filter(|(_, s)| s.is_guess || now - s.touched > patience);
        let Some((&place, _)) = may_go.min_by_key(|(_, slot)| slot.touched) else { return false };
        let bad = self.remove(place).is_some_and(|slot| {
            let mostly_unread = slot.unread_bytes > (slot.end - place.1) / 4 * 3;
            slot.is_guess && mostly_unread && now - slot.touched < FAIR_CHANCE
        });
        self.bad_guesses += usize::from(bad);
        true
    }
}

impl Shelf {
    pub(super) fn new(budget_bytes: usize) -> Self {
        Self { slots: Mutex::default(), budget_bytes }
    }

    /// Cuts a range that is being read into parts, each with the prefetch that holds it, if any.
    pub(super) fn claim(
        &self,
        stripe: StripeId,
        range: Range<usize>,
    ) -> Vec<(Range<usize>, Option<Prefetch>)> {
        let mut slots = self.slots.lock();
        let parts = slots.parts(stripe, range);
        let mut take = |place: Place, bytes: usize| {
            let slot = slots.by_place.get_mut(&place)?;
            slot.unread_bytes = slot.unread_bytes.saturating_sub(bytes);
            slot.touched = Instant::now();
            if slot.is_guess || slot.unread_bytes > 0 {
                return Some(slot.span.clone());
            }
            slots.remove(place).map(|slot| slot.span)
        };
        let claim = |(part, place): (Range<usize>, Option<Place>)| {
            let span = place.and_then(|place| take(place, part.len()));
            (part, span)
        };
        parts.into_iter().map(claim).collect()
    }

    /// The parts of a range that are not here.
    pub(super) fn gaps(&self, stripe: StripeId, range: Range<usize>) -> Vec<Range<usize>> {
        let parts = self.slots.lock().parts(stripe, range).into_iter();
        parts.filter_map(|(part, place)| place.is_none().then_some(part)).collect()
    }

    /// Whether a guess in this stripe has been made or read within `time`.
    pub(super) fn has_recent_guess(&self, stripe: StripeId, time: Duration) -> bool {
        let (slots, now) = (self.slots.lock(), Instant::now());
        let mut of_stripe = slots.by_place.range((stripe, 0)..(stripe, usize::MAX));
        of_stripe.any(|(_, slot)| slot.is_guess && now - slot.touched < time)
    }

    /// How many guesses were fetched in vain since the last call.
    pub(super) fn take_bad_guesses(&self) -> usize {
        std::mem::take(&mut self.slots.lock().bad_guesses)
    }

    /// Fetches the parts of a range that are not here. Returns false if the budget has no room.
    pub(super) fn stock(
        &self,
        stripe: StripeId,
        range: Range<usize>,
        purpose: Purpose,
        fetch: impl Fn(Range<usize>) -> Prefetch,
    ) -> bool {
        let mut slots = self.slots.lock();
        for (part, place) in slots.parts(stripe, range) {
            let unread_bytes = match purpose {
                Purpose::Stream(wanted_bytes) => wanted_bytes.min(part.len()),
                Purpose::Guess => part.len(),
            };
            if let Some(slot) = place.and_then(|place| slots.by_place.get_mut(&place)) {
                // Another reader of the same bytes.
                slot.unread_bytes += if slot.is_guess { 0 } else { unread_bytes };
                slot.touched = Instant::now();
                continue;
            }
            while slots.bytes + part.len() + ROUNDING_BYTES > self.budget_bytes {
                if !slots.evict() {
                    return false;
                }
            }
            slots.bytes += part.len() + ROUNDING_BYTES;
            let (is_guess, span) = (purpose == Purpose::Guess, fetch(part.clone()));
            let slot =
                Slot { end: part.end, is_guess, unread_bytes, touched: Instant::now(), span };
            slots.by_place.insert((stripe, part.start), slot);
        }
        true
    }
}
