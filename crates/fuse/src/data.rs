//! Opening and reading files, and their holes.

use std::sync::Arc;

use fuser::{
    Errno, FileHandle, FopenFlags, InitFlags, OpenFlags, ReplyCreate, ReplyData, ReplyEmpty,
    ReplyLseek, ReplyOpen,
};
use mendfs_volume::{Attr, Ino, Result, Tx};
use rustix::fs::FallocateFlags;

use crate::adapter::{Adapter, GENERATION, confirm};
use crate::convert::{errno, file_attr, inode_errno};
use crate::handles::OpenFile;

const SEEK_DATA: i32 = 3;
const SEEK_HOLE: i32 = 4;

impl Adapter {
    pub fn open(&self, ino: Ino, flags: OpenFlags, reply: ReplyOpen) {
        if !self.kernel_saw_every_change()
            && let Err(error) = self.volume.view(|view| view.attr(ino))
        {
            return reply.error(inode_errno(error));
        }
        let (handle, caching) = self.open_handle(ino, flags);
        reply.opened(handle, caching);
    }

    /// Opens the file that `create` makes and holds.
    pub fn create(
        self: &Arc<Self>,
        flags: OpenFlags,
        reply: ReplyCreate,
        create: impl FnOnce(&mut Tx) -> Result<Attr> + Send + 'static,
    ) {
        self.change(create, move |this, result| match result {
            Ok(attr) => {
                let (handle, caching) = this.open_handle(attr.ino, flags);
                reply.created(&this.ttl(), &file_attr(&attr), GENERATION, handle, caching);
            }
            Err(error) => reply.error(errno(error)),
        });
    }

    fn open_handle(&self, ino: Ino, flags: OpenFlags) -> (FileHandle, FopenFlags) {
        // Kernels that lack this capability also leave cached pages in place under a direct write.
        let allow_direct = self.granted(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        let (handle, direct) = self.handles.open(ino, flags.acc_mode(), allow_direct);
        let mut caching = FopenFlags::FOPEN_NOFLUSH;
        caching.set(FopenFlags::FOPEN_KEEP_CACHE, self.kernel_saw_every_change());
        caching.set(FopenFlags::FOPEN_DIRECT_IO, direct);
        (handle, caching)
    }

    pub fn read(self: &Arc<Self>, file: Arc<OpenFile>, offset: u64, len: usize, reply: ReplyData) {
        self.run(|this| async move {
            match this.volume.read(file.ino, offset, len, &file.ahead).await {
                Ok(bytes) => reply.data(&bytes),
                Err(error) => reply.error(inode_errno(error)),
            }
        });
    }

    /// A log cannot set space aside for a later overwrite, so allocating only moves the end of the file.
    pub fn fallocate(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(zeroing | FallocateFlags::KEEP_SIZE).contains(mode) {
            return reply.error(Errno::EOPNOTSUPP);
        }
        self.run(|this| async move {
            let steps = async {
                if mode.intersects(zeroing) {
                    this.volume.punch_hole(ino, offset, len).await?;
                }
                if !mode.contains(FallocateFlags::KEEP_SIZE) {
                    this.volume.change(|tx| tx.grow(ino, offset.saturating_add(len))).await?;
                }
                Ok(())
            };
            confirm(reply, steps.await);
        });
    }

    pub fn seek(
        self: &Arc<Self>,
        file: Arc<OpenFile>,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        self.run(|this| async move {
            let found = match whence {
                SEEK_DATA => this.next_data(&file, offset).await,
                SEEK_HOLE => this.next_hole(&file, offset).await,
                _ => return reply.error(Errno::EINVAL),
            };
            match found {
                Ok(Some(offset)) => reply.offset(offset as i64),
                Ok(None) => reply.error(Errno::ENXIO),
                Err(error) => reply.error(inode_errno(error)),
            }
        });
    }

    /// What the volume takes for a hole may be dirty mapped pages, which a sparse copy would then leave out. The kernel
    /// does not write them back before it asks, so it is made to.
    async fn next_data(self: &Arc<Self>, file: &OpenFile, offset: u64) -> Result<Option<u64>> {
        let seek = || self.volume.view(|view| view.seek_data(file.ino, offset));
        if file.shared.may_be_dirty() {
            self.expire_pages(file.ino, offset..seek()?.unwrap_or(i64::MAX as u64)).await;
        }
        seek()
    }

    async fn next_hole(self: &Arc<Self>, file: &OpenFile, mut offset: u64) -> Result<Option<u64>> {
        loop {
            let hole = self.volume.view(|view| view.seek_hole(file.ino, offset))?;
            let Some(start) = hole else { return Ok(None) };
            if self.next_data(file, start).await? != hole {
                return Ok(hole);
            }
            offset = start;
        }
    }
}
