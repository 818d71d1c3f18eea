//! Read-ahead across small files.
//!
//! Files that were written together lie together in a stripe, and are mostly read together, though
//! seldom in the same order. So a small file that is read near another brings its surroundings
//! along. The window is aligned, which makes it serve any order and leave no slivers. It widens
//! with each such read, and narrows when what it brought goes unread.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use mendfs_meta::rows::Ino;
use tokio::time::Instant;

use super::Reader;
use super::shelf::Purpose;
use crate::Result;
use crate::log::Moment;

pub(super) const SMALL_FILE_BYTES: u64 = 512 << 10;
/// Reads that are further apart than this have nothing to do with each other.
const PAUSE: Duration = Duration::from_secs(3);
/// What each miss near an earlier read adds to the window, up to `MOST_STEPS` times.
/// Beyond that only bytes that were put to use widen it.
const STEP_BYTES: usize = 64 << 10;
const MOST_STEPS: usize = 8;
const MOST_WINDOW_BYTES: usize = 4 << 20;
/// After a bad guess, this many reads fetch only what they ask for.
const ABSTENTIONS: usize = 8;
const MOST_EXTENTS: usize = 256;

/// How the guesses have fared lately. It is the volume's, since each file has another handle.
#[derive(Default)]
pub(super) struct Trail {
    last_read: Option<Instant>,
    steps: usize,
    used_bytes: usize,
    abstentions: usize,
}

impl Trail {
    fn note_read(&mut self) {
        if self.last_read.is_none_or(|last| last.elapsed() > PAUSE) {
            *self = Self::default();
        }
        self.last_read = Some(Instant::now());
    }

    /// The window for a read that must fetch, or `None` if guessing does not pay just now.
    fn window(&mut self, is_near: bool, bad_guesses: usize) -> Option<usize> {
        if bad_guesses > 0 {
            (self.steps, self.used_bytes) = (self.steps / 2, self.used_bytes / 2);
            self.abstentions = ABSTENTIONS;
        }
        if self.abstentions > 0 {
            self.abstentions -= 1;
            return None;
        }
        if !is_near {
            return Some(1);
        }
        self.steps = MOST_STEPS.min(self.steps + 1);
        Some(1 << (self.steps * STEP_BYTES + self.used_bytes / 4).ilog2())
    }

    fn note_used(&mut self, bytes: usize) {
        self.used_bytes = (self.used_bytes + bytes).min(4 * MOST_WINDOW_BYTES);
    }
}

impl Reader {
    /// Notes a read of a small file. If it must fetch, it fetches the file up to `end`, and
    /// whatever the window holds around that.
    pub(super) fn read_nearby(
        self: &Arc<Self>,
        now: &Moment<'_>,
        ino: Ino,
        read: Range<u64>,
        end: u64,
    ) -> Result<()> {
        let extents = now.extents(ino, read.start..end.max(read.end), MOST_EXTENTS)?;
        let mut trail = self.trail.lock();
        trail.note_read();
        let most_bytes = MOST_WINDOW_BYTES.min(self.shelf.budget_bytes / 8);
        for run in super::runs(&extents).into_iter().filter(|run| run.offset < read.end) {
            let gaps = self.shelf.gaps(run.stripe, run.range.clone());
            let Some((first, last)) = gaps.first().zip(gaps.last()) else {
                trail.note_used(run.wanted_bytes.min((read.end - read.start) as usize));
                continue;
            };
            let Some(stripe) = now.stripe(run.stripe)? else { continue };
            let is_near = self.shelf.has_recent_guess(stripe.id, PAUSE);
            let Some(window) = trail.window(is_near, self.shelf.take_bad_guesses()) else { break };
            let window = window.min(most_bytes);
            let around = first.start - first.start % window
                ..last.end.next_multiple_of(window).min(stripe.len as usize).max(last.end);
            for gap in self.shelf.gaps(stripe.id, around) {
                if gap.start < last.end && first.start < gap.end {
                    self.prefetch(now, &stripe, gap, Purpose::Guess);
                }
            }
        }
        Ok(())
    }
}
