//! What is believed of a backend, and when to look again.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use crate::format::Key;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// A backend that has behaved for this long starts again from the shortest pause.
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Health {
    /// Why it is offline. An offline backend is not written to, and is read only as a last resort.
    pub offline: Option<String>,
    /// A read that others had to stand in for. It is slow until that read is quick again.
    pub slow: Option<(Key, Range<usize>)>,
    pub full_until: Option<Instant>,
    /// When the last listing that showed the label was begun.
    pub label_seen: Instant,
    pub backoff: Backoff,
}

/// Spaces out the probes of a backend, the more the oftener it fails.
#[derive(Debug)]
pub(crate) struct Backoff {
    pause: Duration,
    pub due: Instant,
}

impl Backoff {
    pub(crate) fn new() -> Self {
        Self { pause: FIRST_PAUSE, due: Instant::now() }
    }

    pub(crate) fn failed(&mut self) {
        if self.due.elapsed() > FORGIVEN_AFTER {
            self.pause = FIRST_PAUSE;
        }
        self.due = Instant::now() + self.pause;
        self.pause = (self.pause * 3 / 2).min(LONGEST_PAUSE);
    }
}

/// What a backend has been asked since the volume was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts<T = u64> {
    pub requests: T,
    pub read_bytes: T,
    pub written_bytes: T,
    pub read_errors: T,
    pub write_errors: T,
    pub checksum_errors: T,
}

impl Counts<AtomicU64> {
    pub(super) fn load(&self) -> Counts {
        let load = |count: &AtomicU64| count.load(Ordering::Relaxed);
        Counts {
            requests: load(&self.requests),
            read_bytes: load(&self.read_bytes),
            written_bytes: load(&self.written_bytes),
            read_errors: load(&self.read_errors),
            write_errors: load(&self.write_errors),
            checksum_errors: load(&self.checksum_errors),
        }
    }
}

pub(super) fn add(count: &AtomicU64, amount: usize) {
    count.fetch_add(amount as u64, Ordering::Relaxed);
}
