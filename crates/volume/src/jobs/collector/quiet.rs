//! Which files the background may put in order: those that have come to rest.
//!
//! A file that is scattered again after it was put in order must rest much longer each time. So a
//! database or a disk image is left alone, even if it is written in bursts.

use std::collections::BTreeMap;
use std::time::Duration;

use mendfs_meta::rows::Ino;
use tokio::time::Instant;

/// Files beyond this many wait for a later mount, or for `gc`.
pub(super) const MOST_FILES: usize = 50_000;
/// The first rest, in passes of the collector.
const REST_PASSES: u32 = 3;
const REST_GROWTH: u32 = 16;

/// The files that may be scattered, and those that lately were.
#[derive(Default)]
pub(super) struct Watchlist(BTreeMap<Ino, Watch>);

struct Watch {
    revision: Option<u64>,
    unchanged_since: Instant,
    /// How often it has changed after being put in order.
    relapses: u32,
    has_moved: bool,
    /// Where the work goes on. `None` once it is done.
    cursor: Option<u64>,
}

impl Watchlist {
    pub(super) fn add(&mut self, ino: Ino) {
        if self.0.len() < MOST_FILES {
            self.0.entry(ino).or_insert_with(|| Watch {
                revision: None,
                unchanged_since: Instant::now(),
                relapses: 0,
                has_moved: false,
                cursor: Some(0),
            });
        }
    }

    pub(super) fn files(&self) -> Vec<Ino> {
        self.0.keys().copied().collect()
    }

    /// Takes note of a file's revision, which is `None` if it is gone. Returns the offset to go on
    /// from, if its turn has come.
    pub(super) fn due(&mut self, ino: Ino, revision: Option<u64>, pass: Duration) -> Option<u64> {
        let watch = self.0.get_mut(&ino)?;
        if watch.revision != revision {
            watch.relapses += u32::from(std::mem::take(&mut watch.has_moved));
            (watch.revision, watch.unchanged_since, watch.cursor) =
                (revision, Instant::now(), Some(0));
        }
        let has_rested = |relapses| {
            let passes = REST_PASSES.saturating_mul(REST_GROWTH.saturating_pow(relapses));
            watch.unchanged_since.elapsed() >= pass.saturating_mul(passes)
        };
        let is_clear = watch.relapses == 0 && !watch.has_moved || has_rested(watch.relapses + 2);
        if revision.is_none() || watch.cursor.is_none() && is_clear {
            self.0.remove(&ino);
            return None;
        }
        watch.cursor.filter(|_| has_rested(watch.relapses))
    }

    /// Some copy was not stored, so the files that were thought done may not be.
    pub(super) fn start_over(&mut self) {
        self.0
            .values_mut()
            .filter(|watch| watch.has_moved)
            .for_each(|watch| watch.cursor = Some(0));
    }

    pub(super) fn worked_on(&mut self, ino: Ino, has_moved: bool, cursor: Option<u64>) {
        if let Some(watch) = self.0.get_mut(&ino) {
            (watch.has_moved, watch.cursor) = (watch.has_moved || has_moved, cursor);
        }
    }
}
