//! Disks that are read-only or full, and what a process that only reads can tell of the volume.

use std::process::Command;
use std::{env, fs};

use mendfs_volume::{Access, Health, Kind, Location, Options, Status, Volume};

use crate::{Rig, noise, put};

const INSIDE: &str = "MENDFS_TEST_MAY_MOUNT";

/// Runs a test again where it may mount. Returns false in that second run.
fn ran_in_namespace(test: &str) -> bool {
    if env::var_os(INSIDE).is_some() {
        return false;
    }
    let mut unshare = Command::new("unshare");
    unshare.args(["--mount", "--map-root-user"]).arg(env::current_exe().unwrap());
    let output = unshare.args(["--exact", test]).env(INSIDE, "1").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
    true
}

fn mount(rig: &Rig, words: &[&str]) {
    assert!(
        Command::new("mount").args(words).current_dir(rig.path("")).status().unwrap().success()
    );
}

fn make_read_only(rig: &Rig, disks: [&str; 3]) {
    for disk in disks {
        mount(rig, &["--bind", disk, disk]);
        mount(rig, &["-o", "remount,bind,ro", disk]);
    }
}

async fn follow(rig: &Rig, state: &str) -> Volume {
    let mut options: Options = rig.options();
    (options.access, options.state_dir) = (Access::Read, rig.path(state));
    Volume::open(rig.locations(), options).await.unwrap()
}

async fn look(volume: &Volume) -> Status {
    volume.survey().await.unwrap();
    volume.status()
}

#[tokio::test]
async fn read_only_disks_are_noticed_without_a_write() {
    if ran_in_namespace("onlooker::read_only_disks_are_noticed_without_a_write") {
        return;
    }
    let rig = Rig::standard().await;
    let disks = ["b0", "b1", "b2"];
    make_read_only(&rig, disks);
    let volume = follow(&rig, "state").await;
    let status = look(&volume).await;
    assert_eq!(status.health, Health::ReadOnly);
    assert!(status.backends[..3].iter().all(|it| it.reason.as_deref() == Some("read-only")));

    disks.iter().for_each(|disk| mount(&rig, &["-o", "remount,bind,rw", disk]));
    let status = look(&volume).await;
    assert_eq!(status.health, Health::Healthy);
    assert!(status.backends.iter().all(|it| it.written_bytes + it.write_errors == 0));
    volume.close().await.unwrap();
    Command::new("umount").args(disks).current_dir(rig.path("")).status().unwrap();
}

#[tokio::test]
async fn more_than_r_read_only_disks_can_be_replaced() {
    if ran_in_namespace("onlooker::more_than_r_read_only_disks_can_be_replaced") {
        return;
    }
    let rig = Rig::standard().await;
    let volume = rig.open().await;
    put(&volume, "a", &noise(1, 2 << 20)).await;
    volume.close().await.unwrap();
    let disks = ["b0", "b1", "b2"];
    make_read_only(&rig, disks);
    let volume = rig.open().await;
    for disk in disks {
        let new = rig.path(&format!("new-{disk}"));
        fs::create_dir(&new).unwrap();
        volume.replace(Location::directory(disk, new)).await.unwrap();
        volume.rebuild().await.unwrap();
    }
    assert_eq!(look(&volume).await.health, Health::Healthy);
    volume.close().await.unwrap();
    Command::new("umount").args(disks).current_dir(rig.path("")).status().unwrap();
}

#[tokio::test]
async fn a_disk_too_full_for_its_missing_shards_is_named() {
    if ran_in_namespace("onlooker::a_disk_too_full_for_its_missing_shards_is_named") {
        return;
    }
    let rig = Rig { root: tempfile::tempdir().unwrap(), backends: 3 };
    ["b0", "b1", "b2"].iter().for_each(|disk| fs::create_dir(rig.path(disk)).unwrap());
    mount(&rig, &["-t", "tmpfs", "-o", "size=16M", "none", "b0"]);
    let geometry = mendfs_volume::Geometry::new(2, 1, Kind::Base).unwrap();
    Volume::create(&rig.locations(), geometry).await.unwrap();
    let volume = rig.open().await;
    put(&volume, "a", &noise(1, 2 << 20)).await;
    volume.close().await.unwrap();
    fs::remove_dir_all(rig.path("b0/shards")).unwrap();

    let volume = follow(&rig, "state").await;
    assert!(!look(&volume).await.backends[0].too_full_to_mend);
    fs::write(rig.path("b0/other"), vec![1; 16 << 20]).unwrap_err();
    assert!(look(&volume).await.backends[0].too_full_to_mend);
    volume.close().await.unwrap();
    Command::new("umount").arg(rig.path("b0")).status().unwrap();
}

#[tokio::test]
async fn a_writer_with_another_state_directory_is_named() {
    let rig = Rig::standard().await;
    let writer = rig.open().await;
    assert_eq!(writer.status().held_by, None);
    assert_eq!(follow(&rig, "state").await.status().held_by, None);
    let stranger = follow(&rig, "elsewhere").await;
    assert!(stranger.status().held_by.is_some());
    writer.close().await.unwrap();
    assert_eq!(look(&stranger).await.held_by, None);
}
