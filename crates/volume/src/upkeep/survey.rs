//! Finding damage: by listing, which is cheap, and by reading, which is sure.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::future::{BoxFuture, join_all};
use mendfs_meta::{Audit, Depth};
use mendfs_stripe::format::{Area, Key};
use mendfs_stripe::{Fault, ShardSet, Slot, Stripe, StripeId};
use parking_lot::Mutex;

use super::FIRST_STRIPE;
use crate::data::Pinned;
use crate::log::Cut;
use crate::state::Core;
use crate::{Error, Result, Volume};

impl Volume {
    /// Looks at each backend's label now. [`Volume::status`] then knows which are offline.
    pub fn probe(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.core.pool.probe_all())
    }

    /// Lists the backends, so that [`Volume::status`] is current. It repairs nothing.
    pub fn survey(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.core.find_missing().await?;
            self.core.audit_metadata(Depth::Presence, false).await.map(drop)
        })
    }
}

impl Core {
    /// Gives the open stripe its shards, if that is possible, so that it can be looked at.
    pub(super) async fn seal_if_possible(self: &Arc<Self>) {
        let open = self.with(|state| Ok(state.log.as_ref().is_some_and(|log| !log.is_empty())));
        if open == Ok(true) && self.require_quorum().is_ok() {
            let _ = self.commit(Cut::Sealed).await;
        }
    }

    /// A stripe's record, if any file still has bytes in it.
    pub(super) fn live_stripe(&self, id: StripeId) -> Result<Option<Pinned>> {
        let stripe = self.with(|state| match state.stripe(id)? {
            Some(stripe) if stripe.fits(self.pool.geometry()) && state.tx.is_live(id)? => {
                Ok(Some(self.pins.pin(stripe)))
            }
            _ => Ok(None),
        })?;
        if stripe.is_none() {
            self.upkeep.damage.forget(id);
        }
        Ok(stripe)
    }

    pub(super) async fn stripe_ids(&self) -> Result<Vec<StripeId>> {
        let mut ids = Vec::new();
        self.scan(FIRST_STRIPE, |_, row, _| {
            ids.push(row.id);
            Ok(())
        })
        .await?;
        Ok(ids)
    }

    /// The shards whose backends are offline.
    pub(super) fn away(&self, slots: &[Slot]) -> ShardSet {
        let online = |slot| self.pool.backend(slot).is_some_and(|backend| backend.is_online());
        (0..slots.len()).filter(|&shard| !online(slots[shard])).collect()
    }

    /// Compares each online backend's listing with the index.
    pub(super) async fn find_missing(&self) -> Result<()> {
        self.pool.probe_all().await;
        // Only stripes that landed before the listing began can be expected in it.
        let ids = self.stripe_ids().await?;
        let seen = Mutex::new(vec![ShardSet::EMPTY; ids.len()]);
        let geometry = self.pool.geometry();
        let mut listings = Vec::new();
        for (slot, backend) in self.pool.online_slots() {
            let (ids, seen) = (&ids, &seen);
            listings.push(async move {
                let listed = backend.visit(Area::Shards, None, |object| {
                    if let Key::Shard(id, shard) = object.key
                        && let Ok(at) = ids.binary_search(&id)
                        && let Ok(Some(stripe)) = self.with(|state| state.stripe(id))
                        && stripe.slots.get(shard) == Some(&slot)
                        && stripe.fits(geometry)
                        && stripe.shard_bytes(geometry) == object.bytes
                    {
                        let seen = &mut seen.lock()[at];
                        *seen = seen.with(shard);
                    }
                });
                listed.await.ok().map(|()| slot)
            });
        }
        let listed: Vec<Slot> = join_all(listings).await.into_iter().flatten().collect();
        // A follower must not take what the writer has collected meanwhile for lost.
        let _ = self.refresh().await;
        for (id, seen) in std::iter::zip(ids, seen.into_inner()) {
            let whole = seen.len() == geometry.shards() && self.upkeep.damage.of(id).is_empty();
            if !whole && let Some(stripe) = self.live_stripe(id)? {
                let known: ShardSet = (0..stripe.slots.len())
                    .filter(|&i| listed.contains(&stripe.slots[i]))
                    .collect();
                let missing = known - seen;
                self.upkeep
                    .damage
                    .update(&stripe, |harm| harm.missing = (harm.missing - known) | missing);
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Reads these shards whole, records what it finds, and returns those that are bad.
    pub(super) async fn examine(&self, stripe: &Stripe, shards: ShardSet) -> Vec<(usize, Fault)> {
        let read =
            |shard| async move { (shard, self.pool.read_shard(stripe, shard).await.map(drop)) };
        let mut bad = Vec::new();
        for (shard, result) in join_all(shards.iter().map(read)).await {
            let one = ShardSet::EMPTY.with(shard);
            match result {
                Ok(()) => self.upkeep.damage.update(stripe, |harm| harm.clear(one)),
                Err(Fault::Unreachable(_) | Fault::Refused(_) | Fault::Full) => {}
                Err(fault) => {
                    self.upkeep.damage.add_unreadable(stripe, one);
                    bad.push((shard, fault));
                }
            }
        }
        bad
    }

    /// Checks the copies of labels, records and checkpoints. A writer mends them if told to.
    pub(super) async fn audit_metadata(&self, depth: Depth, mend: bool) -> Result<Audit> {
        let holdings = || async {
            match &*self.journal.lock().await {
                Some(journal) => Ok(journal.holdings()),
                None => self.with(|state| state.holdings.clone().ok_or(Error::Closed)),
            }
        };
        // Rot in one copy is a reason to look at them all.
        let errors = || self.pool.online().iter().map(|b| b.counts().checksum_errors).sum::<u64>();
        let rot_seen = mend && errors() > self.upkeep.audited_errors.load(Ordering::Relaxed);
        let before = holdings().await?;
        let checked = if mend { before } else { before.read_only() };
        let depth = if rot_seen { Depth::Deep } else { depth };
        let mut audit = checked.audit(&self.pool, self.pool.online(), depth).await;
        if mend {
            self.upkeep.audited_errors.store(errors(), Ordering::Relaxed);
        }
        if !audit.unmended.is_empty() {
            // What a checkpoint has made obsolete meanwhile may be gone.
            let _ = self.refresh().await;
            let now = holdings().await?;
            audit.unmended.retain(|(_, key, _)| now.needs(*key));
            audit.broken &= !audit.unmended.is_empty();
        }
        self.upkeep.unmended_metadata.store(audit.unmended.len() as u64, Ordering::Relaxed);
        Ok(audit)
    }
}
