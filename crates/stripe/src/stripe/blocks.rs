//! What is left of one shard, block by block.
//!
//! A read that fails, as one over a bad sector does, is halved until the blocks that fail are found.

use std::ops::{Deref, DerefMut, Range};

use bytes::Bytes;

use super::Cost;
use crate::Fault;
use crate::buffer::Buffer;
use crate::format::{Checker, Layout};

#[derive(Clone)]
pub(super) enum Block {
    Unread,
    Bad,
    Good(Bytes),
    /// It was bad. What stands in the place of its checksum is garbage.
    Decoded(Bytes),
}

impl Block {
    pub(super) fn bytes(&self) -> Option<&Bytes> {
        match self {
            Self::Good(bytes) | Self::Decoded(bytes) => Some(bytes),
            Self::Unread | Self::Bad => None,
        }
    }
}

pub(super) struct Blocks {
    each: Vec<Block>,
    /// The shard is wrong in a way that no one block shows, such as its length.
    pub misfit: bool,
    pub cost: Cost,
}

impl Blocks {
    pub(super) fn unread(layout: Layout) -> Self {
        let each = vec![Block::Unread; layout.shard_blocks()];
        Self { each, misfit: false, cost: Cost::default() }
    }

    /// Reads and checks a run of blocks. `get` gives what the shard has of a range of bytes, and
    /// any of its faults but corruption ends the read.
    pub(super) async fn read<Get: Future<Output = Result<Bytes, Fault>>>(
        &mut self,
        checker: &Checker,
        shard: usize,
        run: Range<usize>,
        get: impl Fn(Range<usize>) -> Get,
    ) -> Result<(), Fault> {
        let (layout, mut runs) = (checker.layout, Vec::from_iter((!run.is_empty()).then_some(run)));
        while let Some(run) = runs.pop() {
            let stored = layout.block(run.start).start..layout.block(run.end - 1).end;
            // One byte more at the end, to notice an object that is too long.
            let end = stored.end + usize::from(stored.end == layout.shard_bytes());
            self.cost.requests += 1;
            match get(stored.start..end).await {
                Ok(bytes) => {
                    self.cost.bytes += bytes.len() as u64;
                    self.misfit |= bytes.len() != stored.len();
                    for (number, block) in layout.blocks(stored.clone()) {
                        let within = block.start - stored.start..block.end - stored.start;
                        let read = bytes.get(within.clone());
                        let good =
                            read.is_some_and(|read| checker.verify(shard, block.start, read));
                        self.each[number] =
                            if good { Block::Good(bytes.slice(within)) } else { Block::Bad };
                    }
                }
                Err(Fault::Corrupt) if run.len() == 1 => self.each[run.start] = Block::Bad,
                Err(Fault::Corrupt) => {
                    let middle = run.start.midpoint(run.end);
                    runs.extend([middle..run.end, run.start..middle]);
                }
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }

    /// The whole shard, if no block of it is lacking.
    pub(super) fn joined(&self, layout: Layout) -> Option<Buffer> {
        let mut buffer = Buffer::new(layout.shard_bytes());
        for (number, block) in layout.blocks(0..layout.shard_bytes()) {
            buffer[block].copy_from_slice(self.each[number].bytes()?);
        }
        Some(buffer)
    }
}

impl Deref for Blocks {
    type Target = [Block];

    fn deref(&self) -> &[Block] {
        &self.each
    }
}

impl DerefMut for Blocks {
    fn deref_mut(&mut self) -> &mut [Block] {
        &mut self.each
    }
}
