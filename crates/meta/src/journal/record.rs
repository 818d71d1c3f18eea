//! The bytes of a journal record and of a checkpoint part.

use bytes::Bytes;
use mendfs_stripe::format::{FormatError, Key, envelope};
use mendfs_stripe::{Member, Position, VolumeId};
use serde::{Deserialize, Serialize};

use crate::{Changes, Error, Result, rows};

/// Who wrote a record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Writer {
    /// Of its state directory.
    pub id: [u8; 16],
    /// Only for messages.
    pub host: String,
}

/// A scan of the whole index. It is valid only together with the records that follow `after`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The last record before the scan began.
    pub after: Position,
    pub parts: u32,
    /// Of all its parts as stored.
    pub bytes: u64,
}

impl Checkpoint {
    /// Recovery makes a list of the parts before it has seen any.
    pub(super) const MOST_PARTS: u32 = 1 << 16;

    pub(super) fn keys(self) -> impl Iterator<Item = Key> {
        (0..self.parts).map(move |part| Key::Checkpoint(self.after, part))
    }
}

/// What the newest record alone says of the volume.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// `None` in a volume's first record.
    pub previous: Option<Position>,
    pub writer: Writer,
    /// The writer has let go, and any other may claim the volume.
    pub released: bool,
    pub members: Vec<Member>,
    /// Where replay starts. `None`: at the volume's first record.
    pub checkpoint: Option<Checkpoint>,
}

/// A checked record or checkpoint part. A part has an empty header.
pub struct Record {
    pub header: Header,
    packed: Bytes,
    /// All of it as stored, for mending other copies.
    pub(super) stored: Bytes,
}

impl Record {
    pub fn encode(volume: VolumeId, key: Key, header: &Header, changes: &Changes) -> Result<Bytes> {
        let packed =
            changes.pack().map_err(|error| Error::Local(format!("cannot pack {key}: {error}")))?;
        Ok(envelope::seal(volume, &key.to_string(), &[rows::encode(header), packed].concat()))
    }

    pub fn decode(volume: VolumeId, key: Key, stored: Bytes) -> Result<Self, FormatError> {
        let body = envelope::open(volume, &key.to_string(), &stored)?;
        let (header, packed): (Header, _) =
            postcard::take_from_bytes(body).or(Err(FormatError::Corrupt))?;
        if header.checkpoint.is_some_and(|checkpoint| checkpoint.parts > Checkpoint::MOST_PARTS) {
            return Err(FormatError::Corrupt);
        }
        Ok(Self { header, packed: stored.slice_ref(packed), stored })
    }

    pub fn changes(&self) -> Result<Changes> {
        let unpacked = Changes::unpack(&self.packed);
        unpacked
            .map_err(|_| Error::Damaged("a journal record is intact but cannot be unpacked".into()))
    }
}
