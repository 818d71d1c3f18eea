//! A storm is a few episodes of random work under random faults. Each ends in a crash, a close or a
//! takeover, or the faults end and the volume must repair itself.

use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use mendfs_format::Key;
use mendfs_volume::{Access, Error, FileKind, Ino, NewNode, Volume};

use crate::disk::{Backup, Disk, Medium};
use crate::faults::PoolChange;
use crate::model::Model;
use crate::ops::{Op, one_in};
use crate::process::{Process, Stopped};
use crate::rig::{Mount, Rig, tolerate_fault};
use crate::world::{Deletions, Presence, Sabotage, Tally, Trace};
use crate::{note, snapshot_restore, upgrade};

const EPISODES: usize = 4;
/// A folder begins a roll only after a run of small records.
const RECORDS_FOR_A_ROLL: usize = 12;

pub struct Storm {
    pub rig: Rig,
    /// The r disks that may be damaged for good until the volume is next seen to be whole.
    pub victims: Vec<usize>,
    /// The objects that had all their copies, or sibling shards, at that time.
    pub whole: BTreeSet<Key>,
    /// Every disk as it was when the last episode began.
    pub backup: Vec<Backup>,
    /// Begun, and not known to have ended.
    pub change: Option<PoolChange>,
    pub follower: Option<Mount>,
    /// A writer that has been taken over, and may not know.
    deposed: Option<Mount>,
}

pub fn run(seed: u64, sabotage: Sabotage) -> (Tally, Deletions, Trace) {
    run_on(Medium::Buckets, seed, sabotage)
}

pub fn run_on(medium: Medium, seed: u64, sabotage: Sabotage) -> (Tally, Deletions, Trace) {
    let is_upgrade = seed % 8 == 5;
    let rig = if is_upgrade { upgrade::rig(seed, sabotage) } else { Rig::random(seed, sabotage) };
    run_with(rig, medium, is_upgrade)
}

pub fn run_with_write_log(medium: Medium, seed: u64, drops_syncs: bool) -> Tally {
    let mut rig = Rig::random(seed, Sabotage::None);
    let (folders, bytes) = (rig.rng.usize(1..=3), rig.rng.choice([256 << 10, 16 << 20]).unwrap());
    rig.add_write_log(folders, bytes);
    rig.logs.iter().for_each(|disk| disk.lock().drops_syncs = drops_syncs);
    run_with(rig, medium, false).0
}

pub fn run_with(mut rig: Rig, medium: Medium, is_upgrade: bool) -> (Tally, Deletions, Trace) {
    rig.world.lock().move_to(medium);
    let (victims, whole) = (rig.some_disks(rig.geometry.parity()), rig.world.lock().keys());
    let (backup, change, follower, deposed) = Default::default();
    let mut storm = Storm { rig, victims, whole, backup, change, follower, deposed };
    let mut writer = if is_upgrade { storm.upgrade() } else { storm.rig.mount() };
    for _ in 0..EPISODES {
        writer = storm.episode(writer);
    }
    let writer = storm.heal(writer);
    storm.assert_idle(&writer);
    if one_in(&mut storm.rig.rng, 4) {
        storm.assert_survives_on_a_new_host(writer);
    }
    let world = &mut *storm.rig.world.lock();
    world.tally.insert("calls to backends", world.calls);
    (
        std::mem::take(&mut world.tally),
        std::mem::take(&mut world.deletions),
        std::mem::take(&mut world.trace),
    )
}

impl Storm {
    /// The first writer of a format 1 volume, after others that crashed on their way there.
    fn upgrade(&mut self) -> Mount {
        self.rig.count("upgrades from format 1");
        self.change_fault_rates();
        for _ in 0..self.rig.rng.u8(..4) {
            let process = Process::new();
            process.step_limit.set(Some(self.rig.rng.u32(1..60 * self.rig.backends.len() as u32)));
            drop(process.run(self.rig.opening(&process, Access::Write)));
            self.kill_process(process);
            upgrade::assert_barred(&self.rig);
        }
        let writer = self.recover();
        upgrade::assert_barred(&self.rig);
        self.heal(writer)
    }

    fn episode(&mut self, writer: Mount) -> Mount {
        self.backup = self.rig.world.lock().disks.iter().map(Disk::backup).collect();
        // Some work without new faults, so that there is something to lose.
        self.work(&writer, 6, false).unwrap();
        let wants_roll = self.is_on_folders() && self.rig.rng.bool();
        if wants_roll {
            self.commit_small_changes(&writer, RECORDS_FOR_A_ROLL).unwrap();
        }
        self.change_fault_rates();
        let max_steps =
            self.rig.rng.choice([20, 100, 400]).unwrap() * self.rig.backends.len() as u32 / 3;
        writer.step_limit.set(Some(self.rig.rng.u32(1..max_steps)));
        let records = if wants_roll { self.rig.rng.usize(..RECORDS_FOR_A_ROLL) } else { 0 };
        let stopped = self.commit_small_changes(&writer, records).is_err()
            || self.work(&writer, 30, true).is_err();
        match self.rig.rng.u8(..10) {
            0 | 1 if self.change.is_none() => self.take_over(writer),
            2 | 3 => {
                let writer = self.heal(writer);
                self.lose_victims(&writer);
                writer
            }
            4 | 5 => self.close(writer, stopped),
            6..9 if self.is_on_folders() || self.has_write_log() => {
                self.stop_in_a_commit(&writer);
                self.crash(writer)
            }
            _ => self.crash(writer),
        }
    }

    fn is_on_folders(&self) -> bool {
        self.rig.world.lock().medium != Medium::Buckets
    }

    fn has_write_log(&self) -> bool {
        !self.rig.logs.is_empty()
    }

    /// Now and then one folder of the write log fails, or works again.
    fn toggle_log_fault(&mut self) {
        if self.has_write_log() && one_in(&mut self.rig.rng, 25) {
            let at = self.rig.rng.usize(..self.rig.logs.len());
            let has_failed = std::mem::take(&mut self.rig.logs[at].lock().fails);
            if !has_failed {
                self.rig.count("write logs that failed");
                self.rig.logs[at].lock().fails = true;
            }
        }
    }

    /// Any folder of the write log but one may be lost or damaged.
    fn harm_logs(&mut self) {
        let mut logs = self.rig.logs.clone();
        self.rig.rng.shuffle(&mut logs);
        logs.iter().for_each(|disk| disk.lock().fails = false);
        for disk in logs.iter().skip(1) {
            if self.rig.rng.bool() {
                self.rig.count("write logs lost");
                disk.lock().files = Default::default();
            } else if self.rig.rng.bool() {
                self.rig.count("write logs rotted");
                disk.lock().rot(&mut self.rig.rng);
            }
        }
    }

    fn commit_small_changes(&mut self, writer: &Mount, count: usize) -> Result<(), Stopped> {
        for _ in 0..count {
            let op = Op::SetMode(Ino::ROOT, self.rig.rng.u16(..0o1000));
            self.rig.apply(writer, &op)?;
            self.rig.start_sync(writer);
            writer.join()?;
        }
        Ok(())
    }

    /// Most calls to a folder are probes, so a crash at a random step seldom interrupts a put.
    fn stop_in_a_commit(&mut self, writer: &Mount) {
        writer.step_limit.set(Some(self.rig.rng.u32(1..6 * self.rig.backends.len() as u32)));
        for _ in 0..8 {
            let op = self.rig.random_op();
            if self.rig.apply(writer, &op).is_err() {
                return;
            }
            self.rig.start_sync(writer);
            if writer.join().is_err() {
                return;
            }
        }
    }

    /// Ends a process at once. On folders, the cause is often a power cut.
    fn kill_process<T>(&mut self, process: T) {
        let has_disks = self.is_on_folders() || self.has_write_log();
        let is_power_cut = has_disks && !one_in(&mut self.rig.rng, 3);
        self.rig.world.lock().is_losing_power = is_power_cut;
        drop(process);
        if is_power_cut {
            self.rig.count("power cuts");
            self.rig.world.lock().cut_power();
            for disk in &self.rig.logs {
                disk.lock().files.cut_power(&mut self.rig.rng);
            }
        }
    }

    fn work(&mut self, writer: &Mount, steps: usize, injects_faults: bool) -> Result<(), Stopped> {
        for _ in 0..steps {
            if injects_faults {
                self.toggle_log_fault();
            }
            if self.has_write_log() && self.rig.rng.bool() {
                self.rig.start_sync(writer);
            }
            let (volume, rig) = (writer.volume.clone(), &mut self.rig);
            match rig.rng.u8(..100) {
                0..12 => rig.start_sync(writer),
                12..18 => rig.start(writer, "gc", async move { volume.gc().await }),
                18..20 => {
                    let deep = rig.rng.bool();
                    rig.start(writer, "a scrub", async move { volume.scrub(deep).await });
                }
                20..27 => rig.start_read(writer)?,
                27..30 => writer.run_for(rig.rng.u64(..12_000))?,
                30..42 if injects_faults => self.inject_fault(writer),
                42..47 => self.follow(),
                47..50 => self.run_deposed(),
                _ => {
                    for _ in 0..rig.rng.u8(1..4) {
                        let op = rig.random_op();
                        rig.apply(writer, &op)?;
                    }
                }
            }
            match self.rig.rng.u8(..4) {
                0 => writer.join()?,
                1 => writer.run_for(self.rig.rng.u64(..40))?,
                _ => {}
            }
        }
        Ok(())
    }

    fn close(&mut self, writer: Mount, stopped: bool) -> Mount {
        if stopped {
            writer.step_limit.set(self.rig.rng.bool().then(|| self.rig.rng.u32(1..400)));
        }
        if let Ok(result) = writer.join().and_then(|()| writer.run(writer.volume.close()))
            && tolerate_fault(&self.rig.world, "a close", result).is_some()
        {
            self.rig.count("closes");
            self.rig.acknowledge_all();
        }
        self.crash(writer)
    }

    fn crash(&mut self, writer: Mount) -> Mount {
        self.rig.count("crashes");
        if self.has_write_log()
            && writer
                .enter(|| writer.volume.status())
                .write_log
                .is_some_and(|it| it.pending_bytes > 0)
        {
            self.rig.count("crashes with changes only in the write log");
        }
        self.kill_process(writer);
        self.rig.world.lock().crash();
        if self.has_write_log() {
            self.harm_logs();
        }
        if one_in(&mut self.rig.rng, 4) {
            self.rig.count("lost state directories");
            self.rig.change_host();
            self.rig.options.force = true;
        }
        if self.deposed.is_none() && one_in(&mut self.rig.rng, 6) {
            self.rig.count("disks not mounted");
            let disk = self.rig.some_disks(1)[0];
            self.rig.world.lock().set_presence(disk, Presence::Unmounted);
        }
        self.recover()
    }

    /// Opens the volume under the faults of the moment, and if that fails, without them.
    fn recover(&mut self) -> Mount {
        let oldest = self.rig.oldest_on_backends();
        for _ in 0..2 {
            let (process, rng) = (Process::new(), &mut self.rig.rng);
            let max_steps = 24 * self.rig.backends.len() as u32;
            process.step_limit.set(one_in(rng, 4).then(|| rng.u32(1..max_steps)));
            let Ok(opened) = process.run(self.rig.opening(&process, Access::Write)) else {
                self.rig.count("crashes in recovery");
                self.kill_process(process);
                continue;
            };
            if let Some(volume) = tolerate_fault(&self.rig.world, "an open", opened)
                && let Some(writer) = self.check_recovery(Mount { volume, process }, oldest)
            {
                return writer;
            }
        }
        self.rig.world.lock().clear_faults();
        let mount = self.rig.open(Access::Write).expect("after recovery, the volume does not open");
        self.check_recovery(mount, oldest).expect("after recovery, the volume stays read-only")
    }

    /// Checks what an open has found, and waits for it to be the writer.
    /// `oldest` was durable when the open began.
    fn check_recovery(&mut self, mount: Mount, oldest: usize) -> Option<Mount> {
        if !mount.volume.is_writer() {
            self.rig.count("opens below the quorum");
            let outline = mount.volume.view(Model::outline).unwrap();
            let found = self.rig.oracle.lock().with_outline(&outline, oldest);
            assert!(!found.is_empty(), "a read-only open lacks what was acknowledged");
            self.rig.world.lock().clear_faults();
            mount.step_limit.set(None);
            mount.run_for(20_000).unwrap();
            if !mount.volume.is_writer() && matches!(self.change, Some(PoolChange::Replace(_))) {
                self.rig.count("replacements below the quorum");
                mount.finish(self.changing(&mount)).ok()?;
            }
            if !mount.volume.is_writer() {
                return None;
            }
        }
        // Until it is committed, a replayed append that was never acknowledged may be lost again.
        if self.has_write_log() && mount.finish(mount.volume.commit()).is_err() {
            self.rig.world.lock().clear_faults();
            mount.run_for(45_000).unwrap();
            mount.finish(mount.volume.commit()).ok()?;
        }
        let seen = mount.finish(async {
            if let Ok(seen) = Model::observe(&mount.volume).await {
                return Ok(seen);
            }
            self.rig.world.lock().clear_faults();
            mount.volume.probe().await;
            Model::observe(&mount.volume).await
        });
        self.rig.resume(seen.expect("after recovery, a file is unreadable"));
        Some(mount)
    }

    /// Another host forces its way in while the writer is frozen, or still at work.
    fn take_over(&mut self, old: Mount) -> Mount {
        self.rig.count("takeovers");
        self.rig.world.lock().had_fault = true;
        self.rig.change_host();
        self.rig.options.force = true;
        let (process, is_frozen) = (Process::new(), self.rig.rng.bool());
        // Each process has its own clock, so the new writer's wait for a lease must be made to pass.
        // It always waits if no folder of the log can take its fence.
        let can_fence = self.rig.logs.iter().any(|log| !log.lock().fails);
        let has_lease = self.has_write_log() && !(self.is_on_folders() && can_fence);
        let (oldest, is_frozen) = (self.rig.oldest_on_backends(), is_frozen || has_lease);
        let opened = {
            let mut opening = pin!(self.rig.opening(&process, Access::Write));
            loop {
                process.step_limit.set(Some(self.rig.rng.u32(1..40)));
                if let Ok(opened) = process.run(&mut opening) {
                    break opened;
                }
                if !is_frozen {
                    old.step_limit.set(Some(self.rig.rng.u32(1..40)));
                    let op = self.rig.random_op();
                    let _ = self.rig.apply(&old, &op);
                    self.rig.start_sync(&old);
                    let _ = old.run_for(30);
                }
            }
        };
        let new =
            opened.ok().and_then(|volume| self.check_recovery(Mount { volume, process }, oldest));
        let new = new.unwrap_or_else(|| self.recover());
        if has_lease {
            old.skip(Duration::from_secs(4));
        }
        let (volume, name) = (old.volume.clone(), format!("late {}", self.rig.rng.u64(..)));
        old.spawn(async move {
            let file = NewNode::new(FileKind::File, 0o644, 0, 0);
            let Ok(file) = volume.change(|tx| tx.create(Ino::ROOT, name.as_bytes(), &file)).await
            else {
                return;
            };
            let _ = volume.write(file.ino, 0, &[1; 40_000]).await;
            let _ = volume.gc().await;
            assert!(volume.sync().await.is_err(), "two writers have commits acknowledged");
        });
        self.deposed = Some(old);
        new
    }

    fn run_deposed(&mut self) {
        if let Some(old) = &self.deposed {
            note!("the deposed writer runs");
            old.step_limit.set(Some(self.rig.rng.u32(1..200)));
            let _ = old.join();
        }
    }

    /// Lets a follower take some steps. It may lag, but only by what was not yet acknowledged.
    fn follow(&mut self) {
        let Some(follower) = &self.follower else {
            if self.change.is_none() && one_in(&mut self.rig.rng, 4) {
                let opened = self.rig.open(Access::Read);
                self.follower = tolerate_fault(&self.rig.world, "a follower's open", opened);
            }
            return;
        };
        let (volume, oracle) = (follower.volume.clone(), self.rig.oracle.clone());
        let (world, oldest) = (self.rig.world.clone(), self.rig.oldest_on_backends());
        follower.spawn(async move {
            let Ok(()) = volume.refresh().await else { return };
            let outline = volume.view(Model::outline).unwrap();
            let found = oracle.lock().with_outline(&outline, oldest);
            assert!(!found.is_empty(), "a follower is in no state from {oldest} on");
            let snapshot_of = |ino| volume.view(|view| Ok(view.snapshot_id(ino))).unwrap();
            let files = Vec::from_iter(outline.contents.keys().map(|&it| (it, snapshot_of(it))));
            for (ino, snapshot) in files {
                let Ok(bytes) = volume.read(ino, 0, usize::MAX, &Default::default()).await else {
                    continue;
                };
                // As the adapters check: a new snapshot of the same name has the same numbers.
                if snapshot_of(ino) != snapshot {
                    continue;
                }
                let oracle = oracle.lock();
                let right = oracle.has_held(oldest..oracle.now() + 1, ino, &bytes);
                assert!(right, "a follower read bytes that {ino:?} never held");
                world.lock().count("reads by followers");
            }
        });
        follower.step_limit.set(Some(self.rig.rng.u32(1..100)));
        let _ = follower.join();
    }

    /// Ends the faults. With no remount, the volume must become whole again.
    fn heal(&mut self, mut writer: Mount) -> Mount {
        self.rig.count("ends of faults");
        self.rig.world.lock().clear_faults();
        if let Some(old) = self.deposed.take() {
            old.step_limit.set(None);
            old.join().unwrap();
        }
        self.rig.world.lock().remove_stale_labels();
        writer.step_limit.set(None);
        writer.join().unwrap();
        // Time for backends to be seen again, and for a full one to be worth another try.
        writer.run_for(45_000).unwrap();
        self.rig.world.lock().clear_faults();
        if self.rig.world.lock().has_stray_claim() {
            self.rig.count("writers fenced by a stray claim");
            drop(writer);
            writer = self.recover();
        }
        self.finish_change(&writer);
        // A crashed writer's only record may have lost its quorum. The owner does as `gc` advises.
        self.rig.assert_repairable_by(&writer, async |volume| match volume.gc().await? {
            report if report.unknown_bytes == 0 && report.hold.is_none() => Ok(report),
            _ => {
                self.rig.count("deletions of unknown shards");
                volume.gc_unknown().await
            }
        });
        if one_in(&mut self.rig.rng, 3) {
            snapshot_restore::at_random(&mut self.rig, &writer);
        }
        if let Some(follower) = &self.follower {
            follower.step_limit.set(None);
            follower.join().unwrap();
            follower.finish(follower.volume.probe());
            follower.finish(follower.volume.refresh()).expect("a follower cannot catch up");
            self.rig.assert_current(follower);
        }
        self.victims = self.rig.some_disks(self.rig.geometry.parity());
        let world = &mut *self.rig.world.lock();
        (self.whole, world.had_fault) = (world.keys(), false);
        world.has_refused_for_space = false;
        writer
    }

    fn assert_idle(&self, writer: &Mount) {
        if self.rig.options.scrub_interval.as_secs() > 1000 {
            // The collector's last work is on files that have not changed for three of its passes.
            writer.run_for(320_000).unwrap();
            let before = self.rig.world.lock().trace.len();
            writer.run_for(130_000).unwrap();
            let mut sent = self.rig.world.lock().trace[before..].to_vec();
            if self.is_on_folders() {
                // Folders are probed, because that is free.
                let probes = ["list head", "list journal", "read head/", "read journal/"];
                sent.retain(|(_, what, _)| !probes.iter().any(|probe| what.starts_with(probe)));
            }
            assert!(sent.is_empty(), "an idle writer sends requests: {sent:?}");
        }
    }

    fn assert_survives_on_a_new_host(&mut self, writer: Mount) {
        self.rig.count("new hosts with r backends gone");
        self.kill_process(writer);
        self.rig.change_host();
        for disk in self.rig.some_disks(self.rig.geometry.parity()) {
            self.rig.world.lock().set_presence(disk, Presence::Dead);
        }
        let reader = self.rig.open(Access::Read).expect("the volume does not open on a new host");
        self.rig.assert_current(&reader);
        let refused = reader.finish(Volume::truncate(&reader.volume, Ino::ROOT, 0));
        assert!(matches!(refused, Err(Error::ReadOnly(_))));
    }
}
