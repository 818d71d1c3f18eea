//! A stripe in memory.
//!
//! Data is laid out as a full stripe stores it, and each block is stamped while it is still in the
//! CPU's cache. A full, plain stripe is therefore never copied again. Any other is laid out anew.
//!
//! Nothing is encrypted while a stripe is open. A virtual machine that is resumed twice from one
//! snapshot would go on filling it with different bytes under the same key.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::unpack::Unpacker;
use super::{Run, Span, outside};
use crate::buffer::Buffer;
use crate::crypto::Cipher;
use crate::format::{Checker, Layout};
use crate::{Error, Result, StripeId, VolumeId};

/// The stripe that writes are filling.
pub struct OpenStripe {
    checker: Checker,
    /// The data shards begun so far.
    shards: Vec<Buffer>,
    len: usize,
    treatment: Treatment,
}

/// What is done to the bytes as they come.
enum Treatment {
    Stamp,
    /// They will be encrypted later, under a salt that their checksum goes into.
    Sum(Box<crc_fast::Digest>),
    /// Each block is encrypted, and then stamped.
    Encrypt(Cipher),
    /// A block could not be encrypted, so none may be stored.
    Failed(Error),
}

/// A stripe that takes no more data. Clones share the bytes.
#[derive(Clone)]
pub struct SealedStripe {
    checker: Checker,
    len: usize,
    checksum: u64,
    /// Once it is encoded, it is read from its data shards, so that it is in memory only once.
    bytes: Arc<Mutex<(Span, Option<Arc<Unpacker>>)>>,
}

impl OpenStripe {
    pub fn new(volume: VolumeId, stripe: StripeId, layout: Layout) -> Self {
        let sum = || Box::new(crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme));
        let treatment = if layout.has_tags() { Treatment::Sum(sum()) } else { Treatment::Stamp };
        Self { checker: Checker { volume, stripe, layout }, shards: Vec::new(), len: 0, treatment }
    }

    /// One that makes data shards as they are stored.
    pub(super) fn to_store(checker: Checker, cipher: Option<Cipher>) -> Self {
        let treatment = cipher.map_or(Treatment::Stamp, Treatment::Encrypt);
        Self { checker, shards: Vec::new(), len: 0, treatment }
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
            match &mut self.treatment {
                Treatment::Stamp => self.checker.stamp_if_whole(piece.shard, shard, end),
                Treatment::Sum(sum) => sum.update(now),
                Treatment::Encrypt(cipher) => {
                    let segment = layout.segment(piece.shard, end);
                    if end == segment.stored.start + segment.data_bytes {
                        let filled = segment.stored.end;
                        match cipher.encrypt(segment.number, &mut shard[segment.stored]) {
                            Ok(()) => self.checker.stamp_if_whole(piece.shard, shard, filled),
                            Err(error) => self.treatment = Treatment::Failed(error),
                        }
                    }
                }
                Treatment::Failed(_) => {}
            }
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
        let checksum = if let Treatment::Sum(sum) = &self.treatment { sum.finalize() } else { 0 };
        let (checker, len) = (self.checker, self.len);
        SealedStripe { checker, len, checksum, bytes: Arc::new(Mutex::new((self.span(), None))) }
    }

    pub(super) fn into_stored(self) -> Result<Span> {
        match self.treatment {
            Treatment::Failed(error) => Err(error),
            _ => Ok(self.span()),
        }
    }

    fn span(self) -> Span {
        let run =
            |(shard, buffer): (usize, Buffer)| Run { shard, start: 0, bytes: buffer.freeze() };
        let runs = self.shards.into_iter().enumerate().map(run).collect();
        Span { layout: self.checker.layout, runs }
    }
}

impl SealedStripe {
    pub fn id(&self) -> StripeId {
        self.checker.stripe
    }

    pub fn filled(&self) -> usize {
        self.len
    }

    /// Appends a range of the data to `out`.
    pub fn copy_to(&self, data: Range<usize>, out: &mut Vec<u8>) -> Result<()> {
        self.span(data.clone())?.copy_to(data, out)
    }

    pub(super) fn span(&self, data: Range<usize>) -> Result<Span> {
        let (span, unpacker) = self.bytes.lock().clone();
        match unpacker {
            _ if data.end > self.len => Err(outside()),
            Some(unpacker) => unpacker.unpack(span, data),
            None => Ok(span),
        }
    }

    /// Of the data, if it is to be encrypted.
    pub(super) fn checksum(&self) -> u64 {
        self.checksum
    }

    pub(super) fn capacity(&self) -> usize {
        self.checker.layout.capacity()
    }

    /// Whether `data`, which is all of it, is whole data shards in this plain layout already.
    pub(super) fn is_full(&self, data: &Span, layout: Layout) -> bool {
        data.layout == layout && self.len == layout.capacity()
    }

    pub(super) fn keep_as(&self, unpacker: Unpacker, stored: Span) {
        *self.bytes.lock() = (stored, (!unpacker.is_plain()).then(|| Arc::new(unpacker)));
    }
}
