//! The names of the objects on a backend.

use std::fmt;

use object_store::path::Path;

use crate::{BackendId, Epoch, Position, StripeId, VolumeId};

/// Stripes to a folder, so that no folder grows without bound.
const GROUP_STRIPES: u64 = 4096;

/// A writer's bid for an epoch. The nonce keeps two bids for one epoch apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    pub epoch: Epoch,
    pub nonce: u64,
}

/// A prefix that is listed as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    /// The label and the claims: one listing shows who a backend is and who may write to it.
    Head,
    Journal,
    Checkpoints,
    Shards,
}

impl Area {
    pub const ALL: [Self; 4] = [Self::Head, Self::Journal, Self::Checkpoints, Self::Shards];

    pub(crate) fn path(self) -> Path {
        Path::from(match self {
            Self::Head => "head",
            Self::Journal => "journal",
            Self::Checkpoints => "checkpoints",
            Self::Shards => "shards",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    /// The ids are in the name, so a backend whose label has rotted is still known.
    Label(VolumeId, BackendId),
    Claim(Claim),
    Record(Position),
    /// One part of the checkpoint whose scan began after the given record.
    Checkpoint(Position, u32),
    Shard(StripeId, usize),
}

impl Key {
    /// `None` for anything that mendfs would not have written. Such objects are left alone.
    pub fn parse(text: &str) -> Option<Self> {
        let (area, rest) = text.split_once('/')?;
        let name = rest.rsplit('/').next()?;
        let (numbers, suffix) = name.split_once('.').unwrap_or((name, ""));
        let (first, second) = numbers.split_once('-')?;
        let epoch = || u32::from_str_radix(first, 16).ok().map(Epoch);
        let seq = || u64::from_str_radix(second, 16).ok();
        let id = |hex| u128::from_str_radix(hex, 16).ok().map(u128::to_be_bytes);
        let position = || Some(Position { epoch: epoch()?, seq: seq()? });
        let key = match (area, suffix) {
            ("head", "label") => Self::Label(VolumeId(id(first)?), BackendId(id(second)?)),
            ("head", "claim") => Self::Claim(Claim { epoch: epoch()?, nonce: seq()? }),
            ("journal", _) => Self::Record(position()?),
            ("checkpoints", part) => Self::Checkpoint(position()?, part.parse().ok()?),
            ("shards", index) => {
                Self::Shard(StripeId { epoch: epoch()?, seq: seq()? }, index.parse().ok()?)
            }
            _ => return None,
        };
        (key.to_string() == text).then_some(key)
    }

    pub(crate) fn path(&self) -> Path {
        Path::from(self.to_string())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Label(volume, backend) => write!(f, "head/{volume}-{backend}.label"),
            Self::Claim(claim) => {
                write!(f, "head/{:08x}-{:016x}.claim", claim.epoch.0, claim.nonce)
            }
            Self::Record(position) => write!(f, "journal/{position}"),
            Self::Checkpoint(position, part) => write!(f, "checkpoints/{position}.{part}"),
            Self::Shard(id, index) => {
                write!(f, "shards/{:x}-{:x}/{id}.{index}", id.epoch.0, id.seq / GROUP_STRIPES)
            }
        }
    }
}
