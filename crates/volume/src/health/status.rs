//! What is known of the volume now. Nothing here asks a backend.

use std::collections::BTreeMap;

use mendfs_meta::Totals;
use mendfs_stripe::{Room, Seat, ShardSet, Slot};

use super::HealthRecord;
use crate::{Access, BackendState, BackendStatus, Error, Health, RepairTotals, Space, Status};

impl HealthRecord {
    fn totals(&self) -> Totals {
        self.log.look(|now| Ok(now.index().totals().clone())).unwrap_or_default()
    }

    pub(crate) fn space(&self) -> Space {
        let totals = self.totals();
        let buffered = self.log.buffered_bytes();
        let free_bytes = self.pool.free_bytes(&totals.usage).saturating_sub(buffered);
        let used_bytes = totals.data_bytes + buffered;
        Space {
            total_bytes: used_bytes.saturating_add(free_bytes),
            free_bytes,
            used_bytes,
            files: totals.inodes,
        }
    }

    fn read_only_reason(&self) -> Option<String> {
        let refusal = self.log.refusal().filter(|_| self.access == Access::Write);
        match self.log.require_quorum().err().or(refusal)? {
            Error::ReadOnly(why) => Some(why),
            Error::Closed => None,
            error => Some(error.to_string()),
        }
    }

    /// All but what the jobs are doing.
    pub(crate) fn status(&self) -> Status {
        let (geometry, totals, seats) = (self.pool.geometry(), self.totals(), self.pool.seats());
        let offline = seats.iter().filter(|seat| seat.problem.is_some());
        let offline: Vec<Slot> =
            offline.filter_map(|seat| Some(seat.member.as_ref()?.slot)).collect();
        if self.take_reports().is_ok_and(|found| !found.is_empty()) {
            self.announce();
        }
        let lost_files =
            self.lost_files().unwrap_or_else(|error| vec![format!("(unknown: {error})")]);

        let (mut worst, mut damaged) = (offline.len(), 0);
        let mut missing = BTreeMap::<Slot, u64>::new();
        for harm in self.damage().values() {
            // A stripe whose lost files have all been deleted is only waiting to be collected.
            if harm.shards().len() > geometry.parity() && lost_files.is_empty() {
                continue;
            }
            let away: ShardSet =
                (0..harm.slots.len()).filter(|&i| offline.contains(&harm.slots[i])).collect();
            worst = worst.max((harm.shards() | away).len());
            damaged += 1;
            for slot in harm.shards().iter().filter_map(|shard| harm.slots.get(shard)) {
                *missing.entry(*slot).or_default() += 1;
            }
        }
        let on_offline = offline.iter().filter_map(|slot| totals.shards.get(slot)).copied();
        let read_only_reason = self.read_only_reason();
        let health = match () {
            () if !lost_files.is_empty() => Health::DataLost,
            () if read_only_reason.is_some() => Health::ReadOnly,
            () if worst > 0 || self.lacks_metadata() => Health::Degraded,
            () => Health::Healthy,
        };

        let rooms = self.pool.rooms(&totals.usage);
        let backend = |seat| backend_status(seat, &rooms, &totals, &missing);
        let scrubs = *self.scrubs.lock();
        Status {
            health,
            volume: self.pool.volume().to_string(),
            data: geometry.data(),
            parity: geometry.parity(),
            code: geometry.kind().to_string(),
            write_quorum: self.write_quorum,
            read_only_reason,
            may_fail: geometry.parity().saturating_sub(worst),
            space: self.space(),
            unsaved_bytes: self.log.unsaved_bytes(),
            commits: self.log.commits(),
            stripes: totals.stripes,
            degraded_stripes: on_offline.fold(damaged, u64::max),
            lost_files,
            backends: seats.into_iter().map(backend).collect(),
            repair: None,
            repaired: RepairTotals::default(),
            last_scrub: scrubs.last,
            last_deep_scrub: scrubs.last_deep,
        }
    }
}

fn backend_status(
    seat: Seat,
    rooms: &[Room],
    totals: &Totals,
    missing: &BTreeMap<Slot, u64>,
) -> BackendStatus {
    let slot = seat.member.as_ref().map(|member| member.slot);
    let of_slot = |by_slot: &BTreeMap<Slot, u64>| {
        slot.and_then(|slot| by_slot.get(&slot)).copied().unwrap_or(0)
    };
    let room = rooms.iter().find(|room| Some(room.slot) == slot);
    let state = match (&seat.member, &seat.backend) {
        (None, _) => BackendState::Unused,
        _ if seat.problem.is_some() => BackendState::Offline,
        (Some(member), _) if member.draining => BackendState::Draining,
        (_, Some(backend)) if backend.is_slow() => BackendState::Slow,
        _ if room.is_some_and(|room| !room.fits(1 << 20)) => BackendState::Full,
        _ => BackendState::Online,
    };
    let counts = seat.backend.map(|backend| backend.counts()).unwrap_or_default();
    BackendStatus {
        name: seat.name,
        member_name: seat.member.map(|member| member.name),
        url: seat.url,
        state,
        detail: seat.problem.map(String::from),
        stored_bytes: of_slot(&totals.usage),
        capacity_bytes: room.and_then(|room| room.capacity_bytes),
        free_bytes: room.and_then(|room| room.free_bytes),
        missing_shards: of_slot(missing),
        read_errors: counts.read_errors,
        write_errors: counts.write_errors,
        checksum_errors: counts.checksum_errors,
        requests: counts.requests,
        read_bytes: counts.read_bytes,
        written_bytes: counts.written_bytes,
    }
}
