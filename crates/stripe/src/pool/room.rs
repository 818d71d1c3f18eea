//! How much each member can still take, and for whom.
//!
//! The end of a disk is kept back from files. Repairs may use half of that, the collector nearly
//! all of it, because it must write before it can delete, and the rest is the journal's alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Member, Pool, Roster};
use crate::backend::DiskSpace;
use crate::format::Area;
use crate::{Backend, Location, Slot};

/// Shard bytes in each slot.
pub type Usage = BTreeMap<Slot, u64>;

const JOURNAL_BYTES: u64 = 1 << 20;

/// The space of one member. A disk that holds several is divided among them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub slot: Slot,
    pub capacity_bytes: Option<u64>,
    pub stored_bytes: u64,
    /// What the shards of new files may still take. `None` for a bucket with no quota.
    pub free_bytes: Option<u64>,
    /// The same for the collector, which may use most of what is kept back.
    pub collector_bytes: Option<u64>,
    pub draining: bool,
    /// Online and not draining.
    pub open: bool,
}

impl Room {
    pub fn fits(&self, bytes: u64) -> bool {
        self.free_bytes.is_none_or(|free| free > bytes)
    }

    pub(super) fn take(&mut self, bytes: u64) {
        self.stored_bytes += bytes;
        self.free_bytes = self.free_bytes.map(|free| free.saturating_sub(bytes));
    }
}

/// Room for a shard that is on its way. No one else is given it while this lives.
pub struct Promise {
    promised: Arc<Mutex<Usage>>,
    slot: Slot,
    bytes: u64,
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.promised.lock().entry(self.slot).and_modify(|bytes| *bytes -= self.bytes);
    }
}

fn kept_back(total_bytes: u64) -> u64 {
    (total_bytes / 32).clamp(6 << 20, 256 << 20).min(total_bytes / 4)
}

fn repair_bytes(disk: DiskSpace) -> u64 {
    disk.free_bytes.saturating_sub(JOURNAL_BYTES.max(kept_back(disk.total_bytes) / 2))
}

fn disk_of(backend: &Arc<Backend>) -> Option<DiskSpace> {
    backend.location().directory.as_ref()?.space()
}

impl Roster {
    fn room(&self, member: &Member, stored_bytes: u64) -> Room {
        let backend = self.find(member.id);
        let share = backend.and_then(disk_of).map(|disk| {
            let disks = self.members.iter().filter_map(|member| disk_of(self.find(member.id)?));
            let sharers = disks.filter(|other| other.device == disk.device).count().max(1) as u64;
            let (total, free) = (disk.total_bytes / sharers, disk.free_bytes / sharers);
            // A replacement has yet to receive some of what its slot stores.
            let owed = if member.sources.is_empty() { 0 } else { stored_bytes };
            (total, free.min(total.saturating_sub(owed)))
        });
        let quota = backend.and_then(|backend| backend.location().capacity_bytes);
        let refused = backend.is_some_and(|backend| backend.is_full()).then_some(0);
        let limits = [
            share.map(|(total, free)| free.saturating_sub(kept_back(total))),
            quota.map(|quota| quota.saturating_sub(stored_bytes)),
            refused,
        ];
        Room {
            slot: member.slot,
            capacity_bytes: quota.or(share.map(|(total, _)| total)),
            stored_bytes,
            free_bytes: limits.into_iter().flatten().min(),
            collector_bytes: refused.or(share.map(|(_, free)| free.saturating_sub(JOURNAL_BYTES))),
            draining: member.draining,
            open: !member.draining && backend.is_some_and(|backend| backend.is_online()),
        }
    }
}

impl Pool {
    /// One for each member.
    pub fn rooms(&self, usage: &Usage) -> Vec<Room> {
        let roster = self.roster.read();
        let stored = |member: &Member| usage.get(&member.slot).copied().unwrap_or(0);
        roster.members.iter().map(|member| roster.room(member, stored(member))).collect()
    }

    /// Sets room aside for a shard that is repaired or moved, unless that would cut into what the
    /// journal and the collector need. Ask before reading anything for it.
    pub fn promise(&self, slot: Slot, bytes: u64) -> Option<Promise> {
        let backend = self.backend(slot).filter(|backend| !backend.is_full())?;
        let mut promised = self.promised.lock();
        let so_far = promised.entry(slot).or_default();
        if disk_of(&backend).is_some_and(|disk| repair_bytes(disk) < *so_far + bytes) {
            return None;
        }
        *so_far += bytes;
        Some(Promise { promised: self.promised.clone(), slot, bytes })
    }

    /// The shard bytes that a place could hold as a member's replacement, if it has a limit.
    pub async fn room_at(&self, location: &Location) -> Option<u64> {
        let mut on_disk = location.measure().await.map(repair_bytes);
        if let Some(bytes) = &mut on_disk {
            // A former member still has its shards.
            let held = location.peek(Area::Shards, usize::MAX).await.unwrap_or_default();
            *bytes += held.iter().map(|object| object.bytes).sum::<u64>();
        }
        on_disk.into_iter().chain(location.capacity_bytes).min()
    }
}
