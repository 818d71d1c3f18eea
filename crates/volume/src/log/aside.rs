//! Stripes that upkeep fills beside the log.
//!
//! A stripe of the log is pointed at before it is stored, and lands with a bare write quorum. That
//! is right for new bytes, and would cost old ones their redundancy. These are stored first. Until
//! one has its record its shards look like strays, so the caller keeps the collector from sweeping.

use mendfs_stripe::format::Layout;
use mendfs_stripe::{Encoded, OpenStripe, SealedStripe, Usage};

use super::{Edit, Log};
use crate::{Error, Result};

impl Log {
    pub(crate) fn open_aside(&self) -> Result<OpenStripe> {
        let id = self.with(|state| Ok(state.writer()?.next_id()))?;
        Ok(self.open_stripe(id))
    }

    /// Stores at least `shards` of its shards, or leaves none.
    pub(crate) async fn store_aside(
        &self,
        sealed: &SealedStripe,
        shards: usize,
    ) -> Result<Encoded> {
        let geometry = self.pool.geometry();
        let shard_bytes = Layout::new(geometry, sealed.filled()).shard_bytes() as u64;
        let (slots, usage) = self.with(|state| {
            let (tx, writer) = state.split()?;
            Ok(self.place(tx, writer, shard_bytes))
        })?;
        let mut encoded = self.encode(sealed, geometry, slots).await?;
        if let Err(error) = self.pool.put(&mut encoded, shards, &usage).await {
            self.pool.discard(&encoded).await;
            self.leftovers.want_sweep();
            return Err(error.into());
        }
        Ok(encoded)
    }
}

impl Edit<'_> {
    /// Gives a stripe that was stored aside its record, if `shards` of it are still in place.
    pub(crate) fn land_aside(&mut self, encoded: &Encoded, shards: usize) -> Result<()> {
        let (pool, stripe) = (&self.log.pool, encoded.stripe());
        // A member that has begun to drain meanwhile may be past looking for its stripes.
        let members = pool.members();
        let stays = |slot| members.iter().any(|member| member.slot == slot && !member.draining);
        if pool.still_stored(encoded).len() < shards || !stripe.slots.iter().copied().all(stays) {
            return Err(Error::Unavailable("a backend left while a stripe was rewritten".into()));
        }
        // A reshape goes on without some backends, so their shards may have gone to other domains.
        let placement = pool.placement(&Usage::new()).shaped(stripe.geometry);
        let spare =
            placement.domains().may_fail(stripe.slots.iter().copied(), stripe.geometry.data());
        let is_degraded = pool.online().len() < members.len();
        if pool.scheme().origin().is_some() && is_degraded && spare < placement.domains_to_spare() {
            return Err(Error::Unavailable("a domain left while a stripe was rewritten".into()));
        }
        self.tx.land(stripe)?;
        if !encoded.unstored().is_empty() {
            self.log.leftovers.note_unstored(stripe, encoded.unstored());
        }
        Ok(())
    }
}
