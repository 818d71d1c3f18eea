//! All that knows of sled: a sorted map of bytes in a folder.
//!
//! Only plain inserts and removals are used, since atomicity comes from the journal. Nor is sled
//! trusted with a crash: its files are reopened only if they are exactly as they were closed.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Where sled's files lie while they are closed.
const CLOSED: &str = "closed";
/// sled queues its writes without limit, so we wait for them after this many bytes.
const MOST_QUEUED_BYTES: usize = 4 << 20;
/// sled's threads let go of its files a moment after it is dropped.
const RELEASE_TRIES: u32 = 200;
const RELEASE_PAUSE: Duration = Duration::from_millis(5);

pub(super) struct Store {
    db: sled::Db,
    path: PathBuf,
    queued_bytes: usize,
}

impl Store {
    pub(super) fn open(folder: &Path, cache_bytes: usize) -> io::Result<Self> {
        // A temporary database never syncs, and so cannot panic on a sync that fails. It deletes
        // its path at some time after it is dropped, so no path is used twice.
        let path = folder.join(uuid::Uuid::new_v4().simple().to_string());
        if folder.join(CLOSED).exists() {
            fs::rename(folder.join(CLOSED), &path)?;
        }
        let config = sled::Config::new().path(&path).temporary(true).flush_every_ms(None);
        // sled splits its cache 256 ways, and panics if a part is empty.
        let db = config.cache_capacity(cache_bytes.max(256) as u64).open()?;
        Ok(Self { db, path, queued_bytes: 0 })
    }

    /// Leaves the files for the next [`Store::open`] of the same folder.
    pub(super) fn close(self) -> io::Result<()> {
        self.db.flush()?;
        let closed = self.path.with_file_name(CLOSED);
        fs::rename(&self.path, &closed)?;
        drop(self);
        let file = File::open(closed.join("db"))?;
        for _ in 0..RELEASE_TRIES {
            if file.try_lock().is_ok() {
                return file.unlock();
            }
            std::thread::sleep(RELEASE_PAUSE);
        }
        Err(io::Error::other("sled has not let go of its files"))
    }

    /// The last key within the bound, and its value.
    pub(super) fn last(&self, end: Bound<&[u8]>) -> io::Result<Option<(Vec<u8>, sled::IVec)>> {
        let found = self.db.range::<&[u8], _>((Bound::Unbounded, end)).next_back().transpose()?;
        Ok(found.map(|(key, value)| (key.to_vec(), value)))
    }

    pub(super) fn put(&mut self, key: &[u8], value: Vec<u8>) -> io::Result<()> {
        self.queued_bytes += value.len();
        self.db.insert(key, value)?;
        if self.queued_bytes > MOST_QUEUED_BYTES {
            self.queued_bytes = 0;
            self.db.flush()?;
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, key: &[u8]) -> io::Result<()> {
        Ok(self.db.remove(key).map(drop)?)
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
