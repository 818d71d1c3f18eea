//! Which backends get a stripe's shards, and how much more fits.
//!
//! A member's size is what it stores plus what it really has free, so other people's files make a
//! disk smaller. Members fill in proportion to their sizes. But none takes two shards of a stripe,
//! so one with very much room can only be filled by taking part in every stripe.
//!
//! Domains come before all that: each shard goes to one that has the fewest so far. A domain that
//! is full is passed over, but only while no other gets more than r shards for it.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::{Domains, Pool, Room, Usage};
use crate::{Geometry, Slot, Stripe};

/// The room taken for a bucket with no quota.
const BOUNDLESS_BYTES: u64 = 1 << 50;
/// Moving shards is worth it unasked if it frees more than one part in this many.
const WORTHWHILE_PART: u64 = 20;
/// A pool with domains is filled on paper in about this many stripes, to see what it takes.
const PAPER_STRIPES: u64 = 128;

/// The members' rooms at one moment, on which shards can be placed on paper.
#[derive(Clone, PartialEq)]
pub struct Placement {
    rooms: Vec<Room>,
    domains: Domains,
    geometry: Geometry,
}

/// The last answer of [`Pool::free_bytes`]. Every write asks, and the rooms seldom change.
#[derive(Default)]
pub(super) struct Forecast(Mutex<Option<(Placement, u64)>>);

impl Pool {
    /// `usage` is what has reached the backends.
    pub fn placement(&self, usage: &Usage) -> Placement {
        Placement { rooms: self.rooms(usage), domains: self.domains(), geometry: self.geometry() }
    }

    /// How much more data fits without a full backend costing it redundancy.
    pub fn free_bytes(&self, usage: &Usage) -> u64 {
        let (placement, mut last) = (self.placement(usage), self.forecast.0.lock());
        last.take_if(|(known, _)| *known != placement);
        last.get_or_insert_with(|| (placement.clone(), placement.data_bytes())).1
    }

    /// The same for the collector, which may use most of what is kept back.
    pub fn collector_bytes(&self, usage: &Usage) -> u64 {
        self.placement(usage).collector_bytes()
    }
}

impl Placement {
    /// For stripes of another geometry.
    #[must_use]
    pub fn shaped(self, geometry: Geometry) -> Self {
        Self { geometry, ..self }
    }

    /// As if every shard had been deleted.
    #[must_use]
    pub fn emptied(mut self) -> Self {
        for room in &mut self.rooms {
            let stored = std::mem::take(&mut room.stored_bytes);
            let most = room.capacity_bytes.unwrap_or(u64::MAX);
            room.free_bytes = room.free_bytes.map(|free| free.saturating_add(stored).min(most));
        }
        self
    }

    pub fn collector_bytes(&self) -> u64 {
        self.data_in(self.depth(|room| room.collector_bytes))
    }

    /// Counts shards that are on their way. `usage` includes them.
    #[must_use]
    pub fn expecting(mut self, usage: &Usage) -> Self {
        for room in &mut self.rooms {
            let expected = usage.get(&room.slot).copied().unwrap_or(0);
            room.take(expected.saturating_sub(room.stored_bytes));
        }
        self
    }

    /// As if these members were draining.
    #[must_use]
    pub fn without(mut self, leaving: &[Slot]) -> Self {
        for room in self.rooms.iter_mut().filter(|room| leaving.contains(&room.slot)) {
            (room.draining, room.open) = (true, false);
        }
        self
    }

    pub fn domains(&self) -> &Domains {
        &self.domains
    }

    /// How much more data fits, once the draining members are empty.
    pub fn data_bytes(&self) -> u64 {
        let draining = self.rooms.iter().filter(|room| room.draining);
        let to_move = draining.map(|room| room.stored_bytes).sum::<u64>();
        let depth = self.depth(|room| room.free_bytes);
        self.data_in(depth.saturating_sub(to_move / self.geometry.shards() as u64))
    }

    pub fn take(&mut self, slot: Slot, bytes: u64) {
        self.rooms.iter_mut().filter(|room| room.slot == slot).for_each(|room| room.take(bytes));
    }

    /// Whether a member takes a shard of this size.
    pub fn has_room(&self, slot: Slot, bytes: u64) -> bool {
        self.open().any(|room| room.slot == slot && room.fits(bytes))
    }

    /// A slot for each shard of a new stripe. Roles move on by one backend with each `turn`.
    pub fn place(&self, shard_bytes: u64, turn: u64) -> Vec<Slot> {
        let mut slots = self.choose(shard_bytes, self.limit(self.geometry, self.open()));
        slots.sort_unstable();
        let by = turn % slots.len().max(1) as u64;
        slots.rotate_left(by as usize);
        slots
    }

    /// Where a shard of a stripe can go now, beside those in `kept` and not to the `barred`.
    pub fn stand_in(&self, stripe: &Stripe, kept: &[Slot], barred: &[Slot]) -> Option<Slot> {
        let bytes = stripe.shard_bytes();
        let slots = self.ranked(bytes).into_iter().map(|room| room.slot);
        let able = slots.filter(|slot| !barred.contains(slot) && self.has_room(*slot, bytes));
        able.min_by_key(|slot| self.domains.count(kept, *slot))
    }

    /// Where a shard should go for good, beside those in `kept`. The member may be full or offline:
    /// it is better to wait for it than to put too much in one domain.
    pub fn successor(&self, stripe: &Stripe, kept: &[Slot]) -> Option<Room> {
        let (bytes, limit) = (stripe.shard_bytes(), self.limit(stripe.geometry, self.staying()));
        let rooms = self.ranked(bytes).into_iter();
        rooms.filter(|room| !room.draining && !kept.contains(&room.slot)).min_by_key(|room| {
            let beside = self.domains.count(kept, room.slot);
            (beside >= limit, !room.open, !room.fits(bytes), beside)
        })
    }

    /// The moves, each from one member to another, that do most to spread a stripe more evenly.
    pub fn spreading(&self, slots: &[Slot], shard_bytes: u64) -> Vec<(Slot, Slot)> {
        let count = |slot: Slot| self.domains.count(slots, slot);
        let is_vacant = |room: &&Room| room.fits(shard_bytes) && !slots.contains(&room.slot);
        let vacant = || self.open().filter(is_vacant).map(|room| room.slot);
        let most = slots.iter().copied().map(count).max().unwrap_or(0);
        let Some(least) = vacant().map(count).min().filter(|least| least + 1 < most) else {
            return Vec::new();
        };
        let givers = slots.iter().filter(|from| count(**from) == most);
        let takers = || vacant().filter(|to| count(*to) == least);
        givers.flat_map(|from| takers().map(|to| (*from, to))).collect()
    }

    /// Whether one domain has more of a stripe than can be lost, though the members could avoid it.
    pub fn is_crowded(&self, geometry: Geometry, slots: &[Slot]) -> bool {
        let most = self.domains.sizes(slots.iter().copied()).pop();
        most.is_some_and(|most| most > self.limit(geometry, self.staying()))
    }

    /// How many domains a stripe can lose if it is spread evenly over all the members.
    pub fn domains_to_spare(&self) -> usize {
        self.spare_among(&Vec::from_iter(self.staying()))
    }

    /// Whether a stripe on the members that are online can lose as many.
    pub fn spreads_fully(&self) -> bool {
        self.spare_among(&Vec::from_iter(self.open())) >= self.domains_to_spare()
    }

    fn spare_among(&self, rooms: &[&Room]) -> usize {
        let mut slots = Vec::new();
        for _ in 0..self.geometry.shards() {
            let vacant = rooms.iter().map(|room| room.slot).filter(|it| !slots.contains(it));
            slots.extend(vacant.min_by_key(|slot| self.domains.count(&slots, *slot)));
        }
        self.domains.may_fail(slots, self.geometry.data())
    }

    /// What each open member stores beyond its share of an evenly full pool. It is negative for
    /// those that should take shards.
    pub fn surplus(&self) -> BTreeMap<Slot, i64> {
        let mut by_domain = BTreeMap::<Slot, Vec<(f64, &Room)>>::new();
        for room in self.open() {
            by_domain.entry(self.domains.of(room.slot)).or_default().push((self.size(room), room));
        }
        let stored = self.open().map(|room| room.stored_bytes as f64).sum::<f64>();
        let width = self.geometry.shards().min(self.open().count());
        let one_of_each_stripe = stored / width as f64;
        let level = self.domains.level(self.open().map(|room| room.slot), width);
        let share = |size: f64, fullness: f64| (size * fullness).min(one_of_each_stripe);
        let shares = |members: &[(f64, &Room)], fullness: f64| {
            members.iter().map(|(size, _)| share(*size, fullness)).sum::<f64>()
        };
        // Of each stripe a domain has `level` shards or one less, if it has the members and room.
        let domain_share = |members: &[(f64, &Room)], fullness: f64| {
            let least = shares(members, 1.0).min(one_of_each_stripe * (level - 1) as f64);
            shares(members, fullness).max(least).min(one_of_each_stripe * level as f64)
        };
        let overall = fullness_for(stored, |fullness| {
            by_domain.values().map(|members| domain_share(members, fullness)).sum()
        });
        let mut surplus = BTreeMap::new();
        for members in by_domain.values() {
            let fullness = fullness_for(domain_share(members, overall), |it| shares(members, it));
            for (size, room) in members {
                let share = share(*size, fullness).round();
                surplus.insert(room.slot, room.stored_bytes as i64 - share as i64);
            }
        }
        surplus
    }

    /// Whether room is out of reach that evening the members out would free.
    pub fn needs_rebalance(&self) -> bool {
        let surplus = self.surplus();
        let evened = |room: &Room| {
            room.free_bytes.map(|free| free.saturating_add_signed(surplus[&room.slot]))
        };
        let (now, then) = (self.depth(|room| room.free_bytes), self.depth(evened));
        then.saturating_sub(now) > then / WORTHWHILE_PART
    }

    fn open(&self) -> impl Iterator<Item = &Room> {
        self.rooms.iter().filter(|room| room.open)
    }

    fn staying(&self) -> impl Iterator<Item = &Room> {
        self.rooms.iter().filter(|room| !room.draining)
    }

    fn data_in(&self, depth: u64) -> u64 {
        depth.saturating_mul(self.geometry.data() as u64)
    }

    /// The most shards of a stripe that one domain should have: r, if `rooms` allow that at all.
    fn limit<'a>(&self, geometry: Geometry, rooms: impl Iterator<Item = &'a Room>) -> usize {
        let level = self.domains.level(rooms.map(|room| room.slot), geometry.shards());
        if level <= geometry.parity() { geometry.parity() } else { geometry.shards() }
    }

    fn choose(&self, shard_bytes: u64, limit: usize) -> Vec<Slot> {
        // Each with the shards that its domain has so far.
        let mut left: Vec<_> = self.ranked(shard_bytes).into_iter().map(|room| (room, 0)).collect();
        let rank = |(room, beside): &(Room, usize)| {
            (room.draining, !room.open, *beside >= limit, !room.fits(shard_bytes), *beside)
        };
        let mut slots = Vec::new();
        while slots.len() < self.geometry.shards()
            && let Some(best) = (0..left.len()).min_by_key(|at| rank(&left[*at]))
        {
            let slot = left.remove(best).0.slot;
            let domain = self.domains.of(slot);
            for (room, beside) in &mut left {
                *beside += usize::from(self.domains.of(room.slot) == domain);
            }
            slots.push(slot);
        }
        slots
    }

    /// The most that one shard of each further stripe can add up to.
    fn depth(&self, free: impl Fn(&Room) -> Option<u64>) -> u64 {
        let most = self.depth_without_domains(&free);
        if !self.domains.are_shared() {
            return most;
        }
        // No formula says where an even spread ends, as domain after domain fills up.
        let rooms = self.open().map(|room| Room { free_bytes: free(room), ..*room }).collect();
        let mut paper = Self { rooms, ..self.clone() };
        let limit = self.limit(self.geometry, self.open());
        let (mut depth, mut step) = (0, most.div_ceil(PAPER_STRIPES));
        while depth < most && step > depth / PAPER_STRIPES / 8 {
            let slots = paper.choose(step, limit);
            if slots.iter().all(|slot| paper.has_room(*slot, step)) {
                slots.into_iter().for_each(|slot| paper.take(slot, step));
                depth += step;
            } else {
                step /= 2;
            }
        }
        depth.min(most)
    }

    fn depth_without_domains(&self, free: impl Fn(&Room) -> Option<u64>) -> u64 {
        let mut free: Vec<u64> = self.open().map(|r| free(r).unwrap_or(BOUNDLESS_BYTES)).collect();
        free.sort_unstable();
        // Leave out the j roomiest: the rest must still take the other (width - j) shards.
        let width = self.geometry.shards().min(free.len());
        let sum = |free: &[u64]| free.iter().fold(0u64, |sum, free| sum.saturating_add(*free));
        (0..width).map(|j| sum(&free[..free.len() - j]) / (width - j) as u64).min().unwrap_or(0)
    }

    fn size(&self, room: &Room) -> f64 {
        let known =
            |room: &Room| Some((room.stored_bytes as f64 + room.free_bytes? as f64).max(1.0));
        known(room).unwrap_or_else(|| {
            let sizes: Vec<f64> = self.open().filter_map(known).collect();
            // Where buckets alone can hold a stripe, nothing runs out, and they count as average.
            match self.open().count() - sizes.len() < self.geometry.shards() {
                true => BOUNDLESS_BYTES as f64,
                false => sizes.iter().sum::<f64>().max(1.0) / sizes.len().max(1) as f64,
            }
        })
    }

    /// The members, those that should get the next shard first, were it not for domains.
    fn ranked(&self, shard_bytes: u64) -> Vec<Room> {
        let depth = self.depth_without_domains(|room| room.free_bytes);
        let rank = |room: &Room| {
            let (fits, free) = (room.fits(shard_bytes), room.free_bytes.unwrap_or(BOUNDLESS_BYTES));
            // Each stripe that goes without such a member costs the pool room for good.
            let is_needed = free >= depth;
            let fullness = match fits {
                true => (room.stored_bytes + shard_bytes) as f64 / self.size(room),
                false => -(room.collector_bytes.unwrap_or(free) as f64),
            };
            ((room.draining, !room.open, !fits, !is_needed), fullness, *room)
        };
        let mut ranked: Vec<_> = self.rooms.iter().map(rank).collect();
        ranked.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        ranked.into_iter().map(|(.., room)| room).collect()
    }
}

/// The least fullness at which `held`, which rises with it, comes to `bytes`.
fn fullness_for(bytes: f64, held: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high) = (1e-20_f64, 1e20_f64);
    for _ in 0..60 {
        let middle = (low * high).sqrt();
        if held(middle) < bytes { low = middle } else { high = middle }
    }
    high
}

#[cfg(test)]
mod tests;
