//! What is known of the volume now. Nothing here asks a backend.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use futures::future::BoxFuture;
use mendfs_meta::Totals;
use mendfs_stripe::{Room, Seat, ShardSet, Slot, StripeId};

use crate::fs::STEP_EXTENTS;
use crate::state::Core;
use crate::{
    Access, BackendState, BackendStatus, Error, Health, Inspection, Progress, Result, ShardInfo,
    Space, Status, StripeInfo, Volume,
};

impl Volume {
    pub fn status(&self) -> Status {
        self.core.status()
    }

    pub fn space(&self) -> Space {
        self.core.space()
    }

    /// The stripes and shards of the file at a path inside the volume.
    pub fn inspect<'a>(&'a self, path: &'a [u8]) -> BoxFuture<'a, Result<Inspection>> {
        Box::pin(async move {
            let core = &self.core;
            let ino = self.view(|view| view.resolve(path))?.ino;
            core.seal_if_possible().await;
            let size = self.view(|view| view.file(ino))?.size;
            let (mut order, mut bytes) = (Vec::new(), BTreeMap::<StripeId, u64>::new());
            let mut offset = 0;
            while offset < size {
                let extents = self.view(|view| view.extents(ino, offset..size, STEP_EXTENTS))?;
                offset =
                    extents.last().map_or(size, |(start, extent)| start + u64::from(extent.len));
                for (_, extent) in extents {
                    order.extend((!bytes.contains_key(&extent.stripe)).then_some(extent.stripe));
                    *bytes.entry(extent.stripe).or_default() += u64::from(extent.len);
                }
            }

            let (geometry, seats) = (self.geometry(), core.pool.seats());
            let name = |slot| {
                let seat =
                    seats.iter().find(|seat| seat.member.as_ref().is_some_and(|m| m.slot == slot));
                seat.map(|seat| seat.name.clone()).unwrap_or_default()
            };
            let describe = |id| {
                let stripe = core.with(|state| state.stripe(id))?;
                let shards = stripe.iter().flat_map(|stripe| {
                    stripe.slots.iter().enumerate().map(|(index, slot)| ShardInfo {
                        index,
                        role: if index < geometry.data() { "data" } else { "parity" }.into(),
                        backend: name(*slot),
                        key: stripe.key(index).to_string(),
                        bytes: stripe.shard_bytes(geometry),
                    })
                });
                Ok(StripeInfo { id: id.to_string(), bytes: bytes[&id], shards: shards.collect() })
            };
            Ok(Inspection {
                size,
                stripes: order.into_iter().map(describe).collect::<Result<_>>()?,
            })
        })
    }
}

impl Core {
    fn totals(&self) -> Totals {
        self.with(|state| Ok(state.tx.index.totals().clone())).unwrap_or_default()
    }

    fn space(&self) -> Space {
        let totals = self.totals();
        let buffered = self.with(|state| Ok(state.log_mut()?.buffered_bytes() as u64)).unwrap_or(0);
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
        let refusal = self.with(|state| {
            Ok(state.refusal.clone().or(state.tx.index.check().err().map(Error::from)))
        });
        let refusal = refusal.ok().flatten().filter(|_| self.options.access == Access::Write);
        match self.require_quorum().err().or(refusal)? {
            Error::ReadOnly(why) => Some(why),
            Error::Closed => None,
            error => Some(error.to_string()),
        }
    }

    pub(super) fn status(&self) -> Status {
        let (geometry, totals, seats) = (self.pool.geometry(), self.totals(), self.pool.seats());
        let offline = seats.iter().filter(|seat| seat.problem.is_some());
        let offline: Vec<Slot> =
            offline.filter_map(|seat| Some(seat.member.as_ref()?.slot)).collect();
        if self.take_reports().is_ok_and(|found| !found.is_empty()) {
            self.signals.mend.notify_one();
        }
        let lost_files =
            self.lost_files().unwrap_or_else(|error| vec![format!("(unknown: {error})")]);

        let (mut worst, mut damaged) = (offline.len(), 0);
        let mut missing = BTreeMap::<Slot, u64>::new();
        for harm in self.upkeep.damage.all().values() {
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
            () if worst > 0 || self.upkeep.unmended_metadata.load(Ordering::Relaxed) > 0 => {
                Health::Degraded
            }
            () => Health::Healthy,
        };

        let rooms = self.pool.rooms(&totals.usage);
        let backend = |seat| backend_status(seat, &rooms, &totals, &missing);
        let repair = self.upkeep.progress.lock().map(|(began, progress)| Progress {
            elapsed_seconds: began.elapsed().as_secs_f64(),
            ..progress
        });
        let (last_scrub, last_deep_scrub) = {
            let notes = self.upkeep.notes.lock();
            (notes.last_scrub, notes.last_deep_scrub)
        };
        let repaired = *self.upkeep.totals.lock();
        Status {
            health,
            volume: self.pool.volume().to_string(),
            data: geometry.data(),
            parity: geometry.parity(),
            code: geometry.kind().to_string(),
            write_quorum: self.limits.write_quorum,
            read_only_reason,
            may_fail: geometry.parity().saturating_sub(worst),
            space: self.space(),
            unsaved_bytes: self.with(|state| Ok(state.unsaved_bytes())).unwrap_or(0),
            commits: self.commits.load(Ordering::Relaxed),
            stripes: totals.stripes,
            degraded_stripes: on_offline.fold(damaged, u64::max),
            lost_files,
            backends: seats.into_iter().map(backend).collect(),
            repair,
            repaired,
            last_scrub,
            last_deep_scrub,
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
        url: seat.url,
        state,
        detail: seat.problem,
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
