//! From stored bytes back to a stripe's data: decrypt, then expand.

use std::ops::Range;

use mendfs_code::ShardSet;
use zstd::bulk::Decompressor;

use super::{Run, Span, Stripe, outside};
use crate::buffer::Buffer;
use crate::crypto::{Cipher, Purpose};
use crate::format::frames::expand;
use crate::format::{Frames, Layout};
use crate::{Cache, Error, Pool, Result, StripeId};

/// Undoes the encoding of one stripe.
pub(super) struct Unpacker {
    id: StripeId,
    len: usize,
    frames: Option<Frames>,
    cipher: Option<Cipher>,
}

impl Pool {
    /// Reads the blocks that hold `data`, going round shards that are known to be `damaged`.
    /// Any further damage that it meets is reported to the scrubber.
    pub async fn read(
        &self,
        stripe: &Stripe,
        data: Range<usize>,
        damaged: ShardSet,
        cache: Option<&Cache>,
    ) -> Result<Span> {
        self.checker(stripe)?;
        if data.end > stripe.len as usize {
            return Err(outside());
        }
        let unpacker = self.unpacker(stripe)?;
        let stored = unpacker.stored_range(data.clone());
        let damaged = damaged | self.packer.suspects.of(stripe.id);
        let read = self.read_cached(cache, stripe, stored.clone(), damaged).await?;
        let mut plain = unpacker.decrypt(read, stored.clone());
        if plain.is_none() && cache.is_some() {
            // The cache may keep a forged block long after its shard has been mended.
            let read = Box::pin(self.read_stored(stripe, stored.clone(), damaged)).await?;
            plain = unpacker.decrypt(read, stored.clone());
        }
        let plain = match plain {
            Some(plain) => plain,
            None => Box::pin(self.read_round_forgery(stripe, &unpacker, stored, damaged)).await?,
        };
        unpacker.expand(plain, data)
    }

    /// A range of the data, from bytes as they are stored.
    pub fn unpack(&self, stripe: &Stripe, stored: &Span, data: Range<usize>) -> Result<Span> {
        self.unpacker(stripe)?.unpack(stored.clone(), data)
    }

    pub(super) fn unpacker(&self, stripe: &Stripe) -> Result<Unpacker> {
        let (id, len, frames) = (stripe.id, stripe.len as usize, stripe.frames().cloned());
        Ok(Unpacker { id, len, frames, cipher: self.cipher(stripe)? })
    }

    pub(super) fn cipher(&self, stripe: &Stripe) -> Result<Option<Cipher>> {
        match (self.require_keys()?, stripe.encryption()) {
            (None, None) => Ok(None),
            (Some(keys), Some(encryption)) => {
                let name = stripe.id.to_string();
                keys.cipher(Purpose::Stripe, name.as_bytes(), &encryption.salt).map(Some)
            }
            _ => Err(Error::Inconsistent(format!(
                "stripe {} is not encrypted as its volume is",
                stripe.id
            ))),
        }
    }
}

impl Unpacker {
    pub(super) fn is_plain(&self) -> bool {
        self.frames.is_none() && self.cipher.is_none()
    }

    pub(super) fn unpack(&self, stored: Span, data: Range<usize>) -> Result<Span> {
        let plain = self.decrypt(stored, self.stored_range(data.clone()));
        self.expand(plain.ok_or_else(outside)?, data)
    }

    fn stored_range(&self, data: Range<usize>) -> Range<usize> {
        let Some(frames) = &self.frames else { return data };
        let frames = frames.within(self.len, data);
        frames.first().zip(frames.last()).map_or(0..0, |(a, z)| a.stored.start..z.stored.end)
    }

    /// The blocks that cover a stored range, in plain text. `None` if one of them is not genuine.
    pub(super) fn decrypt(&self, read: Span, stored: Range<usize>) -> Option<Span> {
        let Some(cipher) = &self.cipher else { return Some(read) };
        let (layout, mut runs) = (read.layout, Vec::new());
        for (shard, range) in layout.cover(stored) {
            let mut plain = Buffer::new(range.len());
            for (_, block) in layout.blocks(range.clone()) {
                let segment = layout.segment(shard, block.start);
                let out = &mut plain[block.start - range.start..][..segment.data_bytes];
                cipher.decrypt(segment.number, read.stored(shard, &segment.stored)?, out).ok()?;
            }
            runs.push(Run { shard, start: range.start, bytes: plain.freeze() });
        }
        Some(Span { layout, runs })
    }

    fn expand(&self, plain: Span, data: Range<usize>) -> Result<Span> {
        let Some(table) = &self.frames else { return Ok(plain) };
        let wrong = || Error::Inconsistent(format!("stripe {} cannot be decompressed", self.id));
        let frames = table.within(self.len, data);
        let start = frames.first().map_or(0, |frame| frame.data.start);
        let mut out = Buffer::new(frames.last().map_or(0, |frame| frame.data.end) - start);
        let (mut decompressor, mut stored) =
            (Decompressor::new().map_err(|_| wrong())?, Vec::new());
        for frame in frames {
            stored.clear();
            plain.copy_to(frame.stored.clone(), &mut stored)?;
            let out = &mut out[frame.data.start - start..frame.data.end - start];
            match frame.is_raw() {
                true => out.copy_from_slice(&stored),
                false => expand(&mut decompressor, &stored, out).map_err(|_| wrong())?,
            }
        }
        Ok(Span { layout: Layout::FLAT, runs: vec![Run { shard: 0, start, bytes: out.freeze() }] })
    }
}
