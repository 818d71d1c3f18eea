//! The shards that are known to be missing or corrupt.
//!
//! A shard on an offline backend is neither. Nothing is known of it, and it is not listed here.

use std::collections::BTreeMap;

use mendfs_stripe::{ShardSet, Slot, Stripe, StripeId};
use parking_lot::{Mutex, MutexGuard};

#[derive(Clone, Debug, Default)]
pub(crate) struct Harm {
    /// Not listed, or listed with the wrong size. The next listing may clear it.
    pub missing: ShardSet,
    /// Failed a read. Only a repair or a good read clears it.
    pub unreadable: ShardSet,
    pub(super) slots: Vec<Slot>,
}

impl Harm {
    pub(super) fn shards(&self) -> ShardSet {
        self.missing | self.unreadable
    }

    pub(super) fn clear(&mut self, shards: ShardSet) {
        (self.missing, self.unreadable) = (self.missing - shards, self.unreadable - shards);
    }
}

#[derive(Default)]
pub(crate) struct Damage(Mutex<BTreeMap<StripeId, Harm>>);

impl Damage {
    pub(crate) fn of(&self, id: StripeId) -> ShardSet {
        self.0.lock().get(&id).map(Harm::shards).unwrap_or_default()
    }

    pub(crate) fn update(&self, stripe: &Stripe, change: impl FnOnce(&mut Harm)) {
        let mut all = self.0.lock();
        let mut harm = all.remove(&stripe.id).unwrap_or_default();
        change(&mut harm);
        if !harm.shards().is_empty() {
            all.insert(stripe.id, Harm { slots: stripe.slots.clone(), ..harm });
        }
    }

    pub(super) fn add_unreadable(&self, stripe: &Stripe, shards: ShardSet) {
        self.update(stripe, |harm| harm.unreadable = harm.unreadable | shards);
    }

    pub(super) fn forget(&self, id: StripeId) {
        self.0.lock().remove(&id);
    }

    /// Do not take the volume's lock while holding this.
    pub(super) fn all(&self) -> MutexGuard<'_, BTreeMap<StripeId, Harm>> {
        self.0.lock()
    }
}
