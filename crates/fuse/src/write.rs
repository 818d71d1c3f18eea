//! Writes.
//!
//! A file that is open only for writing is written directly, round the page cache: that saves a copy of every byte and
//! a round trip for every file. The kernel drops the cached pages of a direct write before it sends it, which is
//! enough until somebody opens the file for reading and can bring them back in between. From then on they are dropped
//! again after each write, before the writer is answered.

use std::sync::Arc;

use fuser::{OpenFlags, ReplyWrite, WriteFlags};
use futures::FutureExt;
use mendfs_volume::{Error, Result};
use rustix::fs::OFlags;

use crate::adapter::Adapter;
use crate::convert::inode_errno;
use crate::handles::OpenFile;
use crate::privileges::{Caller, Forfeit};

pub(crate) struct Write {
    file: Arc<OpenFile>,
    offset: u64,
    forfeit: Forfeit,
    /// Of mapped pages.
    writeback: bool,
    /// The kernel follows only cached writes with an fsync of its own.
    sync: bool,
}

impl Write {
    pub fn new(
        file: Arc<OpenFile>,
        offset: u64,
        caller: Caller,
        how: WriteFlags,
        flags: OpenFlags,
    ) -> Self {
        let set_id = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        Self {
            offset,
            forfeit: Forfeit { caller, set_id, capabilities: file.direct },
            writeback: how.contains(WriteFlags::FUSE_WRITE_CACHE),
            sync: file.direct
                && OFlags::from_bits_retain(flags.0 as u32)
                    .intersects(OFlags::DSYNC | OFlags::SYNC),
            file,
        }
    }

    fn races_with_cache(&self) -> bool {
        self.file.direct && self.file.shared.has_readers()
    }
}

impl Adapter {
    pub fn write(self: &Arc<Self>, write: Write, data: &[u8], reply: ReplyWrite) {
        let len = data.len() as u32;
        if let Some(result) = self.write_at_once(&write, data) {
            return answer(reply, result.map(|()| len));
        }
        let parked = self.parking.park(data);
        self.run(|this| async move {
            let result = match this.parking.fetch(parked).await {
                Ok(mut data) => this.write_patiently(&write, &mut data.bytes).await,
                Err(error) => {
                    Err(Error::Failed(format!("a waiting write could not be read back: {error}")))
                }
            };
            answer(reply, result.map(|()| len));
        });
    }

    /// The usual case, straight from the kernel's buffer. After `None` it is safe to start the write again.
    fn write_at_once(&self, write: &Write, data: &[u8]) -> Option<Result<()>> {
        if write.writeback
            || write.sync
            || write.races_with_cache()
            || self.forfeits(write).unwrap_or(true)
        {
            return None;
        }
        let result =
            self.enter(|| self.volume.write(write.file.ino, write.offset, data).now_or_never())?;
        // A reader may have come meanwhile.
        (!write.races_with_cache()).then_some(result)
    }

    async fn write_patiently(self: &Arc<Self>, write: &Write, data: &mut [u8]) -> Result<()> {
        let (ino, shared) = (write.file.ino, &write.file.shared);
        if self.forfeits(write)? {
            self.volume.change(|tx| write.forfeit.apply(tx, ino)).await?;
            self.expire_attributes(ino);
        }
        if write.writeback {
            // Dropping a dirty page writes it back, and it may be older than the direct write that is passing it.
            let passing = shared.passing.lock().await;
            if let Some((offset, newer)) = &*passing {
                overlay(data, write.offset, newer, *offset);
            }
            return self.volume.write(ino, write.offset, data).await;
        }
        if !write.races_with_cache() {
            self.volume.write(ino, write.offset, data).await?;
        }
        if write.races_with_cache() {
            // The kernel sends one direct write to an inode at a time.
            *shared.passing.lock().await = Some((write.offset, data.to_vec()));
            let result = self.volume.write(ino, write.offset, data).await;
            let end = write.offset.saturating_add(data.len() as u64);
            self.expire_pages(ino, write.offset..end).await;
            *shared.passing.lock().await = None;
            result?;
        }
        if write.sync { self.volume.sync().await } else { Ok(()) }
    }

    fn forfeits(&self, write: &Write) -> Result<bool> {
        self.volume.view(|view| write.forfeit.applies(view, write.file.ino))
    }
}

pub(crate) fn answer(reply: ReplyWrite, result: Result<u32>) {
    match result {
        Ok(len) => reply.written(len),
        Err(error) => reply.error(inode_errno(error)),
    }
}

/// Copies `top` over `base` where their places in the file overlap.
fn overlay(base: &mut [u8], base_offset: u64, top: &[u8], top_offset: u64) {
    let start = base_offset.max(top_offset);
    let base = base.iter_mut().skip((start - base_offset) as usize);
    base.zip(top.iter().skip((start - top_offset) as usize)).for_each(|(old, new)| *old = *new);
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_overlay_touches_only_the_overlap() {
        for (offset, expected) in
            [(0, b"...."), (9, b"b..."), (11, b".ab."), (13, b"...a"), (14, b"....")]
        {
            let mut base = *b"....";
            super::overlay(&mut base, 10, b"ab", offset);
            assert_eq!(&base, expected);
        }
    }
}
