//! Listing directories that are large, or changing.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use mendfs_integration::scaled;
use rustix::fs::Dir;

use crate::mounted;

fn fill(dir: &Path, count: usize) {
    fs::create_dir(dir).unwrap();
    for n in 0..count {
        File::create(dir.join(n.to_string())).unwrap();
    }
}

fn names(dir: &Path) -> impl Iterator<Item = String> {
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap())
}

#[test]
fn a_large_directory_lists_each_entry_once() {
    let mut volume = mounted();
    let sizes = scaled([1_000, 10_000], [20_000, 200_000]);
    for count in sizes {
        fill(&volume.path(count.to_string()), count);
    }
    volume.remount();
    for count in sizes {
        let began = Instant::now();
        let mut numbers: Vec<usize> =
            names(&volume.path(count.to_string())).map(|name| name.parse().unwrap()).collect();
        println!("{count} entries: {:?} each", began.elapsed() / count as u32);
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(0..count));
    }
}

#[test]
fn untouched_entries_are_listed_once_while_others_come_and_go() {
    const COUNT: usize = 3000;
    let volume = mounted();
    let dir = volume.path("dir");
    fill(&dir, COUNT);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut seen = BTreeMap::new();
    for (step, name) in names(&dir).enumerate() {
        *seen.entry(name).or_insert(0) += 1;
        // Odd numbers come and go, before and behind the listing's position.
        let odd = dir.join((rng.usize(..COUNT) | 1).to_string());
        if odd.exists() {
            fs::rename(&odd, dir.join(format!("moved{step}")))
        } else {
            fs::write(&odd, "")
        }
        .unwrap();
    }
    assert!((0..COUNT).step_by(2).all(|even| seen.get(&even.to_string()) == Some(&1)));
}

#[test]
fn renaming_or_deleting_each_entry_as_it_is_listed_comes_to_an_end() {
    let volume = mounted();
    let dir = volume.path("dir");
    fill(&dir, 3000);
    let rename = |name: &String| fs::rename(dir.join(name), dir.join(format!("{name}+"))).unwrap();
    assert_eq!(names(&dir).take(6000).inspect(rename).count(), 3000);
    names(&dir).for_each(|name| fs::remove_file(dir.join(name)).unwrap());
    fs::remove_dir(&dir).unwrap();
}

#[test]
fn rewinding_shows_the_directory_as_it_is_now() {
    let volume = mounted();
    fill(&volume.path("dir"), 1);
    let mut dir = Dir::read_from(File::open(volume.path("dir")).unwrap()).unwrap();
    let rest = |dir: &mut Dir| {
        dir.map(|entry| entry.unwrap().file_name().to_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(rest(&mut dir), [".", "..", "0"]);
    fs::rename(volume.path("dir/0"), volume.path("dir/new")).unwrap();
    dir.rewind();
    assert_eq!(rest(&mut dir), [".", "..", "new"]);
}
