//! With `rebuild_after`, a pool rebuilds the shards of a backend that stays offline on the others.

use std::collections::BTreeSet;
use std::time::Duration;

use mendfs_format::Key;
use mendfs_volume::Kind::{Base, Layered};
use mendfs_volume::{Access, Health, JobName, JobState};

use crate::folder_storm::ROOMY_FOLDERS;
use crate::ops::one_in;
use crate::reshape::{shape, store};
use crate::rig::{Mount, Rig};
use crate::seeds;
use crate::world::{Presence, Sabotage, Tally};

const MINUTE_MILLIS: u64 = 60_000;
const REBUILD_AFTER: Duration = Duration::from_secs(10 * 60);

fn filled(mut rig: Rig, files: usize) -> (Rig, Mount) {
    (rig.options.background, rig.options.rebuild_after) = (true, Some(REBUILD_AFTER));
    let mount = rig.mount();
    for file in 0..files {
        store(&mut rig, &mount, &file.to_string(), 400_000);
    }
    mount.run_for(MINUTE_MILLIS).unwrap();
    (rig, mount)
}

fn plain(backends: usize) -> Rig {
    Rig::new(0, shape(2, 1, Base), backends, Sabotage::None)
}

/// Takes disks offline, and lets the volume find that out.
fn fail(rig: &Rig, mount: &Mount, disks: &[usize]) {
    disks.iter().for_each(|disk| rig.world.lock().set_presence(*disk, Presence::Down));
    mount.finish(mount.volume.probe());
}

fn shard_counts(rig: &Rig) -> Vec<usize> {
    let world = rig.world.lock();
    let count = |keys: Vec<Key>| keys.iter().filter(|key| matches!(key, Key::Shard(..))).count();
    world.disks.iter().map(|disk| count(disk.keys().into_iter().collect())).collect()
}

fn stored_bytes(mount: &Mount, name: &str) -> u64 {
    mount.volume.status().backends.iter().find(|it| it.name == name).unwrap().stored_bytes
}

fn run(seed: u64) -> Tally {
    let pools = [(2, 1, Base, 5), (2, 2, Layered, 6), (4, 2, Layered, 9)];
    let (k, r, kind, backends) = pools[seed as usize % pools.len()];
    let rig = Rig::make(seed, shape(k, r, kind), backends, Sabotage::None, seed & 4 != 0);
    if seed & 1 != 0 {
        rig.world.lock().move_to(ROOMY_FOLDERS);
    }
    let (mut rig, mut mount) = filled(rig, 3);
    let disks = rig.some_disks(1 + r);
    let (dead, name) = (disks[0], format!("b{}", disks[0]));
    fail(&rig, &mount, &[dead]);
    mount.run_for(REBUILD_AFTER.as_millis() as u64 - 5000).unwrap();
    if !one_in(&mut rig.rng, 4) {
        mount.step_limit.set(Some(rig.rng.u32(1..600)));
        if mount.run_for(MINUTE_MILLIS).is_err() {
            rig.count("crashes");
            drop(mount);
            rig.world.lock().cut_power();
            rig.world.lock().clear_faults();
            rig.world.lock().set_presence(dead, Presence::Down);
            mount = rig.mount();
        }
        mount.step_limit.set(None);
    }
    mount.run_for(15 * MINUTE_MILLIS).unwrap();
    assert_eq!((stored_bytes(&mount, &name), mount.volume.status().degraded_stripes), (0, 0));

    // The data now survives as many further losses as it did at first.
    disks.iter().for_each(|disk| rig.world.lock().set_presence(*disk, Presence::Down));
    let reader = rig.open(Access::Read).unwrap();
    rig.assert_current(&reader);
    drop(reader);

    rig.world.lock().clear_faults();
    mount.run_for(15 * MINUTE_MILLIS).unwrap();
    assert_eq!((shard_counts(&rig)[dead], mount.volume.status().health), (0, Health::Healthy));
    store(&mut rig, &mount, "later", 400_000);
    assert!(stored_bytes(&mount, &name) > 0, "a backend that has returned is not used");
    rig.assert_repairable(&mount);
    std::mem::take(&mut rig.world.lock().tally)
}

#[test]
fn a_backend_that_stays_offline_is_rebuilt_on_the_others_and_cleaned_on_its_return() {
    seeds::run("stays_offline", (12, 1000), &["crashes"], run);
}

#[test]
fn nothing_moves_for_a_short_outage_or_one_that_takes_the_quorum() {
    let (rig, mount) = filled(plain(5), 3);
    let before = shard_counts(&rig);
    for (disks, minutes) in [(&[0][..], 8), (&[0], 8), (&[0, 1], 60)] {
        fail(&rig, &mount, disks);
        mount.run_for(minutes * MINUTE_MILLIS).unwrap();
        rig.world.lock().clear_faults();
        mount.run_for(5 * MINUTE_MILLIS).unwrap();
        assert_eq!(shard_counts(&rig), before);
    }
}

#[test]
fn a_rebuild_leaves_room_to_write_and_says_what_did_not_fit() {
    let mut rig = plain(4);
    rig.capacity_bytes = Some(4_000_000);
    let (mut rig, mount) = filled(rig, 13);
    fail(&rig, &mount, &[0]);
    mount.run_for(20 * MINUTE_MILLIS).unwrap();
    let status = mount.volume.status();
    let job = status.jobs.iter().find(|job| job.name == JobName::Rebuild.as_str()).unwrap();
    assert_eq!(job.state, JobState::Failing, "{status:?}");
    assert!(job.last_error.as_ref().unwrap().contains("beyond 90%"), "{job:?}");
    assert!(stored_bytes(&mount, "b0") > 0);
    store(&mut rig, &mount, "still fits", 100_000);
}

#[test]
fn the_reads_and_writes_of_a_rebuild_fall_on_every_backend() {
    let (rig, mount) = filled(Rig::new(0, shape(4, 2, Layered), 12, Sabotage::None), 60);
    let before = shard_counts(&rig);
    fail(&rig, &mount, &[0]);
    rig.world.lock().trace.clear();
    mount.run_for(15 * MINUTE_MILLIS).unwrap();
    let (after, world) = (shard_counts(&rig), rig.world.lock());
    let gains = Vec::from_iter((1..12).map(|disk| after[disk] - before[disk]));
    assert_eq!(gains.iter().sum::<usize>(), before[0]);
    assert!(gains.iter().all(|gain| *gain <= before[0] / 11 * 2 + 1), "{gains:?}");
    let is_read = |call: &str| call.starts_with("get") && call.contains("shards/");
    let reads = |disk| world.trace.iter().filter(|it| it.0 == disk && is_read(&it.1)).count();
    let reads = Vec::from_iter((1..12).map(reads));
    let mean = reads.iter().sum::<usize>() / 11;
    assert!(mean > 0 && reads.iter().all(|it| (mean / 3..mean * 2).contains(it)), "{reads:?}");
}

/// A closed volume whose first backend has just come back, and the old shards that it holds.
fn rebuilt_without_b0() -> (Rig, BTreeSet<Key>) {
    let (mut rig, mount) = filled(plain(4), 2);
    fail(&rig, &mount, &[0]);
    let mut held = BTreeSet::from_iter(rig.world.lock().disks[0].keys());
    held.retain(|key| matches!(key, Key::Shard(..)));
    mount.run_for(15 * MINUTE_MILLIS).unwrap();
    assert_eq!(stored_bytes(&mount, "b0"), 0);
    mount.finish(mount.volume.close()).unwrap();
    drop(mount);
    rig.world.lock().clear_faults();
    rig.options.background = false;
    (rig, held)
}

/// Changes the last byte of these shards in their new places. Only a whole read shows that.
fn corrupt_rebuilt(rig: &Rig, held: &BTreeSet<Key>) {
    for disk in &mut rig.world.lock().disks[1..] {
        for (_, bytes) in disk.objects.iter_mut().filter(|(key, _)| held.contains(key)) {
            let mut changed = bytes.to_vec();
            *changed.last_mut().unwrap() ^= 1;
            *bytes = changed.into();
        }
    }
}

#[test]
fn remove_repairs_the_corrupt_shards_of_which_it_erases_an_old_copy() {
    let (mut rig, held) = rebuilt_without_b0();
    corrupt_rebuilt(&rig, &held);
    let mount = rig.open(Access::Write).unwrap();
    mount.finish(mount.volume.remove("b0")).unwrap();
    rig.backends.remove(0);
    assert_eq!(mount.finish(mount.volume.fsck()).unwrap().problems, [""; 0]);
    rig.assert_current(&mount);
}

#[test]
fn remove_keeps_the_old_copies_of_shards_that_it_cannot_repair() {
    let (mut rig, held) = rebuilt_without_b0();
    corrupt_rebuilt(&rig, &held);
    let mount = rig.open(Access::Write).unwrap();
    rig.world.lock().disks[1..].iter_mut().for_each(|disk| disk.limit_bytes = Some(1));
    let refusal = mount.finish(mount.volume.remove("b0")).unwrap_err().to_string();
    assert!(refusal.contains("damaged in its new place"), "{refusal}");
    assert_eq!(shard_counts(&rig)[0], held.len());
}

#[test]
fn cancel_ends_the_repairs_before_a_removal() {
    let (mut rig, held) = rebuilt_without_b0();
    corrupt_rebuilt(&rig, &held);
    let mount = rig.open(Access::Write).unwrap();
    let _rate = mount.enter(|| mount.volume.limit_rate(JobName::Remove, Some(10_000)));
    let cancel = async {
        tokio::time::sleep(Duration::from_secs(5)).await;
        mount.volume.cancel().await.unwrap();
    };
    let (removed, ()) = mount.finish(async { tokio::join!(mount.volume.remove("b0"), cancel) });
    assert!(removed.is_err());
    let repaired = mount.enter(|| mount.volume.status()).repaired.repaired_shards as usize;
    assert!(repaired < held.len() / 2, "{repaired} of {}", held.len());
    assert_eq!(shard_counts(&rig)[0], held.len());
}

/// Its rebuilt shards are lost, and so are all of another backend's.
#[test]
fn the_old_shards_of_a_backend_that_returns_are_used_if_nothing_else_is_left() {
    for (removes_it, is_read_only) in [(false, false), (true, false), (false, true), (true, true)] {
        let (mut rig, held) = rebuilt_without_b0();
        let is_lost = |key: &Key| match *key {
            Key::Shard(id, shard) => {
                [shard, (shard + 1) % 3].iter().any(|shard| held.contains(&Key::Shard(id, *shard)))
            }
            _ => false,
        };
        for disk in &mut rig.world.lock().disks[1..] {
            disk.objects.retain(|key, _| !is_lost(key));
        }

        rig.world.lock().disks[0].refuses_puts = is_read_only;
        let mount = rig.open(Access::Write).unwrap();
        if removes_it {
            mount.finish(mount.volume.remove("b0")).unwrap();
            assert_eq!(shard_counts(&rig)[0], if is_read_only { held.len() } else { 0 });
        }
        let report = mount.finish(mount.volume.scrub(false)).unwrap();
        assert_eq!((report.lost_files.len(), report.degraded_stripes), (0, 0));
        rig.assert_current(&mount);
    }
}
