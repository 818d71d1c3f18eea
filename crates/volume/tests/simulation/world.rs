//! The backends, and all that can go wrong with them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use mendfs_code::Geometry;
use mendfs_format::{Key, Position};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::disk::Medium;
pub use crate::disk::{Disk, Presence, Unreadable, is_bulk};
use crate::memory_disk::MemoryDisk;
use crate::ops::{one_in, pick};

/// Of a thousand calls, how many meet each fault.
#[derive(Clone, Copy, Debug, Default)]
pub struct FaultRates {
    pub errors: u32,
    pub lost_replies: u32,
    pub delays: u32,
    pub hangs: u32,
}

/// The faults that were drawn for one call.
#[derive(Clone, Copy)]
pub struct CallFaults {
    pub before: Duration,
    pub hangs: bool,
    pub fails: bool,
    pub after: Duration,
    pub reply_is_lost: bool,
    /// The call's number, and how many calls later it lands if its sender gives up on it.
    pub lateness: Option<(u64, u64)>,
}

/// What goes wrong among the system calls of one blocking call on a folder.
#[derive(Clone, Copy)]
pub enum Injection {
    /// One fails, after so many others.
    Error { after: u32, takes_effect: bool },
    /// The process dies, after so many that change something.
    Crash { after_changes: u32 },
}

/// A put, or with no bytes a delete.
#[derive(Clone)]
pub struct Write {
    pub disk: usize,
    pub key: Key,
    pub bytes: Option<Bytes>,
}

/// The shards that were deleted on the strength of each journal record.
pub type Deletions = BTreeMap<Position, Vec<Write>>;

/// Makes the backends behave as if the volume broke one of its rules.
#[derive(Default)]
pub enum Sabotage {
    #[default]
    None,
    /// A shard becomes durable only after the record that follows it. These are not yet.
    ShardsAfterRecord(Vec<Write>),
    /// The deletions of an earlier run of the same seed come just before their records.
    DeletesBeforeRecord(Deletions),
    /// The record with the greatest number is the tip, whoever holds it, as in format 1.
    GreatestRecordWins,
    /// The disks of folders report these syncs as done, and do nothing.
    DroppedSyncs(SyncKind),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncKind {
    File,
    Directory,
    /// Of a write to a file that was opened with `O_DSYNC`.
    WriteThrough,
}

/// Each call to a backend: the disk, what was asked, and the checksum of what was sent.
pub type Trace = Vec<(usize, String, u64)>;

/// How often each notable thing has happened.
pub type Tally = BTreeMap<&'static str, u64>;

#[derive(Default)]
pub struct World {
    pub rng: Rng,
    pub medium: Medium,
    pub disks: Vec<Disk>,
    /// What stands in the place of a folder whose disk is not mounted.
    pub mount_point: MemoryDisk,
    /// For the blocking call that is running.
    pub injection: Option<Injection>,
    /// The blocking calls that are running are the last before a power cut.
    pub is_losing_power: bool,
    pub fault_rates: FaultRates,
    /// A fault has happened that allows the volume to fail a call. Corruption and delays do not.
    pub had_fault: bool,
    pub has_refused_for_space: bool,
    /// The largest record that a bucket had no room for.
    pub refused_record_bytes: usize,
    /// The geometry of an encrypted volume, whose backends may give rot the right checksums.
    pub forges: Option<Geometry>,
    pub hangs_end: Arc<Notify>,
    pub calls: u64,
    pub trace: Trace,
    /// Writes that their sender gave up on, by the call with which each will land and its own.
    late: BTreeMap<(u64, u64), Write>,
    /// Labels that reached a bucket which had been wiped and labelled anew, by disk.
    stale_labels: Vec<(usize, Key)>,
    /// What each key was first put with.
    pub first_bytes: BTreeMap<Key, Bytes>,
    newest_record: Position,
    pub deletions: Deletions,
    pub sabotage: Sabotage,
    pub tally: Tally,
}

pub async fn pause(duration: Duration) {
    if !duration.is_zero() {
        sleep(duration).await;
    }
}

/// Waits until a call reaches its disk.
pub async fn wait_for_disk(world: &Mutex<World>, disk: usize, faults: &CallFaults) {
    let hangs_end = world.lock().hangs_end.clone();
    pause(faults.before).await;
    if faults.hangs {
        hangs_end.notified().await;
    }
    while world.lock().disks[disk].presence == Presence::Hung {
        hangs_end.notified().await;
    }
}

impl World {
    pub fn new(rng: Rng, sabotage: Sabotage) -> Self {
        Self { rng, sabotage, ..Self::default() }
    }

    /// Copies each backend to a new one of this kind, which takes its place.
    pub fn move_to(&mut self, medium: Medium) {
        self.medium = medium;
        for disk in &mut self.disks {
            let old = std::mem::replace(disk, Disk::new(medium));
            disk.restore(old.backup());
        }
    }

    /// Returns the number of a new, empty disk.
    pub fn add_disk(&mut self) -> usize {
        self.disks.push(Disk::new(self.medium));
        self.disks.len() - 1
    }

    pub fn note_lack_of_space(&mut self) {
        (self.had_fault, self.has_refused_for_space) = (true, true);
    }

    /// Cuts the power of all the folders' disks.
    pub fn cut_power(&mut self) {
        self.is_losing_power = false;
        let folders = self.disks.iter_mut().filter_map(|disk| disk.folder.as_mut());
        let events: Vec<_> = folders.flat_map(|folder| folder.cut_power(&mut self.rng)).collect();
        events.into_iter().for_each(|event| self.count(event));
    }

    pub fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    pub fn begin_call(&mut self) -> CallFaults {
        self.calls += 1;
        self.land_late(self.calls);
        let Self { rng, fault_rates, .. } = self;
        let mut pause = || {
            let most = if rng.u32(..1000) < fault_rates.delays { 1100 } else { 4 };
            Duration::from_millis(rng.u64(..most))
        };
        let (before, after) = (pause(), pause());
        let [hangs, fails, reply_is_lost] =
            [fault_rates.hangs, fault_rates.errors, fault_rates.lost_replies]
                .map(|n| rng.u32(..1000) < n);
        let most = rng.choice([3, 30, 300]).unwrap();
        let lateness = one_in(rng, 2).then(|| (self.calls, rng.u64(..most)));
        self.had_fault |= hangs || fails || reply_is_lost;
        CallFaults { before, hangs, fails, after, reply_is_lost, lateness }
    }

    /// Notes a put as it is sent, and checks that the key has never had other bytes.
    pub fn announce(&mut self, key: Key, bytes: &Bytes) {
        let first = self.first_bytes.entry(key).or_insert_with(|| bytes.clone());
        assert!(first == bytes, "{key} was put twice, with different bytes");
        let Key::Record(position) = key else { return };
        self.newest_record = self.newest_record.max(position);
        if let Sabotage::DeletesBeforeRecord(deletions) = &mut self.sabotage {
            for delete in deletions.remove(&position).unwrap_or_default() {
                self.disks[delete.disk].objects.remove(&delete.key);
            }
        }
    }

    /// Returns false if there is no room.
    pub fn apply(&mut self, write: Write) -> bool {
        let (key, disk) = (write.key, &mut self.disks[write.disk]);
        let Some(bytes) = &write.bytes else {
            if let (Some(_), Key::Shard(..)) = (disk.objects.remove(&key), key) {
                self.deletions.entry(self.newest_record).or_default().push(write);
            }
            return true;
        };
        let fits = |limit| !is_bulk(&key) || disk.bulk_bytes() + bytes.len() <= limit;
        let is_within = |quota| disk.object_bytes() + bytes.len() <= quota;
        if !disk.limit_bytes.is_none_or(fits) || !disk.quota_bytes.is_none_or(is_within) {
            if matches!(key, Key::Record(_)) {
                self.refused_record_bytes = self.refused_record_bytes.max(bytes.len());
            }
            self.note_lack_of_space();
            return false;
        }
        disk.unreadable.retain(|other, how| *other != key || *how == Unreadable::RefusedForGood);
        if matches!(key, Key::Label(..)) && disk.label().is_some_and(|label| label != key) {
            self.stale_labels.push((write.disk, key));
        }
        let is_new = disk.objects.insert(key, bytes.clone()).is_none();
        match (&mut self.sabotage, key) {
            (Sabotage::ShardsAfterRecord(volatile), Key::Shard(..)) if is_new => {
                volatile.push(write);
            }
            (Sabotage::ShardsAfterRecord(volatile), Key::Record(_))
                if self.disks.iter().all(|disk| disk.objects.contains_key(&key)) =>
            {
                volatile.clear();
            }
            _ => {}
        }
        true
    }

    /// Takes a write whose sender has stopped waiting. It may yet land, even after a crash.
    /// Nothing is drawn here: a runtime drops its tasks in an order that differs from run to run.
    pub fn abandon(&mut self, write: Write, lateness: Option<(u64, u64)>) {
        // A second label on a backend needs a person to take it away.
        if let Some((call, calls)) = lateness.filter(|_| !matches!(write.key, Key::Label(..))) {
            self.late.insert((self.calls + calls, call), write);
            self.had_fault = true;
        }
    }

    /// What the owner is told to do about a backend with two labels. A writer that was frozen in
    /// the repair of a label leaves one, if that backend is replaced in place before it thaws.
    pub fn remove_stale_labels(&mut self) {
        for (disk, key) in std::mem::take(&mut self.stale_labels) {
            self.count("second labels removed");
            self.disks[disk].objects.remove(&key);
        }
    }

    fn land_late(&mut self, up_to_call: u64) {
        let due: Vec<_> = self.late.extract_if(..=(up_to_call, u64::MAX), |_, _| true).collect();
        for (_, write) in due {
            if self.disks[write.disk].has_label() {
                self.count("writes that landed late");
                self.apply(write);
            }
        }
    }

    pub fn crash(&mut self) {
        if let Sabotage::ShardsAfterRecord(volatile) = &mut self.sabotage {
            for put in volatile.drain(..) {
                self.disks[put.disk].objects.remove(&put.key);
            }
        }
    }

    /// Call it when some of the first `disks` have been given older or other contents.
    pub fn after_restore(&mut self, disks: usize) {
        let (Sabotage::GreatestRecordWins, disks) = (&self.sabotage, &mut self.disks[..disks])
        else {
            return;
        };
        let is_journal = |key: &Key| matches!(key, Key::Record(_) | Key::Checkpoint(..));
        let newest =
            |disk: &&Disk| disk.objects.keys().rfind(|k| matches!(k, Key::Record(_))).copied();
        let mut journal = disks.iter().max_by_key(newest).unwrap().objects.clone();
        journal.retain(|key, _| is_journal(key));
        for disk in disks {
            disk.objects.retain(|key, _| !is_journal(key));
            disk.objects.extend(journal.clone());
        }
    }

    pub fn set_presence(&mut self, disk: usize, presence: Presence) {
        if self.disks[disk].presence != Presence::Dead {
            self.disks[disk].presence = presence;
            self.had_fault |= presence != Presence::Up;
            self.hangs_end.notify_waiters();
        }
    }

    /// Ends every transient fault. What has rotted or died stays so.
    pub fn clear_faults(&mut self) {
        self.fault_rates = FaultRates::default();
        for disk in 0..self.disks.len() {
            self.set_presence(disk, Presence::Up);
            self.disks[disk].make_room();
        }
        self.land_late(u64::MAX);
    }

    pub fn keys(&self) -> BTreeSet<Key> {
        self.disks.iter().flat_map(Disk::keys).collect()
    }

    /// Whether the claim of a writer that never wrote a record outranks the writer, and fences it.
    pub fn has_stray_claim(&self) -> bool {
        let is_stray =
            |key| matches!(key, Key::Claim(c) if c.number > self.newest_record.epoch.number);
        self.keys().into_iter().any(is_stray)
    }

    /// Flips a bit of an object, cuts it short, lengthens it, or puts another's bytes there.
    pub fn corrupt(&mut self, disk: usize, key: Key) {
        let Some(old) = self.disks[disk].get(key) else {
            self.count("records corrupted in rolls");
            return self.disks[disk].corrupt_in_rolls(key, &mut self.rng);
        };
        let mut bytes = old.to_vec();
        let at = self.rng.usize(..bytes.len().max(1));
        match self.rng.u8(..5) {
            0 => bytes.truncate(at * self.rng.usize(..2)),
            1 => bytes.push(0),
            2 => {
                let alike = self.first_bytes.iter().filter(|(_, other)| other.len() == bytes.len());
                bytes = pick(&mut self.rng, alike).map_or(bytes, |(_, other)| other.to_vec());
            }
            _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << (at % 8)),
        }
        if let Some(geometry) = self.forges.filter(|_| self.rng.bool())
            && let Some(Key::Label(volume, _)) = self.disks[disk].label()
            && bytes.len() == old.len()
        {
            crate::keys::forge(volume, geometry, key, &mut bytes);
            self.count("objects forged");
        }
        self.disks[disk].overwrite(key, bytes.into());
    }
}
