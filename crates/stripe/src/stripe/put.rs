//! Encoding a sealed stripe and putting its shards.

use bytes::Bytes;
use futures::future::join_all;
use mendfs_code::{Geometry, ShardSet};

use super::{SealedStripe, Stripe};
use crate::{BackendId, Fault, Pool, Result, Slot, Usage, fan_out};

/// A stripe on its way to the backends. It remembers which shards have arrived.
pub struct Encoded {
    stripe: Stripe,
    shards: Vec<Bytes>,
    stored: ShardSet,
    /// The backend that took each stored shard.
    takers: Vec<Option<BackendId>>,
}

impl Encoded {
    pub fn stripe(&self) -> &Stripe {
        &self.stripe
    }

    /// The shards that are not on their backends.
    pub fn unstored(&self) -> ShardSet {
        ShardSet::all(self.shards.len()) - self.stored
    }
}

impl Pool {
    pub fn encode(
        &self,
        sealed: &SealedStripe,
        geometry: Geometry,
        slots: Vec<Slot>,
    ) -> Result<Encoded> {
        let (stripe, shards) = self.pack(sealed, geometry, slots)?;
        Ok(Encoded { stripe, takers: vec![None; shards.len()], shards, stored: ShardSet::EMPTY })
    }

    /// Puts the shards that have not arrived yet, and succeeds if `quorum` of them then have.
    ///
    /// A shard that its backend will not take goes to a member that has none of this stripe.
    /// After a failure, call it again.
    pub async fn put(&self, encoded: &mut Encoded, quorum: usize, usage: &Usage) -> Result<()> {
        let mut tried = encoded.stripe.slots.clone();
        let mut full = ShardSet::EMPTY;
        encoded.stored = self.still_stored(encoded);
        let mut waiting = encoded.unstored();
        while !waiting.is_empty() {
            let (stripe, shards) = (&encoded.stripe, &encoded.shards);
            let (indices, backends): (Vec<usize>, Vec<_>) =
                waiting.iter().filter_map(|i| Some((i, self.backend(stripe.slots[i])?))).unzip();
            let ids: Vec<_> = backends.iter().map(|backend| backend.id()).collect();
            let enough = quorum.saturating_sub(encoded.stored.len());
            let outcomes = fan_out(backends, enough, |backend| {
                let at = ids.iter().position(|id| *id == backend.id()).map(|at| indices[at]);
                async move {
                    let shard = at.ok_or(Fault::Missing)?;
                    backend.put(stripe.key(shard), shards[shard].clone()).await
                }
            });
            for (&shard, (backend, result)) in std::iter::zip(&indices, outcomes.await) {
                match result {
                    Ok(()) => {
                        encoded.stored = encoded.stored.with(shard);
                        encoded.takers[shard] = Some(backend.id());
                    }
                    Err(Fault::Full) => full = full.with(shard),
                    Err(_) => {}
                }
            }
            waiting = ShardSet::EMPTY;
            let placement = self.placement(usage);
            for shard in encoded.unstored().iter() {
                let stripe = &mut encoded.stripe;
                let kept: Vec<_> =
                    (encoded.stored | waiting).iter().map(|i| stripe.slots[i]).collect();
                let Some(spare) = placement.stand_in(stripe, &kept, &tried) else { break };
                stripe.slots[shard] = spare;
                tried.push(spare);
                waiting = waiting.with(shard);
            }
        }
        self.require_count(encoded.stored.len(), (full - encoded.stored).len(), quorum)
    }

    /// The shards that arrived, but for those whose backends have gone or been replaced since.
    pub fn still_stored(&self, encoded: &Encoded) -> ShardSet {
        let holder = |slot| self.backend(slot).filter(|b| b.is_online()).map(|b| b.id());
        let is_there =
            |&shard: &usize| holder(encoded.stripe.slots[shard]) == encoded.takers[shard];
        encoded.stored.iter().filter(is_there).collect()
    }

    /// Deletes, as far as it can, the shards of a stripe that will never have a record.
    pub async fn discard(&self, encoded: &Encoded) {
        let delete = |shard: usize| async move {
            let backend = self.backend(encoded.stripe.slots[shard])?;
            backend.delete(vec![encoded.stripe.key(shard)]).await.ok()
        };
        join_all(self.still_stored(encoded).iter().map(delete)).await;
    }
}
