//! The label: which volume a backend belongs to, and what a reader must know to read it.

use bytes::Bytes;
use mendfs_code::Geometry;

use super::shape::{self, Shape};
use super::{FormatError, Key, VERSION, envelope, take_features};
use crate::{BackendId, VolumeId, ambient};

/// What all the labels of a volume have in common.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub volume: VolumeId,
    pub geometry: Geometry,
    /// Unix seconds.
    pub created: u64,
    /// The format that the volume was made in. An upgrade leaves the labels as they are.
    version: u16,
    /// As it was read, with any fields that this build does not know.
    body: Vec<u8>,
}

impl Label {
    /// For a new volume.
    pub(crate) fn new(geometry: Geometry) -> Self {
        let (features, created) = (Vec::<String>::new(), ambient::unix_seconds());
        // Serialising plain data to a vector has no way to fail.
        let body =
            postcard::to_stdvec(&(features, shape::of(geometry), created)).unwrap_or_default();
        Self { volume: VolumeId::random(), geometry, created, version: VERSION, body }
    }

    /// Whether a release that knows only format 1 can read it.
    pub fn is_format_1(&self) -> bool {
        self.version == 1
    }

    /// The very version and body that were read, under this backend's name.
    pub fn encode(&self, backend: BackendId) -> Bytes {
        let name = Key::Label(self.volume, backend).to_string();
        envelope::seal_as(self.version, self.volume, &name, &self.body)
    }

    pub fn decode(volume: VolumeId, backend: BackendId, bytes: &[u8]) -> Result<Self, FormatError> {
        let (version, body) =
            envelope::open(volume, &Key::Label(volume, backend).to_string(), bytes)?;
        let (shape, created): (Shape, u64) =
            postcard::from_bytes(take_features(body)?.1).or(Err(FormatError::Corrupt))?;
        Ok(Self { volume, geometry: shape::parse(shape)?, created, version, body: body.to_vec() })
    }
}
