//! What the record keeps in the state directory. Losing it costs only repeated work.

use std::path::Path;

use mendfs_meta::StateDir;
use mendfs_stripe::{ShardSet, StripeId};
use serde::{Deserialize, Serialize};

use super::HealthRecord;
use crate::{Access, Result};

const SCRUBS: &str = "scrub-notes";
const DAMAGE: &str = "damage";
const MOST_NOTED_STRIPES: usize = 10_000;

/// When each kind of scrub last ended, in Unix seconds.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Scrubs {
    pub last: Option<u64>,
    pub last_deep: Option<u64>,
}

/// Shards that a listing would take for good.
type Unreadable = Vec<(StripeId, u32)>;

pub(crate) fn unix_now() -> u64 {
    mendfs_stripe::ambient::unix_seconds()
}

impl HealthRecord {
    pub(crate) fn note_scrub(&self) {
        self.scrubs.lock().last = Some(unix_now());
    }

    pub(crate) fn note_deep_scrub(&self) {
        self.scrubs.lock().last_deep = Some(unix_now());
    }

    pub(crate) fn last_deep_scrub(&self) -> Option<u64> {
        self.scrubs.lock().last_deep
    }

    pub(super) fn load_notes(&self, state_dir: &Path) -> Result<()> {
        let volume = self.pool.volume();
        *self.scrubs.lock() = StateDir::peek(state_dir, volume, SCRUBS).unwrap_or_default();
        let noted: Unreadable = StateDir::peek(state_dir, volume, DAMAGE).unwrap_or_default();
        for (id, bits) in noted {
            if let Some(stripe) = self.live_stripe(id)? {
                let shards = ShardSet::from_bits(bits) & ShardSet::all(stripe.slots.len());
                self.note_unreadable(&stripe, shards);
            }
        }
        Ok(())
    }

    pub(crate) fn save(&self) {
        let (Access::Write, Ok(state_dir)) = (self.access, self.log.state_dir()) else { return };
        let scrubs = self.scrubs.lock();
        let damage = self.damage();
        let unreadable = damage.iter().map(|(id, harm)| (*id, harm.unreadable.bits()));
        let unreadable: Unreadable =
            unreadable.filter(|(_, bits)| *bits != 0).take(MOST_NOTED_STRIPES).collect();
        drop(damage);
        let mut saved = Ok(());
        if state_dir.load::<Scrubs>(SCRUBS).unwrap_or_default() != *scrubs {
            saved = state_dir.save(SCRUBS, &*scrubs);
        }
        if state_dir.load::<Unreadable>(DAMAGE).unwrap_or_default() != unreadable {
            saved = saved.and(state_dir.save(DAMAGE, &unreadable));
        }
        if let Err(error) = saved {
            tracing::warn!(%error, "cannot save the record of damage");
        }
    }
}
