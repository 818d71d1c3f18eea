//! Snapshots take space, and are kept as safe as live files.

use std::fs;
use std::io::ErrorKind;

use mendfs_integration::TestVolume;
use mendfs_integration::data::{self, MIB};

use crate::{mounted, take};

#[test]
fn a_full_pool_names_its_snapshots_and_deleting_one_makes_room() {
    let mut volume = TestVolume::builder(2, 1).setting("shard_size = \"1MiB\"").configure();
    volume.edit_config(|text| text.replace("[[backend]]", "[[backend]]\ncapacity = \"32MiB\""));
    volume.run(&["init"]).success();
    volume.mount();
    data::write_file(&volume.path("old"), 1, 20 * MIB);
    take(&volume, "hoard");
    fs::remove_file(volume.path("old")).unwrap();
    let refused = data::try_write_file(&volume.path("new"), 2, 64 * MIB).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::StorageFull);

    volume.run(&["status"]).says("holding 20.00 MiB").says("hoard").says("snapshot list");
    assert_eq!(volume.json(&["snapshot", "list"])["snapshots"][0]["exclusive_bytes"], 20 * MIB);
    volume.run(&["snapshot", "delete", "hoard"]).success();
    data::write_file(&volume.path("more"), 3, 12 * MIB);
}

#[test]
fn a_snapshot_is_rebuilt_moved_and_back_after_the_loss_of_the_host() {
    let mut volume = mounted();
    data::write_file(&volume.path("file"), 1, 9 * MIB);
    take(&volume, "s");
    fs::remove_file(volume.path("file")).unwrap();
    volume.run(&["gc"]).success();
    fs::remove_dir_all(volume.backend("b0").folder().join("shards")).unwrap();
    assert_eq!(volume.json(&["scrub"])["health"], "healthy");
    let extra = volume.root().join("extra");
    volume.run(&["add", "extra", extra.to_str().unwrap()]).success();
    volume.run(&["remove", "b1"]).success();

    volume.kill();
    fs::remove_dir_all(volume.backend("b2").folder()).unwrap();
    let mut other = volume.other_host();
    other.mount_with(&["--read-only"]);
    data::assert_file(&other.path(".snapshots/s/file"), 1, 9 * MIB);
}
