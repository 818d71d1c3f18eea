//! A stripe in memory.
//!
//! Data is laid out as a full stripe stores it, and each block is stamped while it is still in the
//! CPU's cache. A full stripe is therefore never copied again. Only a short one is laid out anew.

use std::ops::Range;

use bytes::Bytes;

use super::{Run, Span, outside};
use crate::buffer::Buffer;
use crate::format::{Checker, Layout};
use crate::{Result, StripeId, VolumeId};

/// The stripe that writes are filling.
pub struct OpenStripe {
    checker: Checker,
    /// The data shards begun so far.
    shards: Vec<Buffer>,
    len: usize,
}

/// A stripe that takes no more data. Clones share the bytes.
#[derive(Clone)]
pub struct SealedStripe {
    checker: Checker,
    span: Span,
    len: usize,
}

impl OpenStripe {
    pub fn new(volume: VolumeId, stripe: StripeId, layout: Layout) -> Self {
        Self { checker: Checker { volume, stripe, layout }, shards: Vec::new(), len: 0 }
    }

    pub fn id(&self) -> StripeId {
        self.checker.stripe
    }

    pub fn filled(&self) -> usize {
        self.len
    }

    pub fn room(&self) -> usize {
        self.checker.layout.capacity() - self.len
    }

    /// Appends as much of `data` as fits, and returns how much that was.
    pub fn append(&mut self, data: &[u8]) -> usize {
        let (layout, taken) = (self.checker.layout, data.len().min(self.room()));
        let mut rest = data;
        for piece in layout.pieces(self.len..self.len + taken) {
            if piece.shard == self.shards.len() {
                self.shards.push(Buffer::new(layout.shard_bytes()));
            }
            let (shard, end) = (&mut self.shards[piece.shard], piece.stored.end);
            let (now, later) = rest.split_at(piece.stored.len());
            shard[piece.stored].copy_from_slice(now);
            self.checker.stamp_if_whole(piece.shard, shard, end);
            rest = later;
        }
        self.len += taken;
        taken
    }

    /// Appends a range of the data to `out`.
    pub fn copy_to(&self, data: Range<usize>, out: &mut Vec<u8>) -> Result<()> {
        if data.end > self.len {
            return Err(outside());
        }
        for piece in self.checker.layout.pieces(data) {
            out.extend_from_slice(&self.shards[piece.shard][piece.stored]);
        }
        Ok(())
    }

    pub fn seal(self) -> SealedStripe {
        let run =
            |(shard, buffer): (usize, Buffer)| Run { shard, start: 0, bytes: buffer.freeze() };
        let runs = self.shards.into_iter().enumerate().map(run).collect();
        let span = Span { layout: self.checker.layout, runs };
        SealedStripe { checker: self.checker, span, len: self.len }
    }
}

impl SealedStripe {
    pub fn id(&self) -> StripeId {
        self.checker.stripe
    }

    pub fn filled(&self) -> usize {
        self.len
    }

    pub fn span(&self) -> &Span {
        &self.span
    }

    /// The data shards in the given layout, stamped.
    pub(super) fn data_shards(&self, layout: Layout) -> Result<Vec<Bytes>> {
        let mut stripe = self.span.clone();
        if self.len != self.checker.layout.capacity() {
            let mut short = OpenStripe::new(self.checker.volume, self.id(), layout);
            for piece in self.span.layout.pieces(0..self.len) {
                short.append(self.span.stored(piece.shard, &piece.stored).ok_or_else(outside)?);
            }
            short.append(&vec![0; short.room()]);
            stripe = short.seal().span;
        }
        Ok(stripe.runs.into_iter().map(|run| run.bytes).collect())
    }
}
