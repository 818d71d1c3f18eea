//! A stripe's life: filled in memory, encoded, put, read in ranges, and rebuilt.

mod blocks;
mod cached;
mod encoding;
mod fill;
mod flaw;
mod gather;
mod outvote;
mod pack;
mod put;
mod read;
mod rebuild;
mod salvage;
mod thrift;
mod twin;
mod unpack;

use std::ops::Range;

use bytes::Bytes;
use mendfs_code::Geometry;
use serde::{Deserialize, Serialize};

pub use self::encoding::Encoding;
pub use self::fill::{OpenStripe, SealedStripe};
pub use self::flaw::{Flaw, Flaws};
pub use self::gather::Cost;
pub(crate) use self::gather::Pace;
pub(crate) use self::pack::Packer;
pub use self::put::Encoded;
pub use self::rebuild::{Finding, Rebuilt};
pub use self::salvage::Salvage;
use crate::format::{Checker, Key, Layout, shape};
use crate::{Error, Pool, Result, Slot, StripeId};

/// The record of a stored stripe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub id: StripeId,
    /// Bytes of data, as extents count them.
    pub len: u32,
    /// Where each shard belongs, whether or not it is there.
    pub slots: Vec<Slot>,
    /// The checksum of each shard.
    pub sums: Vec<u64>,
    #[serde(with = "shape")]
    pub geometry: Geometry,
    pub encoding: Encoding,
}

impl Stripe {
    pub fn key(&self, shard: usize) -> Key {
        Key::Shard(self.id, shard)
    }

    pub fn shard_bytes(&self) -> u64 {
        self.layout().shard_bytes() as u64
    }

    /// Whether the record can describe a stripe at all.
    pub fn is_sound(&self) -> bool {
        self.slots.len() == self.geometry.shards()
            && self.sums.len() == self.geometry.shards()
            && self.len as usize <= Layout::MOST_BYTES
            && self.has_sound_encoding()
    }
}

impl Pool {
    fn checker(&self, stripe: &Stripe) -> Result<Checker> {
        if !stripe.is_sound() {
            return Err(Error::Inconsistent(format!(
                "the record of stripe {} is wrong",
                stripe.id
            )));
        }
        Ok(Checker { volume: self.volume(), stripe: stripe.id, layout: stripe.layout() })
    }
}

/// Part of a shard, as stored. Only bytes that were checked, or made here, get into one.
#[derive(Clone)]
struct Run {
    shard: usize,
    start: usize,
    bytes: Bytes,
}

/// Some range of a stripe's data, in memory and checked.
#[derive(Clone)]
pub struct Span {
    layout: Layout,
    runs: Vec<Run>,
}

impl Span {
    fn stored(&self, shard: usize, range: &Range<usize>) -> Option<&[u8]> {
        let mut runs =
            self.runs.iter().filter(|run| run.shard == shard && run.start <= range.start);
        runs.find_map(|run| run.bytes.get(range.start - run.start..range.end - run.start))
    }

    /// Appends a range of the stripe's data to `out`.
    pub fn copy_to(&self, data: Range<usize>, out: &mut Vec<u8>) -> Result<()> {
        self.visit(data, |bytes| out.extend_from_slice(bytes))
    }

    fn visit(&self, data: Range<usize>, mut visit: impl FnMut(&[u8])) -> Result<()> {
        for piece in self.layout.pieces(data) {
            visit(self.stored(piece.shard, &piece.stored).ok_or_else(outside)?);
        }
        Ok(())
    }
}

fn outside() -> Error {
    Error::Inconsistent("an extent lies outside its stripe".into())
}
