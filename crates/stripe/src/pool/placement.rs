//! Which backends get a stripe's shards, and how much more fits.
//!
//! A member's size is what it stores plus what it really has free, so other people's files make a
//! disk smaller. Members fill in proportion to their sizes. But none takes two shards of a stripe,
//! so one with very much room can only be filled by taking part in every stripe.

use std::collections::BTreeMap;

use super::{Pool, Room, Usage};
use crate::{Geometry, Slot};

/// The room taken for a bucket with no quota.
const BOUNDLESS_BYTES: u64 = 1 << 50;
/// Moving shards is worth it unasked if it frees more than one part in this many.
const WORTHWHILE_PART: u64 = 20;

/// The members' rooms at one moment, on which shards can be placed on paper.
#[derive(Clone)]
pub struct Placement {
    rooms: Vec<Room>,
    geometry: Geometry,
}

impl Pool {
    /// `usage` is what has reached the backends.
    pub fn placement(&self, usage: &Usage) -> Placement {
        Placement { rooms: self.rooms(usage), geometry: self.geometry() }
    }

    /// How much more data fits without a full backend costing it redundancy.
    pub fn free_bytes(&self, usage: &Usage) -> u64 {
        let placement = self.placement(usage);
        let draining = placement.rooms.iter().filter(|room| room.draining);
        let to_move = draining.map(|room| room.stored_bytes).sum::<u64>();
        let depth = placement.depth(|room| room.free_bytes);
        placement.data_in(depth.saturating_sub(to_move / placement.geometry.shards() as u64))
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

    /// How much more data fits.
    pub fn data_bytes(&self) -> u64 {
        self.data_in(self.depth(|room| room.free_bytes))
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

    pub fn take(&mut self, slot: Slot, bytes: u64) {
        self.rooms.iter_mut().filter(|room| room.slot == slot).for_each(|room| room.take(bytes));
    }

    /// Whether a member takes a shard of this size.
    pub fn has_room(&self, slot: Slot, bytes: u64) -> bool {
        self.open().any(|room| room.slot == slot && room.fits(bytes))
    }

    /// A slot for each shard of a new stripe. Roles move on by one backend with each `turn`.
    pub fn place(&self, shard_bytes: u64, turn: u64) -> Vec<Slot> {
        let best = self.ranked(shard_bytes).into_iter().take(self.geometry.shards());
        let mut slots: Vec<Slot> = best.map(|room| room.slot).collect();
        slots.sort_unstable();
        let by = turn % slots.len().max(1) as u64;
        slots.rotate_left(by as usize);
        slots
    }

    /// Where one more shard of a stripe could go, the best first. They may be full or offline.
    pub fn beside(&self, taken: &[Slot], shard_bytes: u64) -> impl Iterator<Item = Room> {
        let ranked = self.ranked(shard_bytes).into_iter();
        ranked.filter(|room| !room.draining && !taken.contains(&room.slot))
    }

    /// What each open member stores beyond its share of an evenly full pool. It is negative for
    /// those that should take shards.
    pub fn surplus(&self) -> BTreeMap<Slot, i64> {
        let mut by_size: Vec<(f64, &Room)> = self.open().map(|r| (self.size(r), r)).collect();
        by_size.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut left = self.open().map(|room| room.stored_bytes as f64).sum::<f64>();
        let one_of_each_stripe = left / self.geometry.shards().min(by_size.len()) as f64;
        let mut surplus = BTreeMap::new();
        while let Some((size, room)) = by_size.pop() {
            let sizes = size + by_size.iter().map(|(size, _)| size).sum::<f64>();
            let share = (left * size / sizes).min(one_of_each_stripe);
            surplus.insert(room.slot, room.stored_bytes as i64 - share as i64);
            left -= share;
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

    fn data_in(&self, depth: u64) -> u64 {
        depth.saturating_mul(self.geometry.data() as u64)
    }

    /// The most that one shard of each further stripe can add up to.
    fn depth(&self, free: impl Fn(&Room) -> Option<u64>) -> u64 {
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

    /// The members, those that should get the next shard first.
    fn ranked(&self, shard_bytes: u64) -> Vec<Room> {
        let depth = self.depth(|room| room.free_bytes);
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
