//! What one simulated backend holds: a bucket's objects, or a folder's files.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use fastrand::Rng;
use mendfs_format::Key;
use mendfs_format::roll::{Entry, Roll, SECTOR_BYTES};

use crate::memory_disk::MemoryDisk;

/// What kind of backends a run has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Medium {
    #[default]
    Buckets,
    /// Each on a disk of its own.
    Folders { disk_bytes: u64 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Presence {
    #[default]
    Up,
    Down,
    Hung,
    /// An empty place stands where it should be.
    Unmounted,
    /// Down for good, even when the transient faults end.
    Dead,
}

#[derive(Default)]
pub struct Disk {
    pub presence: Presence,
    /// A folder's files. The fields below are a bucket's, and the methods work on either.
    pub folder: Option<MemoryDisk>,
    /// The device under the folder has died, and the kernel still lists it from its caches.
    pub fails_reads: bool,
    pub objects: BTreeMap<Key, Bytes>,
    /// The most that shards and checkpoints may take. The journal has a reserve, as on a folder.
    pub limit_bytes: Option<usize>,
    /// The most that all objects may take.
    pub quota_bytes: Option<usize>,
    /// Objects that are listed, and cannot be read until they are put anew.
    pub unreadable: BTreeMap<Key, Unreadable>,
    /// As under a retention rule.
    pub refuses_deletes: bool,
    /// As with a key that may only read.
    pub refuses_puts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    /// Any read that covers this offset fails.
    Sector(u64),
    Refused,
    /// Even after it is put anew.
    RefusedForGood,
}

/// All that a backend holds, by path.
pub type Backup = BTreeMap<String, Bytes>;

pub fn is_bulk(key: &Key) -> bool {
    matches!(key, Key::Shard(..) | Key::Checkpoint(..))
}

/// The records of a roll, each with its place unless it is damaged.
pub fn records_in(roll: Roll, image: &[u8]) -> impl Iterator<Item = (Key, Option<Entry>)> {
    let entries = roll.scan(image).entries.into_iter().enumerate();
    entries.map(move |(number, entry)| (Key::Record(roll.position(number)), entry))
}

impl Disk {
    pub fn new(medium: Medium) -> Self {
        let folder = match medium {
            Medium::Buckets => None,
            Medium::Folders { disk_bytes } => Some(MemoryDisk::new(disk_bytes)),
        };
        Self { folder, ..Self::default() }
    }

    pub fn label(&self) -> Option<Key> {
        let first = match &self.folder {
            Some(folder) => {
                let head = folder.read_dir("head").unwrap_or_default();
                head.iter().filter_map(|(path, _)| Key::parse(path)).min()
            }
            None => self.objects.keys().next().copied(),
        };
        first.filter(|key| matches!(key, Key::Label(..)))
    }

    pub fn has_label(&self) -> bool {
        self.presence != Presence::Unmounted && self.label().is_some()
    }

    /// With the records that lie in rolls.
    pub fn keys(&self) -> BTreeSet<Key> {
        let mut keys: BTreeSet<Key> = self.objects.keys().copied().collect();
        for (path, bytes) in self.folder.iter().flat_map(MemoryDisk::files) {
            match Roll::parse(&path) {
                Some(roll) => keys.extend(records_in(roll, &bytes).map(|(key, _)| key)),
                None => keys.extend(Key::parse(&path)),
            }
        }
        keys
    }

    /// `None` also for a record that lies only in a roll.
    pub fn get(&self, key: Key) -> Option<Bytes> {
        match &self.folder {
            Some(folder) => Some(folder.file(&key.to_string()).ok()?.lock().bytes.clone()),
            None => self.objects.get(&key).cloned(),
        }
    }

    /// Changes an object's bytes silently: a file keeps its times.
    pub fn overwrite(&mut self, key: Key, bytes: Bytes) {
        match &self.folder {
            Some(folder) => folder.file(&key.to_string()).unwrap().lock().bytes = bytes,
            None => _ = self.objects.insert(key, bytes),
        }
    }

    /// Silently flips a bit or zeroes a sector of a record, in each roll that has it intact.
    pub fn corrupt_in_rolls(&mut self, key: Key, rng: &mut Rng) {
        let folder = self.folder.as_ref().unwrap();
        for (path, image) in folder.files() {
            let Some(roll) = Roll::parse(&path) else { continue };
            let Some((_, Some(entry))) = records_in(roll, &image).find(|(it, _)| *it == key) else {
                continue;
            };
            let (mut image, at) = (image.to_vec(), rng.usize(entry.bytes()));
            match rng.bool() {
                true => image[at] ^= 1 << (at % 8),
                false => image[at - at % SECTOR_BYTES..][..SECTOR_BYTES].fill(0),
            }
            folder.file(&path).unwrap().lock().bytes = image.into();
        }
    }

    pub fn remove(&mut self, key: Key) {
        match &mut self.folder {
            Some(folder) => folder.lose(&key.to_string()),
            None => _ = self.objects.remove(&key),
        }
    }

    pub fn backup(&self) -> Backup {
        match &self.folder {
            Some(folder) => folder.files(),
            None => self.objects.iter().map(|(key, it)| (key.to_string(), it.clone())).collect(),
        }
    }

    pub fn restore(&mut self, backup: Backup) {
        let object = |(path, bytes): (String, Bytes)| (Key::parse(&path).unwrap(), bytes);
        match &mut self.folder {
            Some(folder) => folder.set_files(backup),
            None => self.objects = backup.into_iter().map(object).collect(),
        }
    }

    pub fn bulk_bytes(&self) -> usize {
        self.objects.iter().filter(|(key, _)| is_bulk(key)).map(|(_, bytes)| bytes.len()).sum()
    }

    pub fn object_bytes(&self) -> usize {
        self.objects.values().map(Bytes::len).sum()
    }

    /// Lets something else take all the space but `room_bytes`.
    pub fn fill_up(&mut self, room_bytes: usize) {
        match &mut self.folder {
            Some(it) => it.foreign_bytes += it.free_bytes().saturating_sub(room_bytes as u64),
            None => self.limit_bytes = Some(self.bulk_bytes() + room_bytes),
        }
    }

    /// Undoes [`Disk::fill_up`].
    pub fn make_room(&mut self) {
        self.limit_bytes = None;
        self.folder.iter_mut().for_each(|folder| folder.foreign_bytes = 0);
    }
}
