//! Looking names up and listing them.
//!
//! An entry keeps its cookie for life, so a listing shows every untouched entry exactly once however the directory
//! changes. It stops at the entries added since it began, or renaming each file as it is listed would never end.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileHandle, INodeNo, ReplyDirectory, ReplyDirectoryPlus, ReplyEntry};
use mendfs_volume::{Entry, Error, FileKind, Ino, Result, View};

use crate::adapter::{Adapter, GENERATION};
use crate::convert::{ABSENT, errno, file_attr, file_type};

/// Entries read under one lock.
const BATCH: usize = 64;
/// `.` has cookie 1.
const PARENT_COOKIE: u64 = 2;

impl Adapter {
    pub fn lookup(&self, dir: Ino, name: &[u8], reply: ReplyEntry) {
        match self.volume.view(|view| view.lookup(dir, name).inspect(|attr| view.hold(attr.ino))) {
            Ok(attr) => reply.entry(&self.ttl(), &file_attr(&attr), GENERATION),
            Err(Error::NotFound) => reply.entry(&self.ttl(), &ABSENT, GENERATION),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn readdir(&self, dir: Ino, handle: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let listed = self.list(dir, handle, after, |_, entry| {
            Ok(!reply.add(
                INodeNo(entry.ino.0),
                entry.cookie,
                file_type(entry.kind),
                OsStr::from_bytes(&entry.name),
            ))
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn readdirplus(
        &self,
        dir: Ino,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let ttl = self.ttl();
        let listed = self.list(dir, handle, after, |view, entry| {
            let attr = file_attr(&view.attr(entry.ino)?);
            let added = !reply.add(
                attr.ino,
                entry.cookie,
                OsStr::from_bytes(&entry.name),
                &ttl,
                &attr,
                GENERATION,
            );
            // The kernel counts each entry but the dots as a lookup.
            if added && entry.cookie > PARENT_COOKIE {
                view.hold(entry.ino);
            }
            Ok(added)
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Offers the entries after a cookie to `add` until it declines one.
    fn list(
        &self,
        dir: Ino,
        handle: FileHandle,
        after: u64,
        mut add: impl FnMut(&View, &Entry) -> Result<bool>,
    ) -> Result<()> {
        let end = self.handles.listing_end(
            handle,
            after == 0,
            self.volume.view(|view| view.next_cookie(dir))?,
        );
        let mut cursor = after;
        loop {
            let more = self.volume.view(|view| {
                let batch = if cursor < PARENT_COOKIE {
                    dots(view, dir, cursor)?
                } else {
                    view.entries(dir, cursor, BATCH)?
                };
                for entry in &batch {
                    if entry.cookie > PARENT_COOKIE && entry.cookie >= end || !add(view, entry)? {
                        return Ok(false);
                    }
                    cursor = entry.cookie;
                }
                Ok(!batch.is_empty())
            });
            match more {
                Ok(true) => {}
                // Entries already added have been held, so they must arrive. The error recurs at the next request.
                Err(error) if cursor == after => return Err(error),
                Ok(false) | Err(_) => return Ok(()),
            }
        }
    }
}

fn dots(view: &View, dir: Ino, after: u64) -> Result<Vec<Entry>> {
    let dot = |name: &str, ino, cookie| Entry {
        name: name.into(),
        ino,
        kind: FileKind::Directory,
        cookie,
    };
    let both = [dot(".", dir, 1), dot("..", view.parent(dir)?, PARENT_COOKIE)];
    Ok(both.into_iter().filter(|entry| entry.cookie > after).collect())
}
