//! What was done to a stripe's data before it was cut into shards, as its record says it.
//!
//! Data is compressed, and then encrypted. Both lie above the code, so shards are checked and
//! rebuilt as they are stored, with no key.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Stripe;
use crate::crypto::Salt;
use crate::format::{Checker, Frames, Layout};

/// A volume that has any other than `Plain` also requires a feature.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    Plain,
    Packed(Box<Packing>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packing {
    /// The frames or the data, and any padding. The layout follows from it.
    pub(super) stored_len: u32,
    pub(super) frames: Option<Frames>,
    pub(super) encryption: Option<Encryption>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Encryption {
    pub salt: Salt,
    /// BLAKE3 of each shard. Anyone can make bytes that pass a checksum.
    pub hashes: Vec<[u8; 32]>,
}

impl Stripe {
    fn packing(&self) -> Option<&Packing> {
        match &self.encoding {
            Encoding::Plain => None,
            Encoding::Packed(packing) => Some(packing),
        }
    }

    pub(super) fn frames(&self) -> Option<&Frames> {
        self.packing()?.frames.as_ref()
    }

    pub(super) fn encryption(&self) -> Option<&Encryption> {
        self.packing()?.encryption.as_ref()
    }

    pub fn is_compressed(&self) -> bool {
        self.frames().is_some()
    }

    /// What is cut into shards.
    pub(super) fn stored_len(&self) -> usize {
        self.packing().map_or(self.len, |packing| packing.stored_len) as usize
    }

    /// The data after compression.
    pub fn compressed_len(&self) -> usize {
        self.frames().map_or(self.len as usize, Frames::stored_bytes)
    }

    pub(super) fn layout(&self) -> Layout {
        Layout::of(self.geometry, self.stored_len(), self.encryption().is_some())
    }

    /// The data that is lost with a range of what is stored.
    pub(super) fn data_needing(&self, stored: Range<usize>) -> Option<Range<usize>> {
        self.frames().map_or(Some(stored.clone()), |it| it.needing(self.len as usize, &stored))
    }

    pub(super) fn has_sound_encoding(&self) -> bool {
        self.stored_len() <= Layout::MOST_BYTES
            && self.compressed_len() <= self.stored_len()
            && self.frames().is_none_or(|frames| frames.covers(self.len as usize))
            && self.encryption().is_none_or(|it| it.hashes.len() == self.geometry.shards())
    }

    /// Whether a whole shard, whose blocks have the right checksums, is the one that was written.
    pub(super) fn has_shard(&self, checker: &Checker, shard: usize, bytes: &[u8]) -> bool {
        checker.shard_sum(bytes) == self.sums[shard]
            && self.encryption().is_none_or(|it| blake3::hash(bytes) == it.hashes[shard])
    }

    /// The record as it may be seen without the key. It is enough to check and rebuild the shards,
    /// and tells neither the length of the data nor how well each part of it has compressed.
    #[must_use]
    pub fn public(mut self) -> Self {
        if let Encoding::Packed(packing) = &mut self.encoding {
            (self.len, packing.frames) = (packing.stored_len, None);
        }
        self
    }
}
