//! A mendfs volume: files, directories, the scrubber and the collector.
//!
//! This crate is internal to mendfs: its API may change in any release.
//!
//! A [`Volume`] is fully usable with no mount. Inside it:
//!
//! - `fs` is the namespace and the extent map: plain functions on the index, under one lock.
//! - `data` reads and writes file contents.
//! - `log` takes writes to the backends: shards first, then the journal, then the acknowledgement.
//! - `upkeep` mends, collects, changes the pool and reports.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use mendfs_volume::{FileKind, Geometry, Ino, Kind, Location, NewNode, Options, Volume};
//! # use std::sync::Arc;
//! # let state = tempfile::tempdir()?;
//! let memory = |name| Location::store(name, "memory", Arc::new(object_store::memory::InMemory::new()));
//! let locations = vec![memory("a"), memory("b"), memory("c")];
//! Volume::create(&locations, Geometry::new(2, 1, Kind::Base)?).await?;
//!
//! let volume = Volume::open(locations, Options::new(state.path())).await?;
//! let node = NewNode::new(FileKind::File, 0o644, 0, 0);
//! let file = volume.change(|tx| tx.create(Ino::ROOT, b"hello", &node)).await?;
//! volume.write(file.ino, 0, b"world").await?;
//! volume.sync().await?;
//! assert_eq!(volume.read(file.ino, 0, 100, &Default::default()).await?, "world");
//! volume.close().await?;
//! # Ok(()) }
//! ```

mod data;
mod error;
mod fs;
mod log;
mod options;
mod report;
mod role;
mod state;
mod upkeep;
mod volume;

pub use data::ReadAhead;
pub use error::{Error, Result};
pub use fs::{Attr, Entry, NewNode, Rename, SetAttr, SetXattr, Tx, View};
pub use mendfs_code::{Geometry, Kind};
pub use mendfs_meta::rows::{FileKind, Ino, Time};
pub use mendfs_stripe::Location;
pub use options::{Access, Options};
pub use report::{
    BackendState, BackendStatus, FsckReport, GcReport, Health, Inspection, Progress, RepairTotals,
    ScrubReport, ShardInfo, Space, Status, StripeInfo,
};
pub use volume::Volume;
