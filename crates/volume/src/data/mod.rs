//! The contents of files.

mod ahead;
mod pins;
mod read;
mod write;

pub(crate) use self::ahead::Prefetched;
pub use self::ahead::ReadAhead;
pub(crate) use self::pins::{Pinned, Pins};
pub(crate) use self::read::{join_ranges, range_of};
