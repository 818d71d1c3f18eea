//! Which backends get a stripe's shards, and how much room is left.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Member, Pool, Roster};
use crate::{Backend, Slot};

/// Shard bytes in each slot.
pub type Usage = BTreeMap<Slot, u64>;

/// The size taken for a bucket in a pool where nothing has a size.
const BOUNDLESS_BYTES: u64 = 1 << 50;

/// Of a disk's space, this much is for the journal alone.
const JOURNAL_BYTES: u64 = 1 << 20;

/// The space of one member. A disk that holds several is divided among them.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub slot: Slot,
    pub capacity_bytes: Option<u64>,
    /// What shards may still take. Some space is kept back for the journal and the collector.
    pub free_bytes: Option<u64>,
    /// What the collector may take: it must write before it can delete.
    collector_bytes: Option<u64>,
    /// Online and not draining.
    pub open: bool,
}

impl Room {
    pub fn fits(&self, bytes: u64) -> bool {
        self.free_bytes.is_none_or(|free| free > bytes)
    }
}

impl Roster {
    fn room(&self, member: &Member, usage: &Usage) -> Room {
        let (slot, backend) = (member.slot, self.find(member.id));
        let disk_of = |backend: &Arc<Backend>| backend.location().directory.as_ref()?.space();
        let share = backend.and_then(disk_of).map(|disk| {
            let sharers = self.backends().filter_map(disk_of).filter(|d| d.device == disk.device);
            let sharers = sharers.count().max(1) as u64;
            (disk.total_bytes / sharers, disk.free_bytes / sharers)
        });
        let kept_back = |total: u64| (total / 32).clamp(6 << 20, 256 << 20).min(total / 4);
        let quota = backend.and_then(|backend| backend.location().capacity_bytes);
        let refused = backend.is_some_and(|backend| backend.is_full()).then_some(0);
        let limits = [
            share.map(|(total, free)| free.saturating_sub(kept_back(total))),
            quota.map(|quota| quota.saturating_sub(usage.get(&slot).copied().unwrap_or(0))),
            refused,
        ];
        Room {
            slot,
            capacity_bytes: quota.or(share.map(|(total, _)| total)),
            free_bytes: limits.into_iter().flatten().min(),
            collector_bytes: refused.or(share.map(|(_, free)| free.saturating_sub(JOURNAL_BYTES))),
            open: !member.draining && backend.is_some_and(|backend| backend.is_online()),
        }
    }
}

impl Pool {
    /// One for each member.
    pub fn rooms(&self, usage: &Usage) -> Vec<Room> {
        let roster = self.roster.read();
        roster.members.iter().map(|member| roster.room(member, usage)).collect()
    }

    /// How much more data fits without a full backend costing it redundancy.
    pub fn free_bytes(&self, usage: &Usage) -> u64 {
        self.data_that_fits(usage, |room| room.free_bytes)
    }

    /// The same for the collector, which may use most of what is kept back.
    pub fn collector_bytes(&self, usage: &Usage) -> u64 {
        self.data_that_fits(usage, |room| room.collector_bytes)
    }

    fn data_that_fits(&self, usage: &Usage, free: fn(&Room) -> Option<u64>) -> u64 {
        let rooms = self.rooms(usage).into_iter().filter(|room| room.open);
        let mut free: Vec<u64> = rooms.map(|room| free(&room).unwrap_or(BOUNDLESS_BYTES)).collect();
        free.sort_unstable();
        // No backend takes two shards of a stripe, so the roomiest may not be able to fill up.
        // Leave out the j roomiest: the rest must still take the other (width - j) shards.
        let width = self.geometry().shards().min(free.len());
        let sum = |free: &[u64]| free.iter().fold(0u64, |sum, free| sum.saturating_add(*free));
        let per_shard = (0..width).map(|j| sum(&free[..free.len() - j]) / (width - j) as u64).min();
        per_shard.unwrap_or(0).saturating_mul(self.geometry().data() as u64)
    }

    /// The members, those that should get the next shard first: the least full for their size.
    pub fn preference(&self, usage: &Usage, shard_bytes: u64) -> Vec<Room> {
        let mut rooms = self.rooms(usage);
        let known: Vec<f64> = rooms.iter().filter_map(|r| Some(r.capacity_bytes? as f64)).collect();
        let mean = known.iter().sum::<f64>().max(1.0) / known.len().max(1) as f64;
        let draining: Vec<Slot> =
            self.members().iter().filter(|member| member.draining).map(|m| m.slot).collect();
        let fullness = |room: &Room| {
            let stored = usage.get(&room.slot).copied().unwrap_or(0) + shard_bytes;
            stored as f64 / room.capacity_bytes.map_or(mean, |bytes| bytes as f64)
        };
        let class =
            |room: &Room| (draining.contains(&room.slot), !room.open, !room.fits(shard_bytes));
        rooms.sort_by(|a, b| class(a).cmp(&class(b)).then(fullness(a).total_cmp(&fullness(b))));
        rooms
    }

    /// A slot for each shard of a new stripe. Roles move on by one backend with each `turn`.
    pub fn place(&self, usage: &Usage, shard_bytes: u64, turn: u64) -> Vec<Slot> {
        let best = self.preference(usage, shard_bytes).into_iter().take(self.geometry().shards());
        let mut slots: Vec<Slot> = best.map(|room| room.slot).collect();
        slots.sort_unstable();
        let by = turn % slots.len().max(1) as u64;
        slots.rotate_left(by as usize);
        slots
    }
}
