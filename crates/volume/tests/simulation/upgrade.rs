//! Format 1 volumes, as the released code left them when the storm crashed it.
//!
//! Each file in `format-1/` is a zstd frame of: the checksum of what that code found in the volume,
//! and each disk's keys and bytes. They have records on some backends only, abandoned records,
//! stray claims and rot.

use std::path::{Path, PathBuf};

use mendfs_stripe::format::{Key, Label, checksum};
use mendfs_volume::Access;

use crate::model::Model;
use crate::rig::Rig;
use crate::world::Sabotage;

type Kept = (u64, Vec<Vec<(String, Vec<u8>)>>);

pub fn files() -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/simulation/format-1");
    let mut files: Vec<_> = folder.read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    files.sort();
    files
}

#[test]
fn every_kept_volume_opens_as_it_did_and_is_upgraded_whole() {
    for file in files() {
        println!("{}", file.display());
        let mut rig = load(&file, 0, Sabotage::None);
        let mount = rig.mount();
        assert_barred(&rig);
        rig.assert_mendable(&mount);
    }
}

/// A rig whose disks hold one of the kept volumes, which no writer of format 2 has seen.
pub fn rig(seed: u64, sabotage: Sabotage) -> Rig {
    load(&fastrand::Rng::with_seed(seed).choice(files()).unwrap(), seed, sabotage)
}

pub fn load(file: &Path, seed: u64, sabotage: Sabotage) -> Rig {
    let file = std::fs::read(file).unwrap();
    let (sum, disks): Kept = postcard::from_bytes(&zstd::decode_all(&file[..]).unwrap()).unwrap();

    let label = |(key, bytes): &(String, Vec<u8>)| match Key::parse(key)? {
        Key::Label(volume, backend) => Label::decode(volume, backend, bytes).ok(),
        _ => None,
    };
    let geometry = disks.iter().flatten().find_map(label).unwrap().geometry;
    let mut rig = Rig::new(seed, geometry, disks.len(), sabotage);
    for (disk, objects) in std::iter::zip(&mut rig.world.lock().disks, disks) {
        let parse = |(key, bytes): (String, Vec<u8>)| (Key::parse(&key).unwrap(), bytes.into());
        disk.objects = objects.into_iter().map(parse).collect();
    }

    let reader = rig.open(Access::Read).expect("a format 1 volume does not open");
    let model = reader.finish(Model::observe(&reader.volume)).unwrap();
    assert_eq!(summary(&model), sum, "a format 1 volume is not as the released code found it");
    rig.ledger.lock().push(model);
    rig.acknowledge_all();
    rig.options.force = true;
    rig
}

fn summary(model: &Model) -> u64 {
    let nodes = model.nodes.iter().map(|(ino, node)| {
        let entries: Vec<_> = node.entries.iter().map(|(name, ino)| (name, ino.0)).collect();
        (ino.0, node.mode, entries, &node.xattrs)
    });
    let text = format!("{:?}", nodes.collect::<Vec<_>>());
    let contents = model.contents.values().map(|content| &content[..]);
    checksum(&[text.as_bytes()].into_iter().chain(contents).collect::<Vec<_>>())
}

/// Whether the released code would refuse any k of these disks, once one has a record of format 2.
pub fn assert_barred(rig: &Rig) {
    let world = rig.world.lock();
    let is_upgrade = |key: &Key| matches!(key, Key::Record(at) if !at.epoch.is_format_1());
    if world.keys().iter().any(is_upgrade) {
        let open = world.disks.iter().filter(|disk| !disk.objects.contains_key(&Key::Barrier));
        assert!(open.count() < rig.geometry.data(), "an older release could open an upgrade");
    }
}
