//! Backends, shards and stripes of a mendfs volume.
//!
//! This crate is internal to mendfs: its API may change in any release.
//!
//! - [`format`] is what a backend stores: keys, labels, and shards of checksummed blocks.
//! - [`crypto`] is the keys of an encrypted volume.
//! - A [`Backend`] is one labelled store, with its health and deadlines.
//! - The [`Pool`] knows which backend is which, and puts, reads and rebuilds a [`Stripe`].

pub mod ambient;
mod backend;
mod bell;
mod buffer;
mod cache;
pub mod crypto;
mod error;
pub mod format;
mod ids;
mod lender;
mod pool;
mod stripe;

pub use backend::{
    Backend, Counts, Link, Location, Object, Outage, Outcome, Progress, Reason, fan_out,
};
pub use cache::{Cache, CacheCounts};
pub use error::{Error, Fault, Result};
pub use ids::{BackendId, Epoch, Position, Slot, StripeId, VolumeId};
pub use lender::Lender;
pub use mendfs_code::{Geometry, Kind, ShardSet};
pub use pool::{
    Domains, Doorkeeper, Holders, Member, Placement, Pool, Promise, Room, Scheme, Seat, Source,
    Usage,
};
pub use stripe::{
    Cost, Encoded, Encoding, Finding, Flaw, Flaws, OpenStripe, Rebuilt, Salvage, SealedStripe,
    Span, Stripe,
};
