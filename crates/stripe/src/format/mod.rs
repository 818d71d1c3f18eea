//! What a backend stores. `docs/format.md` gives the same to the byte.

pub mod envelope;
mod key;
mod label;
mod shard;

pub use key::{Area, Claim, Key};
pub use label::Label;
pub use shard::{BLOCK_BYTES, Checker, Layout};

/// The format that this build writes, and the newest that it reads.
pub const VERSION: u16 = 1;

/// Why stored bytes were not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    /// Another copy may be good.
    #[error("it is corrupt")]
    Corrupt,
    /// The bytes are intact, and a later release wrote them.
    #[error("it needs {0}, which this mendfs does not know; upgrade mendfs")]
    Unknown(String),
}

/// CRC-64/NVME of the parts, one after another.
pub fn checksum(parts: &[&[u8]]) -> u64 {
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
    for part in parts {
        digest.update(part);
    }
    digest.finalize()
}
