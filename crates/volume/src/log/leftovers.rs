//! Work that the log leaves for the parts above it. They come for it; the log calls none of them.

use std::sync::atomic::{AtomicBool, Ordering};

use mendfs_stripe::{ShardSet, Stripe};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Log;

pub(crate) struct Leftovers {
    /// Stripes that landed without these shards.
    unstored: Mutex<Vec<(Stripe, ShardSet)>>,
    fell_short: Notify,
    /// The backends may hold shards that no stripe owns.
    sweep_due: AtomicBool,
    /// The backends may hold metadata that no recovery needs.
    trim_due: AtomicBool,
    short_of_room: Notify,
    reclaiming: AtomicBool,
}

/// While this lives, a write that finds no room waits for some.
pub(crate) struct Reclaiming<'a>(&'a Log);

impl Leftovers {
    pub(super) fn new() -> Self {
        Self {
            unstored: Mutex::default(),
            fell_short: Notify::new(),
            sweep_due: AtomicBool::new(true),
            trim_due: AtomicBool::new(true),
            short_of_room: Notify::new(),
            reclaiming: AtomicBool::new(false),
        }
    }

    pub(super) fn note_unstored(&self, stripe: &Stripe, shards: ShardSet) {
        self.unstored.lock().push((stripe.clone(), shards));
        self.fell_short.notify_one();
    }

    pub(crate) fn take_unstored(&self) -> Vec<(Stripe, ShardSet)> {
        std::mem::take(&mut self.unstored.lock())
    }

    /// Waits until a stripe has landed without some of its shards.
    pub(crate) async fn fell_short(&self) {
        self.fell_short.notified().await;
    }

    pub(crate) fn want_sweep(&self) {
        self.sweep_due.store(true, Ordering::Relaxed);
    }

    pub(crate) fn take_sweep(&self) -> bool {
        self.sweep_due.swap(false, Ordering::Relaxed)
    }

    pub(crate) fn want_trim(&self) {
        self.trim_due.store(true, Ordering::Relaxed);
    }

    pub(crate) fn take_trim(&self) -> bool {
        self.trim_due.swap(false, Ordering::Relaxed)
    }

    /// Whether a write that finds no room should wait. If there is `garbage`, it asks for a pass.
    pub(super) fn room_may_come(&self, garbage: bool) -> bool {
        if garbage {
            self.short_of_room.notify_one();
        }
        garbage || self.reclaiming.load(Ordering::Relaxed)
    }

    /// Waits until a write has found no room, and there is garbage.
    pub(crate) async fn short_of_room(&self) {
        self.short_of_room.notified().await;
    }
}

impl Log {
    /// For the collector, which makes one pass at a time.
    pub(crate) fn reclaiming(&self) -> Reclaiming<'_> {
        self.leftovers.reclaiming.store(true, Ordering::Relaxed);
        Reclaiming(self)
    }
}

impl Drop for Reclaiming<'_> {
    fn drop(&mut self) {
        self.0.leftovers.reclaiming.store(false, Ordering::Relaxed);
        self.0.signals.progress.notify_waiters();
    }
}
