//! `reshape`: from three disks to nine, and back.

use std::fs;

use mendfs_integration::{Running, TestVolume, data, scaled, tool, wait_until};

use crate::{assert_intact, config_text, filled, new_folder, size, slow_down};

/// `None` unless stripes of two geometries may exist.
fn converted_bytes(volume: &TestVolume) -> Option<u64> {
    volume.json(&["status", "--cached"])["reshape"]["converted_bytes"].as_u64()
}

fn start_fsx(volume: &TestVolume, file: &str) -> Running {
    let mut fsx = tool("fsx");
    fsx.args(["-N", scaled("1000", "100000"), "-S", "1", "-P"]).arg(volume.root());
    Running::start(fsx.arg(volume.path(file)))
}

#[test]
fn three_disks_grow_to_nine_under_fsx_and_through_a_kill() {
    let mut volume = filled(TestVolume::builder(2, 1));
    volume.run(&["snapshot", "create", "before"]).success();
    data::write_file(&volume.path("big"), 3, size());
    let mut follower = volume.other_host();
    follower.mount_with(&["--read-only"]);
    let grow = ["reshape", "--data", "6", "--parity", "3", "--code", "layered"];
    volume.run(&grow).exits(2).says("6+3 layered needs 9 backends, and the volume has 3");
    for index in 3..9 {
        let url = new_folder(&mut volume, index);
        volume.run(&["add", &format!("b{index}"), &url]).success();
    }
    follower.edit_config(|_| config_text(&volume));
    // Too slow to end by itself before the kill.
    let config = config_text(&volume);
    volume.set("scrub.rate_limit", "'256KiB'");
    volume.remount();

    let (mut reshape, mut fsx) = (volume.start(&grow), start_fsx(&volume, "early"));
    fsx.wait().success();
    wait_until("some data is converted", || converted_bytes(&volume) > Some(0));
    volume.run(&["status"]).success().says("the weakest stripe is 2+1 base").says("any 1 backend");
    volume.kill();
    reshape.wait().exits(1).says("2+1 base").says("6+3 layered").says("of data to move");

    // As if the kill had come before the config was written.
    volume.edit_config(|_| config);
    slow_down(&volume);
    volume.mount();
    let mut fsx = start_fsx(&volume, "late");
    wait_until("the mount has ended the reshape", || converted_bytes(&volume).is_none());
    fsx.wait().success();
    let late = fs::read(volume.path("late")).unwrap();
    // It was mounted with three backends, and its config still says 2+1.
    data::assert_file(&follower.path("big"), 3, size());
    follower.umount();
    volume.umount();
    assert!(config_text(&volume).contains("data = 6\nparity = 3\nkind = \"layered\""));
    volume.run(&["fsck"]).success();
    assert_eq!(volume.status()["may_fail"], 3);

    for lost in scaled(vec![[0, 4, 8]], vec![[0, 1, 2], [2, 5, 8], [4, 6, 7]]) {
        lost.iter().for_each(|&index| volume.backends[index].take_away());
        let mut host = volume.other_host();
        host.mount_with(&["--read-only"]);
        data::assert_file(&host.path("big"), 3, size());
        data::assert_file(&host.path(".snapshots/before/big"), 1, size());
        data::assert_tree(&host.path("tree"), 2, 50);
        assert!(fs::read(host.path("late")).unwrap() == late);
        host.umount();
        lost.iter().for_each(|&index| volume.backends[index].bring_back());
    }
}

#[test]
fn a_cancelled_reshape_goes_back_and_a_finished_one_frees_backends() {
    let mut volume = filled(TestVolume::builder(4, 2).setting("write_quorum = 6"));
    let config = config_text(&volume);
    volume.set("scrub.rate_limit", "'256KiB'");
    volume.remount();
    let shrink = ["reshape", "--data", "2", "--parity", "1"];
    let mut reshape = volume.start(&shrink);
    wait_until("some data is converted", || converted_bytes(&volume) > Some(0));
    volume.run(&["cancel"]).success().says("New data is stored as 4+2 base again");
    reshape.wait().exits(1).says("it was cancelled");
    assert!(config_text(&volume).contains("data = 4\nparity = 2"));
    volume.run(&["status"]).success().says("any 1 backend").says("To convert them back");
    volume.umount();

    volume.edit_config(|_| config);
    let done = volume.json(&shrink);
    assert_eq!((&done["data"], &done["may_fail"]), (&2.into(), &1.into()));
    assert!(config_text(&volume).contains("write_quorum = 3"));
    assert_eq!(volume.run(&shrink).success().says("2+1 base already").stderr, "");
    for name in ["b3", "b4", "b5"] {
        volume.run(&["remove", name]).success();
    }
    volume.backends[0].take_away();
    volume.mount();
    assert_intact(&volume);
}
