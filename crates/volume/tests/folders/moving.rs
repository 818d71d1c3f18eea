//! Replacing a backend that can still be read.

use std::fs;

use mendfs_volume::{BackendState, Error, Health, Kind, Location, Volume};

use crate::{Rig, assert_sound, get, noise, put};

const BYTES: usize = 6_000_000;

async fn filled(data: usize, parity: usize) -> Rig {
    let rig = Rig::new(data, parity, Kind::Base, data + parity).await;
    let volume = rig.open().await;
    put(&volume, "a", &noise(1, BYTES)).await;
    volume.close().await.unwrap();
    fs::create_dir(rig.path("new")).unwrap();
    rig
}

fn new_b0(rig: &Rig) -> Location {
    Location::directory("b0", rig.path("new"))
}

/// With b0 replaced, and its shards not yet copied.
async fn reopen(rig: &Rig) -> Volume {
    let mut locations = rig.locations();
    locations[0] = new_b0(rig);
    locations.push(Location::directory("b0.old", rig.path("b0")));
    Volume::open(locations, rig.options()).await.unwrap()
}

async fn replace_and_stop(rig: &Rig) {
    let (volume, mut kept_as) = (rig.open().await, None);
    let record = |name: Option<&str>| {
        kept_as = name.map(str::to_owned);
        Ok(())
    };
    volume.replace_recorded(new_b0(rig), record).await.unwrap();
    assert_eq!(kept_as.as_deref(), Some("b0.old"));
    volume.close().await.unwrap();
}

fn lose_shards(rig: &Rig, names: [&str; 2]) {
    names.iter().for_each(|name| fs::remove_dir_all(rig.path(name).join("shards")).unwrap());
}

#[tokio::test]
async fn a_working_backend_is_copied_while_r_others_are_away() {
    for (data, parity) in [(2, 1), (3, 2), (4, 2)] {
        let rig = filled(data, parity).await;
        (1..=parity).for_each(|i| fs::remove_dir_all(rig.path(&format!("b{i}"))).unwrap());
        let volume = rig.open().await;
        volume.replace(new_b0(&rig)).await.unwrap();
        let totals = volume.rebuild().await.unwrap().totals;
        assert_eq!([totals.read_bytes, totals.repaired_bytes], [rig.stored_bytes("b0/shards"); 2]);
        assert_eq!(volume.take_departed(), ["b0.old"]);
        fs::remove_dir_all(rig.path("b0")).unwrap();
        assert!(get(&volume, "a").await.unwrap() == noise(1, BYTES));
    }
}

#[tokio::test]
async fn the_old_backend_serves_reads_and_repairs_until_the_copy_ends() {
    let rig = filled(4, 2).await;
    replace_and_stop(&rig).await;
    let volume = reopen(&rig).await;
    volume.survey().await.unwrap();
    let status = volume.status();
    assert_eq!((status.health, status.may_fail), (Health::Healthy, 2));
    assert_eq!(status.backends[6].state, BackendState::Draining);
    assert!(matches!(volume.cancel().await, Err(Error::Refused(_))));

    lose_shards(&rig, ["b1", "b2"]);
    assert!(get(&volume, "a").await.unwrap() == noise(1, BYTES));
    assert_eq!(volume.scrub(false).await.unwrap().health, Health::Healthy);
    assert_eq!(rig.stored_bytes("new/shards"), 0);
    volume.rebuild().await.unwrap();
    fs::remove_dir_all(rig.path("b0")).unwrap();
    assert_sound(&volume).await;
}

#[tokio::test]
async fn only_what_the_old_backend_cannot_give_is_rebuilt() {
    let rig = filled(4, 2).await;
    let volume = rig.open().await;
    let shards = rig.shards(&volume, "a").await.concat();
    let rotten = shards.iter().find(|path| path.starts_with(rig.path("b0"))).unwrap();
    let len = rotten.metadata().unwrap().len();
    fs::write(rotten, noise(2, len as usize)).unwrap();
    volume.replace(new_b0(&rig)).await.unwrap();
    let report = volume.rebuild().await.unwrap();
    let extra_bytes = report.totals.read_bytes - report.totals.repaired_bytes;
    assert!((1..=4 * len).contains(&extra_bytes), "{report:?}");
    fs::remove_dir_all(rig.path("b0")).unwrap();
    assert_sound(&volume).await;
}

#[tokio::test]
async fn files_wait_for_an_old_backend_that_has_left_too_early() {
    let rig = filled(4, 2).await;
    replace_and_stop(&rig).await;
    lose_shards(&rig, ["b1", "b2"]);
    fs::rename(rig.path("b0"), rig.path("away")).unwrap();
    let volume = reopen(&rig).await;
    let report = volume.rebuild().await.unwrap();
    assert_eq!((report.lost_files.len(), report.unavailable_files.len()), (0, 1));
    assert_eq!(volume.take_departed(), [""; 0]);

    fs::rename(rig.path("away"), rig.path("b0")).unwrap();
    volume.remove("b0.old").await.unwrap();
    assert_eq!(volume.take_departed(), ["b0.old"]);
    assert_eq!(volume.scrub(false).await.unwrap().health, Health::Healthy);
}

#[tokio::test]
async fn a_replacement_that_is_too_small_is_refused_with_both_sizes() {
    let rig = filled(4, 2).await;
    let refusal = rig.open().await.replace(new_b0(&rig).with_capacity(1 << 20)).await;
    let Err(Error::Refused(why)) = refusal else { panic!("{refusal:?}") };
    assert!(why.contains("holds 1.4 MiB") && why.contains("only 1.0 MiB"), "{why}");
    assert_eq!(rig.stored_bytes("new"), 0);
}
