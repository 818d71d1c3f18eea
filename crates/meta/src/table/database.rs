//! All that knows of sled: it stores a page in each numbered slot.
//!
//! sled is trusted with little, and what it returns is checked by the caller. Its reverse scans can
//! fail to end on some keys, so it gets only numbers for keys. Nothing is ever removed, so it never
//! merges its nodes, and no crash can leave one that points to a freed node.
//!
//! A page stays in memory until sled has written it. So a full disk loses nothing, and a write
//! never fails: it is tried again at the next flush.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::sled_log::{self, LOG};

/// The folder of sled's own files.
const FILES: &str = "sled";
/// sled keeps thousands of its leaves beyond its budget, and mishandles those over 128 KiB.
/// Pieces of this size keep them small.
const PIECE_BYTES: usize = 512;
/// sled queues its writes without limit, so it gets this much at a time.
const BATCH_BYTES: usize = 1 << 20;
/// With more than this waiting for the disk, the caller must stop making changes.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// sled stops for good if a write fails. So it gets a batch only if the disk has room for what it
/// may make of that, and this much more.
const MIN_FREE_BYTES: u64 = 1 << 20;
const WRITE_AMPLIFICATION: u64 = 4;
/// An open replays all that sled has logged since the open before, and only an open shortens that.
/// So sled is reopened once it has been given this much, or this share of its size if that is more.
const MIN_REOPEN_BYTES: u64 = 1 << 20;
const REOPEN_SHARE: u64 = 128;
/// sled's threads let go of its files a moment after it is dropped.
const RELEASE_TRIES: u32 = 5000;
const RELEASE_PAUSE: Duration = Duration::from_millis(1);

pub(super) struct Database {
    folder: PathBuf,
    cache_bytes: usize,
    inner: Mutex<Inner>,
    /// Why the last write failed. It is apart from `inner`, which is locked during I/O.
    fault: Mutex<Option<String>>,
    is_overflowing: AtomicBool,
    is_kept: AtomicBool,
    is_discarded: AtomicBool,
}

#[derive(Default)]
struct Inner {
    /// `None` if it could not be reopened.
    sled: Option<Sled>,
    /// A write has failed, so sled must be reopened before the next.
    is_stopped: bool,
    queued: BTreeMap<u64, Queued>,
    queued_bytes: usize,
    bytes_since_open: u64,
    are_folders_synced: bool,
}

struct Queued {
    bytes: Vec<u8>,
    /// The pieces that the slot had before. Those that are left over are emptied.
    old_pieces: usize,
}

fn key(slot: u64, piece: usize) -> [u8; 16] {
    (u128::from(slot) << 32 | piece as u128).to_be_bytes()
}

impl Database {
    /// Opens the database in a folder, or makes one there. The folder goes with it, unless it is kept.
    pub(super) fn open(folder: PathBuf, cache_bytes: usize) -> io::Result<Self> {
        let inner = Inner { sled: Some(Sled::open(&folder, cache_bytes)?), ..Inner::default() };
        let (fault, is_overflowing, is_kept, is_discarded) = Default::default();
        let inner = inner.into();
        Ok(Self { folder, cache_bytes, inner, fault, is_overflowing, is_kept, is_discarded })
    }

    /// Copies a database that another process may have open. It fails if that one writes meanwhile.
    pub(super) fn copy(from: &Path, to: &Path) -> io::Result<()> {
        let (from, to) = (from.join(FILES), to.join(FILES));
        let version = || from.join(LOG).metadata().and_then(|log| Ok((log.len(), log.modified()?)));
        let before = version()?;
        fs::create_dir_all(&to)?;
        for entry in fs::read_dir(&from)? {
            let entry = entry?;
            if entry.file_type()?.is_file() {
                fs::copy(entry.path(), to.join(entry.file_name()))?;
            }
        }
        if version()? == before { Ok(()) } else { Err(io::Error::other("it is being written")) }
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn keep(&self) {
        self.is_kept.store(true, Relaxed);
    }

    /// The folder goes with the database, even if it is kept.
    pub(super) fn discard(&self) {
        self.is_discarded.store(true, Relaxed);
    }

    /// What a slot holds, if that is `len` bytes long, and otherwise any bytes.
    pub(super) fn get(&self, slot: u64, len: usize) -> io::Result<Vec<u8>> {
        let inner = &mut *self.inner.lock();
        if let Some(queued) = inner.queued.get(&slot) {
            return Ok(queued.bytes.clone());
        }
        if inner.sled.is_none() {
            self.reopen(inner)?;
        }
        let (db, mut bytes) = (inner.db()?, Vec::new());
        for piece in 0..len.div_ceil(PIECE_BYTES) {
            bytes.extend_from_slice(&caught(|| db.get(key(slot, piece)))?.unwrap_or_default());
        }
        Ok(bytes)
    }

    /// Puts `bytes` in a slot that held `old_len` of them.
    pub(super) fn put(&self, slot: u64, bytes: Vec<u8>, old_len: usize) {
        let inner = &mut *self.inner.lock();
        let old_pieces = match inner.queued.remove(&slot) {
            Some(unwritten) => {
                inner.queued_bytes -= unwritten.bytes.len();
                unwritten.old_pieces
            }
            None => old_len.div_ceil(PIECE_BYTES),
        };
        inner.queued_bytes += bytes.len();
        inner.queued.insert(slot, Queued { bytes, old_pieces });
        if inner.queued_bytes > BATCH_BYTES {
            // A failure is kept as the fault.
            let _ = self.flush_queue(inner);
        }
    }

    /// Writes the pages that a fault has held up.
    pub(super) fn retry(&self) -> io::Result<()> {
        self.fault().map_or(Ok(()), |_| self.flush_queue(&mut self.inner.lock()))
    }

    pub(super) fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    /// Whether too many pages wait in memory for a disk that does not take them.
    pub(super) fn is_overflowing(&self) -> bool {
        self.is_overflowing.load(Relaxed)
    }

    fn flush_queue(&self, inner: &mut Inner) -> io::Result<()> {
        let mut result = self.write_batch(inner);
        while result.is_ok() && !inner.queued.is_empty() {
            result = self.write_batch(inner);
        }
        *self.fault.lock() = result.as_ref().err().map(ToString::to_string);
        self.is_overflowing.store(inner.queued_bytes > MAX_QUEUED_BYTES, Relaxed);
        result
    }

    fn write_batch(&self, inner: &mut Inner) -> io::Result<()> {
        let most = inner.queued_bytes.min(BATCH_BYTES);
        require_room(&self.folder, most as u64 * WRITE_AMPLIFICATION)?;
        if inner.is_stopped || inner.sled.is_none() {
            self.reopen(inner)?;
        }
        let (db, mut count, mut bytes) = (inner.db()?, 0, 0);
        let written = caught(|| {
            for (&slot, queued) in &inner.queued {
                let mut pieces = queued.bytes.chunks(PIECE_BYTES);
                for piece in 0..pieces.len().max(queued.old_pieces) {
                    db.insert(key(slot, piece), pieces.next().unwrap_or_default())?;
                }
                (count, bytes) = (count + 1, bytes + queued.bytes.len());
                if bytes >= most {
                    break;
                }
            }
            // sled frees its buffers of 512 KiB through a list of each thread, which is looked at
            // only when it is full. Any of hundreds of threads may write here, and then stay idle.
            db.flush().inspect(|_| sled::pin().flush())
        });
        inner.is_stopped = written.is_err();
        written?;
        (0..count).for_each(|_| drop(inner.queued.pop_first()));
        inner.queued_bytes -= bytes;
        inner.bytes_since_open += bytes as u64;
        Ok(())
    }

    /// Makes durable all that has been put. Others can use the database while it waits for the disk.
    pub(super) fn sync(&self) -> io::Result<()> {
        let files = self.folder.join(FILES);
        self.flush_queue(&mut self.inner.lock())?;
        let log = File::open(files.join(LOG))?;
        log.sync_data()?;
        let (inner, size) = (&mut *self.inner.lock(), log.metadata()?.len());
        // The open writes a snapshot of sled's page table, which is far smaller than this.
        if inner.bytes_since_open >= MIN_REOPEN_BYTES.max(size / REOPEN_SHARE)
            && require_room(&self.folder, size / 16).is_ok()
        {
            self.reopen(inner)?;
        }
        if !inner.are_folders_synced {
            files.ancestors().take(3).try_for_each(|folder| File::open(folder)?.sync_all())?;
            inner.are_folders_synced = true;
        }
        Ok(())
    }

    fn reopen(&self, inner: &mut Inner) -> io::Result<()> {
        inner.sled = None;
        inner.sled = Some(Sled::open(&self.folder, self.cache_bytes)?);
        (inner.is_stopped, inner.bytes_since_open, inner.are_folders_synced) = (false, 0, false);
        Ok(())
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.inner.get_mut().sled = None;
        if !*self.is_kept.get_mut() || *self.is_discarded.get_mut() {
            // The next open removes whatever is left.
            let _ = fs::remove_dir_all(&self.folder);
        }
    }
}

impl Inner {
    fn db(&self) -> io::Result<&sled::Db> {
        let db = self.sled.as_ref().and_then(|sled| sled.db.as_ref());
        db.ok_or_else(|| io::Error::other("sled is closed"))
    }
}

/// sled, opened through a symbolic link of its own.
///
/// Unless it is temporary, sled syncs as it writes and as it closes, and panics if that fails. If it
/// is temporary it deletes its path at some time after it is dropped, which then takes only the link.
struct Sled {
    /// `None` only while it is opened and dropped.
    db: Option<sled::Db>,
    link: PathBuf,
}

impl Sled {
    fn open(folder: &Path, cache_bytes: usize) -> io::Result<Self> {
        let files = folder.join(FILES);
        fs::create_dir_all(&files)?;
        if files.join(LOG).exists() {
            wait_for_release(&files.join(LOG))?;
            sled_log::prepare(&files)?;
        }
        for entry in fs::read_dir(folder)?.flatten().filter(|entry| entry.file_name() != FILES) {
            // A link that a crash has left does no harm.
            let _ = fs::remove_dir_all(entry.path());
        }
        let link = folder.join(uuid::Uuid::new_v4().simple().to_string());
        std::os::unix::fs::symlink(FILES, &link)?;
        let config = sled::Config::new().path(&link).temporary(true).flush_every_ms(None);
        let mut sled = Self { db: None, link };
        // It splits its cache 256 ways, and panics if a part is empty.
        sled.db = Some(caught(|| config.cache_capacity(cache_bytes.max(256) as u64).open())?);
        Ok(sled)
    }
}

impl Drop for Sled {
    fn drop(&mut self) {
        let _ = catch_unwind(AssertUnwindSafe(|| self.db = None));
        let _ = fs::remove_file(&self.link);
    }
}

/// sled asserts what it should check, so damaged files may make it panic.
fn caught<T>(call: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
    let result = catch_unwind(AssertUnwindSafe(call));
    Ok(result.map_err(|_| io::Error::other("sled has panicked"))??)
}

fn wait_for_release(log: &Path) -> io::Result<()> {
    let file = File::open(log)?;
    for _ in 0..RELEASE_TRIES {
        if file.try_lock().is_ok() {
            return file.unlock();
        }
        std::thread::sleep(RELEASE_PAUSE);
    }
    Err(io::Error::other("sled has not let go of its files"))
}

/// Fails unless the disk under `folder` can take `bytes` and has a little to spare.
pub(crate) fn require_room(folder: &Path, bytes: u64) -> io::Result<()> {
    let disk = rustix::fs::statvfs(folder)?;
    let blocks = if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    // A filesystem with no limit reports no blocks at all.
    if disk.f_blocks > 0 && blocks.saturating_mul(disk.f_frsize) < bytes + MIN_FREE_BYTES {
        return Err(io::Error::new(io::ErrorKind::StorageFull, "its disk is full"));
    }
    Ok(())
}
