//! Keeping a volume whole and small, and saying how it is.
//!
//! Of these locks `collecting` is taken before `mending`.

mod collect;
mod damage;
mod fsck;
mod membership;
mod paths;
mod repair;
mod rewrite;
mod scrub;
mod status;
mod survey;
mod throttle;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use mendfs_meta::StateDir;
use mendfs_meta::rows::StripeRow;
use mendfs_stripe::{Epoch, StripeId, VolumeId};
use parking_lot::Mutex;
use tokio::time::Instant;

use self::damage::Damage;
use self::paths::Named;
use self::scrub::{NOTES, Notes};
use self::throttle::Throttle;
use crate::{Options, Progress, RepairTotals};

const FIRST_STRIPE: StripeRow = StripeRow { id: StripeId { epoch: Epoch(0), seq: 0 } };

pub(crate) struct Upkeep {
    pub damage: Damage,
    throttle: Throttle,
    notes: Mutex<Notes>,
    /// Held by the collector, and by whoever moves shards between backends.
    collecting: tokio::sync::Mutex<collect::Memory>,
    /// Held for a pass of the scrubber.
    mending: tokio::sync::Mutex<()>,
    /// Commands that wait for `mending`. A background pass gives way to them.
    commands_waiting: AtomicUsize,
    totals: Mutex<RepairTotals>,
    /// The totals when `replace` began, since the scrubber may start on its work.
    totals_at_replace: Mutex<Option<RepairTotals>>,
    progress: Mutex<Option<(Instant, Progress)>>,
    /// Copies of metadata that the last audit left missing or corrupt.
    unmended_metadata: AtomicU64,
    /// Checksum errors, over all backends, as of the last audit.
    audited_errors: AtomicU64,
    lost_names: Mutex<Named>,
    /// The backends may hold shards that no stripe owns.
    sweep_due: AtomicBool,
    /// The backends may hold metadata that no recovery needs.
    trim_due: AtomicBool,
}

impl Upkeep {
    pub(crate) fn new(options: &Options, volume: VolumeId) -> Self {
        Self {
            damage: Damage::default(),
            throttle: Throttle::new(options.rate_limit),
            notes: Mutex::new(
                StateDir::peek(&options.state_dir, volume, NOTES).unwrap_or_default(),
            ),
            collecting: Default::default(),
            mending: Default::default(),
            commands_waiting: Default::default(),
            totals: Default::default(),
            totals_at_replace: Default::default(),
            progress: Default::default(),
            unmended_metadata: Default::default(),
            audited_errors: Default::default(),
            lost_names: Default::default(),
            sweep_due: AtomicBool::new(true),
            trim_due: AtomicBool::new(true),
        }
    }

    pub(crate) fn note_foreground(&self) {
        self.throttle.note_foreground();
    }

    pub(crate) fn want_sweep(&self) {
        self.sweep_due.store(true, Ordering::Relaxed);
    }

    pub(crate) fn want_trim(&self) {
        self.trim_due.store(true, Ordering::Relaxed);
    }
}
