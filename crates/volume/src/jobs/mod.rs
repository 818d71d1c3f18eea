//! The work that keeps a volume whole and small. Each job owns its state, and the [`Runner`] owns
//! what they have in common: their turns, pace, progress and saved cursors.

mod collector;
mod fsck;
mod inspect;
mod mover;
mod repair;
mod runner;
mod scrub;
mod snapshots;
mod throttle;

pub(crate) use self::collector::Collector;
pub(crate) use self::fsck::Checker;
pub(crate) use self::inspect::inspect;
pub(crate) use self::mover::Mover;
pub(crate) use self::repair::Repairer;
pub(crate) use self::runner::Runner;
pub(crate) use self::scrub::Scrubber;
pub use self::snapshots::KernelCache;
pub(crate) use self::snapshots::Snapshots;

/// For messages.
fn size(bytes: u64) -> impl std::fmt::Display {
    bytesize::ByteSize(bytes).display().iec()
}
