//! Changing a file's contents. Nothing is ever read, modified and written back: new bytes go to
//! the end of the log, and only the extent map changes.
//!
//! Long operations go in steps, each of which leaves a valid file, so the lock is never held long.

use mendfs_meta::rows::Ino;

use crate::fs::{MOST_FILE_BYTES, STEP_EXTENTS, end_of};
use crate::log::Need;
use crate::{Error, Result, Volume};

const STEP_BYTES: usize = 1 << 20;

impl Volume {
    /// Each MiB is one atomic step. A step waits, if at all, before it changes anything, so a
    /// write of up to 1 MiB may be polled once and then dropped.
    pub async fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        end_of(offset, data.len() as u64)?;
        self.core.upkeep.note_foreground();
        for (offset, data) in
            std::iter::zip((offset..).step_by(STEP_BYTES), data.chunks(STEP_BYTES))
        {
            let step = self.core.edit(Need::Data(data.len()), |state| {
                let mut inode = state.tx.file(ino)?;
                let end = offset + data.len() as u64;
                let extents = self.core.append(state, data)?;
                state.tx.unmap(ino, &mut inode, offset..end, usize::MAX)?;
                let mut at = offset;
                for extent in extents {
                    state.tx.map(ino, at, extent)?;
                    at += u64::from(extent.len);
                }
                inode.stored_bytes = inode.stored_bytes.saturating_add(data.len() as u64);
                inode.size = inode.size.max(end);
                state.tx.save_modified(ino, &mut inode)
            });
            step.await?;
        }
        Ok(())
    }

    pub async fn truncate(&self, ino: Ino, size: u64) -> Result<()> {
        end_of(size, 0)?;
        let step = |tx: &mut crate::Tx| {
            let mut inode = tx.file(ino)?;
            let done = tx.shrink(ino, &mut inode, size)?;
            tx.save_modified(ino, &mut inode).map(|()| done)
        };
        while !self.change(step).await? {
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Makes a range read as zeros and take no space. The size stays.
    pub async fn punch_hole(&self, ino: Ino, mut offset: u64, len: u64) -> Result<()> {
        let end = offset.saturating_add(len).min(MOST_FILE_BYTES);
        while offset < end {
            let step = self.change(|tx| {
                let mut inode = tx.file(ino)?;
                let reached = tx.unmap(ino, &mut inode, offset..end, STEP_EXTENTS)?;
                tx.save_modified(ino, &mut inode).map(|()| reached)
            });
            offset = step.await?;
            if offset < end {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    /// Shares the extents of a range with another file, or with another part of the same one.
    /// Returns the bytes copied, which are fewer than `len` only at the end of `from`.
    pub async fn copy_range(
        &self,
        from: Ino,
        from_offset: u64,
        to: Ino,
        to_offset: u64,
        len: u64,
    ) -> Result<u64> {
        let len = len.min(self.view(|view| view.file(from))?.size.saturating_sub(from_offset));
        end_of(to_offset, len)?;
        if from == to && from_offset.abs_diff(to_offset) < len {
            return Err(Error::Invalid("the two ranges overlap"));
        }
        let mut done = 0;
        while done < len {
            let step = self.change(|tx| {
                let (source, mut inode) = (tx.file(from)?, tx.file(to)?);
                let (start, target) = (from_offset + done, to_offset + done);
                let end = source.size.clamp(start, from_offset + len);
                let extents = tx.extents(from, start..end, STEP_EXTENTS)?;
                let last = extents.last().filter(|_| extents.len() == STEP_EXTENTS);
                let copied = last.map_or(end, |(at, extent)| at + u64::from(extent.len)) - start;
                if copied > 0 {
                    tx.unmap(to, &mut inode, target..target + copied, usize::MAX)?;
                    for (offset, extent) in extents {
                        tx.map(to, target + (offset - start), extent)?;
                        inode.stored_bytes = inode.stored_bytes.saturating_add(extent.len.into());
                    }
                    inode.size = inode.size.max(target + copied);
                    tx.save_modified(to, &mut inode)?;
                }
                Ok(copied)
            });
            match step.await? {
                0 => break,
                copied => done += copied,
            }
            if done < len {
                tokio::task::yield_now().await;
            }
        }
        Ok(done)
    }
}
