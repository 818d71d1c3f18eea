//! The label: which volume a backend belongs to, and what a reader must know to read it.

use bytes::Bytes;
use mendfs_code::{Geometry, Kind};
use serde::{Deserialize, Serialize};

use super::{FormatError, Key, envelope};
use crate::{BackendId, VolumeId};

/// Features that this build knows. A label that requires any other is refused.
const KNOWN_FEATURES: [&str; 0] = [];

/// What all the labels of a volume have in common.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub volume: VolumeId,
    pub geometry: Geometry,
    /// Unix seconds.
    pub created: u64,
    pub required_features: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Body {
    /// First, so that a feature is free to change all that follows.
    required_features: Vec<String>,
    data: u8,
    parity: u8,
    code: String,
    created: u64,
}

impl Label {
    pub fn encode(&self, backend: BackendId) -> Bytes {
        let body = Body {
            required_features: self.required_features.clone(),
            data: self.geometry.data() as u8,
            parity: self.geometry.parity() as u8,
            code: self.geometry.kind().to_string(),
            created: self.created,
        };
        // Serialising plain data to a vector has no way to fail.
        let body = postcard::to_stdvec(&body).unwrap_or_default();
        envelope::seal(self.volume, &Key::Label(self.volume, backend).to_string(), &body)
    }

    pub fn decode(volume: VolumeId, backend: BackendId, bytes: &[u8]) -> Result<Self, FormatError> {
        let body = envelope::open(volume, &Key::Label(volume, backend).to_string(), bytes)?;
        let features: Vec<String> = postcard::from_bytes(body).or(Err(FormatError::Corrupt))?;
        if let Some(feature) = features.iter().find(|f| !KNOWN_FEATURES.contains(&f.as_str())) {
            return Err(FormatError::Unknown(format!("the feature {feature:?}")));
        }
        let Body { required_features, data, parity, code, created } =
            postcard::from_bytes(body).or(Err(FormatError::Corrupt))?;
        let unknown = || FormatError::Unknown(format!("the code {code:?} at {data}+{parity}"));
        let kind: Kind = code.parse().map_err(|_| unknown())?;
        let geometry = Geometry::new(data.into(), parity.into(), kind).map_err(|_| unknown())?;
        Ok(Self { volume, geometry, created, required_features })
    }
}
