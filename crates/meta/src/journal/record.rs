//! The bytes of a journal record and of a checkpoint part.

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use mendfs_stripe::format::{FormatError, Key, Label, envelope, take_features};
use mendfs_stripe::{Geometry, Member, Position, VolumeId};
use serde::{Deserialize, Serialize};

use super::format1;
use crate::{Changes, Error, Result, Writer, rows};

/// A SHA-256 hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut context = Context::new(&SHA256);
        parts.iter().for_each(|part| context.update(part));
        let mut digest = Self::default();
        digest.0.copy_from_slice(context.finish().as_ref());
        digest
    }

    /// Folds one more object into the hash of a series.
    pub(super) fn then(self, next: Self) -> Self {
        Self::of(&[&self.0, &next.0])
    }
}

/// Names one record, and through it all the history before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    pub position: Position,
    /// Of the record as stored. Format 1 named records without one.
    pub digest: Option<Digest>,
}

impl Anchor {
    pub(super) fn key(self) -> Key {
        Key::Record(self.position)
    }

    /// Whether the two may name the same record.
    pub(super) fn agrees_with(self, other: Self) -> bool {
        self.position == other.position
            && self.digest.zip(other.digest).is_none_or(|(ours, theirs)| ours == theirs)
    }
}

/// A scan of the whole index. It is valid only together with the records that follow `after`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The last record before the scan began.
    pub after: Anchor,
    pub parts: u32,
    /// Of all its parts as stored.
    pub bytes: u64,
    /// Of the series of its parts. Format 1 had none.
    pub digest: Option<Digest>,
}

impl Checkpoint {
    /// Recovery makes a list of the parts before it has seen any.
    pub(super) const MOST_PARTS: u32 = 1 << 16;

    pub(super) fn keys(self) -> impl Iterator<Item = Key> {
        (0..self.parts).map(move |part| Key::Checkpoint(self.after.position, part))
    }
}

/// The last record of every earlier epoch, oldest first. It outlives the records themselves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lineage {
    Here(Vec<Anchor>),
    /// In the record of this epoch that has this seq. It follows the checkpoint.
    At(u64),
}

impl Default for Lineage {
    fn default() -> Self {
        Self::Here(Vec::new())
    }
}

/// What the newest record alone says of the volume. New fields go at the end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// What a reader must know. They are stored ahead of the header.
    #[serde(skip)]
    pub features: Vec<String>,
    /// `None` in a volume's first record.
    pub previous: Option<Anchor>,
    pub lineage: Lineage,
    pub writer: Writer,
    /// Unix seconds, by the writer's clock. Only for messages, and zero in format 1.
    pub written: u64,
    /// The writer has let go, and any other may claim the volume.
    pub released: bool,
    pub members: Vec<Member>,
    /// Where replay starts. `None`: at the volume's first record.
    pub checkpoint: Option<Checkpoint>,
}

/// A checked record or checkpoint part. A part has an empty header.
pub struct Record {
    pub header: Header,
    pub digest: Digest,
    packed: Bytes,
    /// Set if it is in format 1, whose rows leave the geometry to the label.
    format_1: Option<Geometry>,
    /// All of it as stored, for mending other copies.
    pub(super) stored: Bytes,
}

impl Record {
    pub fn encode(volume: VolumeId, key: Key, header: &Header, changes: &Changes) -> Result<Bytes> {
        let packed =
            changes.pack().map_err(|error| Error::Local(format!("cannot pack {key}: {error}")))?;
        // As a byte string, so that a reader can skip the fields that it does not know.
        let fields = serde_bytes::ByteBuf::from(rows::encode(header));
        let body = [rows::encode(&(&header.features, fields)), packed].concat();
        Ok(envelope::seal(volume, &key.to_string(), &body))
    }

    pub fn decode(label: &Label, key: Key, stored: Bytes) -> Result<Self, FormatError> {
        let (version, body) = envelope::open(label.volume, &key.to_string(), &stored)?;
        let (header, packed) = match version {
            1 => format1::take_header(body).ok_or(FormatError::Corrupt)?,
            _ => take_header(body)?,
        };
        if header.checkpoint.is_some_and(|checkpoint| checkpoint.parts > Checkpoint::MOST_PARTS) {
            return Err(FormatError::Corrupt);
        }
        let (digest, format_1) = (Digest::of(&[&stored]), (version == 1).then_some(label.geometry));
        Ok(Self { header, digest, packed: stored.slice_ref(packed), format_1, stored })
    }

    pub(super) fn anchor(&self, position: Position) -> Anchor {
        Anchor { position, digest: Some(self.digest) }
    }

    /// Its rows, in today's form.
    pub fn changes(&self) -> Result<Changes> {
        let changes = Changes::unpack(&self.packed).ok();
        let changes = match self.format_1 {
            Some(geometry) => changes.and_then(|changes| format1::rows(&changes, geometry)),
            None => changes,
        };
        changes.ok_or_else(|| {
            Error::Damaged("a journal record is intact but cannot be unpacked".into())
        })
    }
}

fn take_header(body: &[u8]) -> Result<(Header, &[u8]), FormatError> {
    let (features, rest) = take_features(body)?;
    let (fields, packed) = postcard::take_from_bytes(rest).or(Err(FormatError::Corrupt))?;
    let header = postcard::from_bytes(fields).or(Err(FormatError::Corrupt))?;
    Ok((Header { features, ..header }, packed))
}
