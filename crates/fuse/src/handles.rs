//! Open files and directories.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fuser::{FileHandle, OpenAccMode};
use mendfs_volume::{Ino, ReadAhead};
use parking_lot::Mutex;

pub(crate) struct OpenFile {
    pub ino: Ino,
    pub ahead: ReadAhead,
    /// Its writes go round the page cache.
    pub direct: bool,
    pub shared: Arc<Shared>,
}

/// What all the open files of one inode share. The flags stay set until the last of them is closed.
#[derive(Default)]
pub(crate) struct Shared {
    readable: AtomicBool,
    mappable: AtomicBool,
    /// The offset and bytes of a direct write whose pages are being dropped from the cache.
    /// Writeback holds the lock until it is done, so that it cannot overtake such a write.
    pub passing: tokio::sync::Mutex<Option<(u64, Vec<u8>)>>,
}

impl Shared {
    /// Whether someone may be filling the page cache.
    pub fn has_readers(&self) -> bool {
        self.readable.load(Ordering::SeqCst)
    }

    /// Whether the kernel may hold dirty pages, which only a shared mapping makes.
    pub fn may_be_dirty(&self) -> bool {
        self.mappable.load(Ordering::SeqCst)
    }
}

#[derive(Default)]
pub(crate) struct Handles(Mutex<Table>);

#[derive(Default)]
struct Table {
    last: u64,
    files: HashMap<u64, Arc<OpenFile>>,
    /// With the number of open files.
    inodes: HashMap<Ino, (usize, Arc<Shared>)>,
    /// The cookie at which each listing ends.
    listings: HashMap<u64, u64>,
}

impl Table {
    fn next(&mut self) -> u64 {
        self.last += 1;
        self.last
    }
}

impl Handles {
    /// Returns the handle, and whether it is direct: it is if allowed, and if nobody who has the file open can read it.
    pub fn open(&self, ino: Ino, access: OpenAccMode, allow_direct: bool) -> (FileHandle, bool) {
        let mut table = self.0.lock();
        let (count, shared) = table.inodes.entry(ino).or_default();
        *count += 1;
        shared.readable.fetch_or(access != OpenAccMode::O_WRONLY, Ordering::SeqCst);
        shared.mappable.fetch_or(access == OpenAccMode::O_RDWR, Ordering::SeqCst);
        let direct = allow_direct && !shared.has_readers();
        let file = OpenFile { ino, ahead: ReadAhead::default(), direct, shared: shared.clone() };
        let handle = table.next();
        table.files.insert(handle, Arc::new(file));
        (FileHandle(handle), direct)
    }

    pub fn file(&self, handle: FileHandle) -> Option<Arc<OpenFile>> {
        self.0.lock().files.get(&handle.0).cloned()
    }

    pub fn close(&self, handle: FileHandle) {
        let mut table = self.0.lock();
        let Some(file) = table.files.remove(&handle.0) else { return };
        match table.inodes.get_mut(&file.ino) {
            Some((count @ 2.., _)) => *count -= 1,
            _ => drop(table.inodes.remove(&file.ino)),
        }
    }

    pub fn open_directory(&self) -> FileHandle {
        FileHandle(self.0.lock().next())
    }

    /// Where a listing ends: at the directory's end when it began, or began again.
    pub fn listing_end(&self, handle: FileHandle, rewound: bool, end_now: u64) -> u64 {
        let mut table = self.0.lock();
        let end = table.listings.entry(handle.0).or_insert(end_now);
        if rewound {
            *end = end_now;
        }
        *end
    }

    pub fn close_directory(&self, handle: FileHandle) {
        self.0.lock().listings.remove(&handle.0);
    }
}
