//! Putting a record on a folder with one synced write, where a new file takes six.
//!
//! - Only the process that made a roll adds to it, and only while the file is as it left it.
//! - Whatever goes wrong ends the roll, and the record is put as an object of its own.
//! - A roll is begun only after a streak of records, so a quiet volume has none.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use object_store::path::Path;
use parking_lot::Mutex;

use super::{Rolls, Scan};
use crate::backend::directory::Directory;
use crate::backend::disk::Disk;
use crate::backend::location::Head;
use crate::buffer::Buffer;
use crate::format::roll::{BLANK, Contents, MOST_PAGES, PAGE_BYTES, Roll, pages_for};
use crate::format::{Area, Key};
use crate::{Position, ambient};

/// So many small records in a row are objects of their own.
pub(super) const STREAK: usize = 8;
/// Blank pages for a larger record would cost more to write than they save.
const SMALL_PAGES: usize = 16;
const FIRST_ROLL_PAGES: usize = 64;
/// The last of a disk is not spent on blank pages.
const LEAST_FREE_BYTES: u64 = 8 << 20;

pub(super) struct Appender {
    directory: Directory,
    /// The greatest record that has been put, or tried.
    newest: Mutex<Option<Position>>,
    /// Held during an append.
    tail: tokio::sync::Mutex<Tail>,
    must_end: AtomicBool,
}

#[derive(Default)]
struct Tail {
    streak: usize,
    /// It ends with the newest record.
    open: Option<Scan>,
}

impl Appender {
    pub(super) fn new(directory: Directory) -> Self {
        let (newest, tail, must_end) = Default::default();
        Self { directory, newest, tail, must_end }
    }

    pub(super) fn has_yet_to_put(&self, record: Position) -> bool {
        self.newest.lock().is_some_and(|newest| newest.epoch == record.epoch && newest < record)
    }

    /// Adds no more to the open roll, if `is_doomed` holds of it.
    pub(super) async fn let_go(&self, is_doomed: impl Fn(&Scan) -> bool) {
        let mut tail = self.tail.lock().await;
        if tail.open.as_ref().is_some_and(is_doomed) {
            *tail = Tail::default();
        }
    }

    async fn add(&self, mut scan: Scan, record: &[u8], label: Path) -> Option<(Scan, Head)> {
        let key = Key::Record(scan.positions().end).path();
        let mut pages = Buffer::new(pages_for(record.len()) * PAGE_BYTES);
        let offset = scan.roll.write(&mut scan.contents, record, &mut pages).bytes().start as u64;
        self.write_and_look(move |disk| {
            Ok(Scan { meta: disk.fill_in(&scan.meta, offset, &pages, &label, &key)?, ..scan })
        })
        .await
    }

    async fn begin(&self, roll: Roll, record: &[u8], label: Path) -> Option<(Scan, Head)> {
        if self.directory.space().is_some_and(|space| space.free_bytes < LEAST_FREE_BYTES) {
            return None;
        }
        let (mut image, mut contents) = (Buffer::new(roll.bytes()), Contents::default());
        image.fill(BLANK);
        roll.write(&mut contents, record, &mut image);
        let (path, key) = (Path::from(roll.to_string()), Key::Record(roll.position(0)).path());
        self.write_and_look(move |disk| {
            let meta = disk.put_to_fill(path, &image, &label, &key)?;
            Ok(Scan { roll, meta, contents, is_own: true, is_sure: true })
        })
        .await
    }

    /// The fence lists `head/` after each record. In the same call, that wakes no further thread.
    async fn write_and_look(
        &self,
        write: impl FnOnce(&Disk) -> io::Result<Scan> + Send + 'static,
    ) -> Option<(Scan, Head)> {
        let both = self.directory.run(|disk| {
            let scan = write(disk)?;
            let (files, _) = disk.list(&Area::Head.path(), None)?;
            Ok((scan, Head::of(files.iter().filter_map(|file| Key::parse(file.location.as_ref())))))
        });
        both.await.ok()
    }
}

impl Rolls {
    /// Returns what `head/` held once the record was durable. With `None` the caller must put it.
    pub(in crate::backend) async fn append(
        &self,
        at: Position,
        record: &[u8],
        label: Path,
    ) -> Option<Head> {
        let appender = self.appender.as_ref()?;
        let mut held = appender.tail.lock().await;
        let newest = *appender.newest.lock();
        // A repair, or a record that is sent again.
        if Some(at) <= newest {
            return None;
        }
        *appender.newest.lock() = Some(at);
        // Taken, so that a call which is dropped or fails leaves no roll open.
        let mut tail = std::mem::take(&mut *held);
        let follows = newest.is_some_and(|it| it.epoch == at.epoch && it.seq + 1 == at.seq);
        if appender.must_end.swap(false, Ordering::Relaxed) || !follows {
            tail = Tail::default();
        }
        let pages = pages_for(record.len());
        let (scan, head) = match tail.open {
            Some(open) if open.contents.next_page + pages <= open.roll.pages() => {
                appender.add(open, record, label).await
            }
            _ if pages > SMALL_PAGES => None,
            None if tail.streak < STREAK => {
                held.streak = tail.streak + 1;
                None
            }
            full => {
                let pages = full.map_or(FIRST_ROLL_PAGES, |_| MOST_PAGES);
                appender.begin(Roll::new(at, pages, ambient::random())?, record, label).await
            }
        }?;
        self.remember(scan.clone());
        held.open = Some(scan);
        Some(head)
    }

    /// Makes the next record an object of its own.
    pub(in crate::backend) fn end(&self) {
        self.appender.iter().for_each(|it| it.must_end.store(true, Ordering::Relaxed));
    }
}
