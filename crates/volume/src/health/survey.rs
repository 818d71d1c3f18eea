//! Finding damage: by listing, which is cheap, and by reading, which is sure.

use std::sync::atomic::Ordering;

use futures::future::join_all;
use mendfs_meta::{Audit, Depth};
use mendfs_stripe::format::{Area, Key};
use mendfs_stripe::{Fault, ShardSet, Slot, Stripe};
use parking_lot::Mutex;

use super::HealthRecord;
use crate::Result;

impl HealthRecord {
    /// Lists the backends, so that the status is current. It repairs nothing.
    pub(crate) async fn survey(&self) -> Result<()> {
        self.find_missing().await?;
        self.audit_metadata(Depth::Presence, false).await.map(drop)
    }

    /// Compares each online backend's listing with the index.
    pub(crate) async fn find_missing(&self) -> Result<()> {
        self.pool.probe_all().await;
        // Only stripes that landed before the listing began can be expected in it.
        let ids = self.log.stripe_ids().await?;
        let seen = Mutex::new(vec![ShardSet::EMPTY; ids.len()]);
        let geometry = self.pool.geometry();
        let mut listings = Vec::new();
        for (slot, backend) in self.pool.online_slots() {
            let (ids, seen) = (&ids, &seen);
            listings.push(async move {
                let listed = backend.visit(Area::Shards, None, |object| {
                    if let Key::Shard(id, shard) = object.key
                        && let Ok(at) = ids.binary_search(&id)
                        && let Ok(Some(stripe)) = self.log.look(|now| now.stripe(id))
                        && stripe.slots.get(shard) == Some(&slot)
                        && stripe.is_sound()
                        && stripe.shard_bytes() == object.bytes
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
        let _ = self.log.refresh().await;
        for (id, seen) in std::iter::zip(ids, seen.into_inner()) {
            let whole = seen.len() == geometry.shards() && self.damaged(id).is_empty();
            if !whole && let Some(stripe) = self.live_stripe(id)? {
                let known: ShardSet = (0..stripe.slots.len())
                    .filter(|&i| listed.contains(&stripe.slots[i]))
                    .collect();
                let missing = known - seen;
                self.update(&stripe, |harm| harm.missing = (harm.missing - known) | missing);
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Reads these shards whole, records what it finds, and returns those that are bad.
    pub(crate) async fn examine(&self, stripe: &Stripe, shards: ShardSet) -> Vec<(usize, Fault)> {
        let read =
            |shard| async move { (shard, self.pool.read_shard(stripe, shard).await.map(drop)) };
        let mut bad = Vec::new();
        for (shard, result) in join_all(shards.iter().map(read)).await {
            let one = ShardSet::EMPTY.with(shard);
            match result {
                Ok(()) => self.note_whole(stripe, one),
                Err(Fault::Unreachable(_) | Fault::Refused(_) | Fault::Full) => {}
                Err(fault) => {
                    self.note_unreadable(stripe, one);
                    bad.push((shard, fault));
                }
            }
        }
        bad
    }

    /// Checks the copies of labels, records and checkpoints. A writer mends them if told to.
    pub(crate) async fn audit_metadata(&self, depth: Depth, mend: bool) -> Result<Audit> {
        // Rot in one copy is a reason to look at them all.
        let errors = || self.pool.online().iter().map(|b| b.counts().checksum_errors).sum::<u64>();
        let rot_seen = mend && errors() > self.audited_errors.load(Ordering::Relaxed);
        let depth = if rot_seen { Depth::Deep } else { depth };
        let audit = self.log.audit(depth, mend).await?;
        if mend {
            self.audited_errors.store(errors(), Ordering::Relaxed);
        }
        self.unmended_metadata.store(audit.unmended.len() as u64, Ordering::Relaxed);
        Ok(audit)
    }
}
