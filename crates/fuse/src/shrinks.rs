//! Truncations that the volume has made and the kernel may not have taken in.
//!
//! The kernel fills a page with zeros where a read falls short, and shows them up to the size that it knows. It lowers
//! that size only when the truncating thread runs again, after our answer. Until then a short read must wait.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use mendfs_volume::Ino;
use parking_lot::Mutex;

use crate::caller::Caller;

/// Our answer wakes the thread, and it does not sleep again before it has lowered the size. One that is never seen
/// asleep is taken to have got that far after this long.
const GRACE: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(crate) struct Shrinks(Mutex<Vec<Arc<Shrink>>>);

struct Shrink {
    ino: Ino,
    old_size: u64,
    caller: Caller,
    answered: OnceLock<Instant>,
}

/// To be dropped once the truncation has been answered.
pub(crate) struct Unanswered(Arc<Shrink>);

impl Drop for Unanswered {
    fn drop(&mut self) {
        self.0.answered.get_or_init(Instant::now);
    }
}

impl Shrink {
    fn is_old(&self) -> bool {
        self.answered.get().is_some_and(|answered| answered.elapsed() > GRACE)
    }

    fn is_taken_in(&self) -> bool {
        self.is_old() || self.answered.get().is_some() && self.caller.is_seen_at_rest()
    }
}

impl Shrinks {
    pub fn begin(&self, ino: Ino, old_size: u64, caller: Caller) -> Unanswered {
        let shrink = Arc::new(Shrink { ino, old_size, caller, answered: OnceLock::new() });
        let mut shrinks = self.0.lock();
        shrinks.retain(|other| !other.is_old() && !other.caller.is_same_thread(caller));
        shrinks.push(shrink.clone());
        Unanswered(shrink)
    }

    /// Waits until the kernel may be told that a file has nothing from `end` on.
    pub async fn wait(&self, ino: Ino, end: u64) {
        let hides = |shrink: &&Arc<Shrink>| shrink.ino == ino && shrink.old_size > end;
        let shrinks: Vec<_> = self.0.lock().iter().filter(hides).cloned().collect();
        for shrink in shrinks {
            while !shrink.is_taken_in() {
                tokio::time::sleep(POLL).await;
            }
            self.0.lock().retain(|other| !Arc::ptr_eq(other, &shrink));
        }
    }
}
