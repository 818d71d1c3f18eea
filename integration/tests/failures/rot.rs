//! Stored bytes that change or vanish.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use mendfs_integration::data::{self, MIB};
use mendfs_integration::{Shard, TestVolume, wait_until};
use rustix::io::Errno;
use serde_json::json;

use crate::{LARGE_BYTES, assert_clean, assert_errno, assert_filled, fill, filled};

#[derive(Clone, Copy, Debug)]
enum Damage {
    Flip,
    Truncate,
    /// A sound object, of the same kind, under the wrong key.
    Impostor,
}

const DAMAGES: [Damage; 3] = [Damage::Flip, Damage::Truncate, Damage::Impostor];

/// A spoiled file, and what it held.
struct Wound(PathBuf, Vec<u8>);

impl Wound {
    fn inflict(path: PathBuf, damage: Damage, impostor: &Path) -> Self {
        let original = fs::read(&path).unwrap();
        let middle = original.len() as u64 / 2;
        match damage {
            Damage::Flip => data::flip_byte(&path, middle),
            Damage::Truncate => {
                File::options().write(true).open(&path).unwrap().set_len(middle).unwrap()
            }
            Damage::Impostor => drop(fs::copy(impostor, &path).unwrap()),
        }
        let wound = Self(path, original);
        assert!(!wound.is_mended());
        wound
    }

    fn is_mended(&self) -> bool {
        fs::read(&self.0).is_ok_and(|bytes| bytes == self.1)
    }
}

fn wound_shard(volume: &TestVolume, stripe: &[Shard], index: usize, damage: Damage) -> Wound {
    let neighbour = volume.shard_path(&stripe[(index + 2) % stripe.len()]);
    Wound::inflict(volume.shard_path(&stripe[index]), damage, &neighbour)
}

#[test]
fn a_rotten_data_shard_is_read_round_and_mended_with_no_command() {
    let mut volume = filled();
    let stripe = volume.stripes("large").remove(0);
    for (index, damage) in DAMAGES.into_iter().enumerate() {
        let wound = wound_shard(&volume, &stripe, index, damage);
        volume.mount();
        assert_filled(&volume);
        wait_until(&format!("{damage:?} is mended"), || wound.is_mended());
        volume.umount();
    }
    assert_clean(&volume);
}

#[test]
fn rotten_parity_is_named_by_fsck_and_mended_by_a_deep_scrub() {
    let volume = filled();
    let stripe = volume.stripes("large").remove(0);
    for (turn, damage) in DAMAGES.into_iter().enumerate() {
        let wound = wound_shard(&volume, &stripe, 4 + turn % 2, damage);
        volume.run(&["fsck"]).exits(3).says("large");
        assert!(!wound.is_mended(), "fsck changes nothing");
        assert_eq!(
            volume.run(&["scrub", "--deep", "--json"]).success().json()["repaired_shards"],
            1
        );
        assert!(wound.is_mended(), "{damage:?}");
    }
    assert_clean(&volume);
}

#[test]
fn a_rotten_helper_never_leads_to_a_wrong_shard() {
    let volume = filled();
    let stripe = volume.stripes("large").remove(0);
    for (lost, helper) in [(0, 1), (3, 5), (4, 2)] {
        let path = volume.shard_path(&stripe[lost]);
        let missing = Wound(path.clone(), fs::read(&path).unwrap());
        fs::remove_file(path).unwrap();
        // In every symbol, so that no repair plan can miss it.
        let rotten = wound_shard(&volume, &stripe, helper, Damage::Flip);
        for eighth in [1, 3, 5, 7] {
            data::flip_byte(&rotten.0, rotten.1.len() as u64 * eighth / 8);
        }
        volume.run(&["scrub"]).success();
        assert!(missing.is_mended() && rotten.is_mended(), "shard {lost}, helper {helper}");
    }
}

#[test]
fn rotten_journal_records_and_checkpoints_are_read_round_and_mended() {
    for damage in DAMAGES {
        let mut volume = filled();
        // It leaves a checkpoint.
        volume.run(&["gc"]).success();
        volume.mount();
        for seed in 0..3 {
            data::write_file(&volume.path(format!("late{seed}")), seed, 1000);
        }
        volume.kill();

        // Only one copy of each is left sound, on another backend from one to the next.
        let mut wounds = Vec::new();
        let label = volume.backends[0].folder().join(&volume.backends[0].keys("head/")[0]);
        for prefix in ["journal/", "checkpoints/"] {
            let keys = volume.backends[0].keys(prefix);
            assert!(!keys.is_empty(), "nothing under {prefix}");
            let sound = |turn: usize| volume.backends[turn % 6].folder().join(&keys[turn]);
            for (turn, key) in keys.iter().enumerate() {
                let impostor =
                    if keys.len() > 1 { sound((turn + 1) % keys.len()) } else { label.clone() };
                let copies = volume.backends.iter().map(|backend| backend.folder().join(key));
                let spoiled = copies.filter(|copy| *copy != sound(turn));
                wounds.extend(spoiled.map(|copy| Wound::inflict(copy, damage, &impostor)));
            }
        }

        let mut reader = volume.other_host();
        reader.mount_with(&["--read-only"]);
        assert_filled(&reader);
        (0..3).for_each(|seed| data::assert_file(&reader.path(format!("late{seed}")), seed, 1000));
        reader.umount();
        reader.run(&["fsck"]).exits(3).says("journal");

        volume.run(&["scrub", "--deep"]).success();
        assert_clean(&volume);
        let mut live = wounds.iter().filter(|wound| wound.0.exists());
        assert!(live.all(Wound::is_mended), "{damage:?}");
    }
}

#[test]
fn a_rotten_label_is_mended() {
    let mut volume = filled();
    let label = |volume: &TestVolume, index: usize| {
        let keys = volume.backends[index].keys("head/");
        volume.backends[index]
            .folder()
            .join(keys.iter().find(|key| key.ends_with(".label")).unwrap())
    };
    for (index, damage) in DAMAGES.into_iter().enumerate() {
        let wound = Wound::inflict(label(&volume, index), damage, &label(&volume, 5));
        volume.mount();
        assert_filled(&volume);
        volume.run(&["scrub", "--deep"]).success();
        assert!(wound.is_mended(), "{damage:?}");
        volume.umount();
    }
    assert_clean(&volume);
}

#[test]
fn a_stripe_beyond_repair_takes_only_its_own_files() {
    let mut volume = TestVolume::folders(4, 2);
    let doomed = "doomed \x1b[2J\nfile";
    volume.mount();
    data::write_file(&volume.path(doomed), 3, LARGE_BYTES);
    volume.remount();
    fill(&volume);
    volume.umount();
    for shard in &volume.stripes(doomed)[0][1..4] {
        fs::remove_file(volume.shard_path(shard)).unwrap();
    }
    let mendable = volume.shard_path(&volume.stripes("large")[0][0]);
    fs::remove_file(&mendable).unwrap();

    for verb in ["status", "fsck", "scrub"] {
        let lost = volume.run(&[verb, "--json"]).exits(4).json()["lost_files"].clone();
        assert_eq!(lost, json!([format!("/{doomed}")]), "{verb}");
        let shown = volume.run(&[verb]).exits(4).says(r"doomed \u{1b}[2J\nfile");
        assert!(!shown.text().contains('\x1b'));
    }
    assert!(mendable.exists());

    volume.mount();
    assert_errno(data::check_file(&volume.path(doomed), 3, LARGE_BYTES), Errno::IO);
    assert_filled(&volume);
    assert_eq!(volume.health(), "data-lost");
    fs::remove_file(volume.path(doomed)).unwrap();
    data::write_file(&volume.path("after"), 4, MIB);
    volume.run(&["gc"]).success();
    volume.run(&["status"]).success();
    assert_clean(&volume);
    volume.signal(mendfs_integration::Signal::TERM);
    assert!(!volume.wait().success().text().contains('\x1b'), "the log spells it out too");
}
