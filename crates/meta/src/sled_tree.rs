//! All that knows of sled: a sorted map of bytes in a folder.
//!
//! Only plain inserts and removals are used. sled's batches cost many times the memory, and
//! atomicity comes from the journal. Nor is sled trusted with a crash: its files are reopened only
//! if they are exactly as they were closed.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

/// Rows to a leaf. A scan copies a leaf at a time, and every leaf has an entry in memory.
const FANOUT: usize = 256;
/// A scan tells the cache of the leaves that it loads once in this many rows.
const TOUCH_ROWS: usize = FANOUT / 4;

pub(crate) type Raw = sled::InlineArray;

pub(crate) struct Tree {
    tree: sled::Tree<FANOUT>,
    flusher: Flusher,
}

/// Writes changed leaves out, which lets the cache drop them. It needs no lock on the index.
#[derive(Clone)]
pub struct Flusher(Arc<Mutex<sled::Db<FANOUT>>>);

impl Flusher {
    pub fn flush(&self) -> io::Result<()> {
        self.0.lock().flush().map(drop)
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        // sled flushes as it closes, and aborts the process if that fails. Rather leak it.
        if self.flusher.flush().is_err() {
            std::mem::forget(self.flusher());
        }
    }
}

impl Tree {
    pub(crate) fn open(folder: &Path, cache_bytes: usize) -> io::Result<Self> {
        // We flush, since sled's own flusher aborts the process when the disk is full. `None`
        // will not do: every iterator would then flush as it is dropped.
        let config = sled::Config::new().path(folder).flush_every_ms(Some(usize::MAX));
        // sled counts only the bytes of keys and values, which is about half of what they take.
        let config = config.cache_capacity_bytes(cache_bytes / 2).zstd_compression_level(1);
        let db = config.open::<FANOUT>()?;
        Ok(Self { tree: (*db).clone(), flusher: Flusher(Arc::new(Mutex::new(db))) })
    }

    pub(crate) fn flusher(&self) -> Flusher {
        self.flusher.clone()
    }

    pub(crate) fn get(&self, key: &[u8]) -> io::Result<Option<Raw>> {
        self.tree.get(key)
    }

    /// Returns the old value.
    pub(crate) fn set(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<Option<Raw>> {
        match value {
            Some(value) => self.tree.insert(key, value),
            None => self.tree.remove(key),
        }
    }

    /// Rows from `key` on. It has no upper bound, since sled would walk every leaf beyond one.
    pub(crate) fn from<'a>(
        &'a self,
        key: &[u8],
    ) -> impl Iterator<Item = io::Result<(Raw, Raw)>> + use<'a> {
        let rows = self.tree.range(key..).enumerate();
        rows.map(|(count, row)| if count % TOUCH_ROWS == 0 { self.touch(row) } else { row })
    }

    pub(crate) fn at_or_before(&self, key: &[u8]) -> io::Result<Option<(Raw, Raw)>> {
        self.tree.range(..=key).next_back().map(|row| self.touch(row)).transpose()
    }

    /// The cache does not learn of leaves that a short-lived iterator loads, and would keep them.
    fn touch(&self, row: io::Result<(Raw, Raw)>) -> io::Result<(Raw, Raw)> {
        row.and_then(|row| self.tree.get(&row.0).map(|_| row))
    }
}

/// A checksum of every file under a folder.
pub(crate) fn digest(folder: &Path) -> io::Result<u64> {
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
    let (mut waiting, mut buffer) = (vec![folder.to_owned()], vec![0; 256 << 10]);
    while let Some(path) = waiting.pop() {
        digest.update(path.strip_prefix(folder).unwrap_or(&path).as_os_str().as_encoded_bytes());
        if path.is_dir() {
            let entries = fs::read_dir(&path)?.map(|entry| Ok(entry?.path()));
            let mut children = entries.collect::<io::Result<Vec<_>>>()?;
            children.sort();
            waiting.extend(children);
        } else {
            let mut file = File::open(&path)?;
            while let read @ 1.. = file.read(&mut buffer)? {
                digest.update(&buffer[..read]);
            }
        }
    }
    Ok(digest.finalize())
}
