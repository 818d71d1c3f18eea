//! The shards that are known to be missing or corrupt.
//!
//! A shard on an offline backend is neither. Nothing is known of it, and it is not listed here.

use std::collections::BTreeMap;

use mendfs_stripe::{ShardSet, Slot, Stripe, StripeId};
use parking_lot::MutexGuard;

use super::HealthRecord;
use crate::Result;
use crate::log::Pinned;

pub(super) type Damage = BTreeMap<StripeId, Harm>;

#[derive(Clone, Debug, Default)]
pub(super) struct Harm {
    /// Not listed, or listed with the wrong size. The next listing may clear it.
    pub missing: ShardSet,
    /// Failed a read. Only a repair or a good read clears it.
    pub unreadable: ShardSet,
    pub slots: Vec<Slot>,
}

impl Harm {
    pub(super) fn shards(&self) -> ShardSet {
        self.missing | self.unreadable
    }
}

fn update(damage: &mut Damage, stripe: &Stripe, change: impl FnOnce(&mut Harm)) {
    let mut harm = damage.remove(&stripe.id).unwrap_or_default();
    change(&mut harm);
    if !harm.shards().is_empty() {
        damage.insert(stripe.id, Harm { slots: stripe.slots.clone(), ..harm });
    }
}

impl HealthRecord {
    /// Do not take the log's lock while holding this.
    pub(super) fn damage(&self) -> MutexGuard<'_, Damage> {
        let mut damage = self.damage.lock();
        for (stripe, shards) in self.log.leftovers().take_unstored() {
            update(&mut damage, &stripe, |harm| harm.missing = shards);
        }
        damage
    }

    pub(super) fn update(&self, stripe: &Stripe, change: impl FnOnce(&mut Harm)) {
        update(&mut self.damage(), stripe, change);
    }

    pub(crate) fn damaged(&self, id: StripeId) -> ShardSet {
        self.damage().get(&id).map(Harm::shards).unwrap_or_default()
    }

    pub(crate) fn damaged_stripes(&self) -> Vec<StripeId> {
        self.damage().keys().copied().collect()
    }

    pub(crate) fn note_missing(&self, stripe: &Stripe, shards: ShardSet) {
        self.update(stripe, |harm| harm.missing = harm.missing | shards);
    }

    pub(crate) fn note_unreadable(&self, stripe: &Stripe, shards: ShardSet) {
        self.update(stripe, |harm| harm.unreadable = harm.unreadable | shards);
    }

    /// These shards were read and found right, or were just written.
    pub(crate) fn note_whole(&self, stripe: &Stripe, shards: ShardSet) {
        self.update(stripe, |harm| {
            (harm.missing, harm.unreadable) = (harm.missing - shards, harm.unreadable - shards);
        });
    }

    pub(crate) fn forget(&self, id: StripeId) {
        self.damage().remove(&id);
    }

    /// Notes the damage that reads have met, and returns those stripes.
    pub(crate) fn take_reports(&self) -> Result<Vec<StripeId>> {
        let mut ids = Vec::new();
        for (id, shards) in self.pool.take_reports() {
            if let Some(stripe) = self.live_stripe(id)? {
                self.note_unreadable(&stripe, shards);
                ids.push(id);
            }
        }
        Ok(ids)
    }

    /// A stripe's record, if any file still has bytes in it. If none has, its damage is forgotten.
    pub(crate) fn live_stripe(&self, id: StripeId) -> Result<Option<Pinned>> {
        let stripe = self.log.look(|now| match now.stripe(id)? {
            Some(stripe) if stripe.is_sound() && now.is_live(id)? => Ok(Some(now.pin(stripe))),
            _ => Ok(None),
        })?;
        if stripe.is_none() {
            self.forget(id);
        }
        Ok(stripe)
    }

    /// The shards whose backends are offline.
    pub(crate) fn away(&self, slots: &[Slot]) -> ShardSet {
        let online = |slot| self.pool.backend(slot).is_some_and(|backend| backend.is_online());
        (0..slots.len()).filter(|&shard| !online(slots[shard])).collect()
    }
}
