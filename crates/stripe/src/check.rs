//! Reading single shards whole, and checking them against their stripe's row.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_backend::{Backend, Fault};
use mendfs_format::Stripe;

use crate::codec::Codec;
use crate::damage::ShardDamage;
use crate::membership::Membership;

/// What reading a whole shard showed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ShardCheck {
    Intact,
    Damaged(ShardDamage),
    /// Its backend cannot be read, so nothing is known about it.
    Offline,
}

pub struct ShardChecker {
    membership: Arc<Membership>,
    codec: Arc<Codec>,
}

impl ShardChecker {
    pub(crate) fn new(membership: Arc<Membership>, codec: Arc<Codec>) -> Self {
        Self { membership, codec }
    }

    pub async fn check_shard(&self, stripe: &Stripe, shard: usize) -> ShardCheck {
        self.judge(stripe, shard, self.read_shard(stripe, shard).await.map(drop))
    }

    /// Reads one block of a shard. `Intact` then speaks of that block alone.
    pub async fn check_block(&self, stripe: &Stripe, shard: usize, number: usize) -> ShardCheck {
        let Ok(checker) = &self.codec.checker(stripe) else { return ShardCheck::Offline };
        let holders =
            stripe.slots.get(shard).map(|slot| self.membership.holders(*slot)).unwrap_or_default();
        let readable: Vec<_> = holders.iter().filter(|backend| backend.is_readable()).collect();
        let (key, block) = (stripe.key(shard), &checker.layout.block(number));
        let read = holders.read(readable.into_iter(), |backend| async move {
            let bytes = backend.get_range(key, block.clone()).await?;
            let is_intact = checker.verify(shard, block.start, &bytes);
            if is_intact { Ok(()) } else { Err(backend.found_corrupt(key)) }
        });
        self.judge(stripe, shard, read.await)
    }

    fn judge(&self, stripe: &Stripe, shard: usize, read: Result<(), Fault>) -> ShardCheck {
        let Err(fault) = read else { return ShardCheck::Intact };
        let backend = stripe.slots.get(shard).and_then(|slot| self.membership.backend(*slot));
        let is_readable = backend.is_some_and(|backend| backend.is_readable());
        if fault.is_damage() || is_readable {
            ShardCheck::Damaged(fault.into())
        } else {
            ShardCheck::Offline
        }
    }

    /// Reads one block to see whether damage has gone, as when a shard is put back by hand.
    /// Only [`Self::check_shard`] can confirm it.
    pub async fn may_have_healed(
        &self,
        stripe: &Stripe,
        shard: usize,
        damage: &ShardDamage,
    ) -> bool {
        let backend = stripe.slots.get(shard).and_then(|slot| self.membership.backend(*slot));
        let (Ok(checker), Some(backend)) = (self.codec.checker(stripe), backend) else {
            return false;
        };
        let number = match damage {
            ShardDamage::Corrupt { blocks, .. } => blocks.first().copied(),
            ShardDamage::Missing | ShardDamage::AccessDenied(_) => Some(0),
        };
        let Some(number) = number.filter(|_| backend.is_readable()) else { return false };
        let block = checker.layout.block(number);
        let read = backend.get_range(stripe.key(shard), block.clone()).await;
        match damage {
            ShardDamage::Corrupt { .. } => {
                read.is_ok_and(|read| checker.verify(shard, block.start, &read))
            }
            ShardDamage::Missing => matches!(read, Ok(_) | Err(Fault::Corrupt)),
            ShardDamage::AccessDenied(_) => read.err().is_none_or(|fault| fault.is_damage()),
        }
    }

    /// Reads a whole shard and checks every byte, and the length, against the stripe's row.
    pub async fn read_shard(&self, stripe: &Stripe, shard: usize) -> Result<Bytes, Fault> {
        let holders =
            stripe.slots.get(shard).map(|slot| self.membership.holders(*slot)).unwrap_or_default();
        let readable: Vec<_> = holders.iter().filter(|backend| backend.is_readable()).collect();
        holders
            .read(readable.into_iter(), |backend| self.read_shard_on(backend, stripe, shard))
            .await
    }

    /// Looks for an intact copy of a shard on the members that the stripe does not use. A member has
    /// one if the shard was moved or rebuilt away from it, and the collector has not been there yet.
    pub async fn find_spare_copy(&self, stripe: &Stripe, shard: usize) -> Option<Bytes> {
        for member in self.membership.members() {
            if !stripe.slots.contains(&member.slot)
                && let Some(backend) = self.membership.backend(member.slot)
                && backend.is_readable()
                && let Ok(bytes) = self.read_shard_on(&backend, stripe, shard).await
            {
                return Some(bytes);
            }
        }
        None
    }

    /// Reads and checks the copy on one backend, whatever the slot's other holders have.
    pub async fn read_shard_on(
        &self,
        backend: &Backend,
        stripe: &Stripe,
        shard: usize,
    ) -> Result<Bytes, Fault> {
        let checker =
            self.codec.checker(stripe).map_err(|error| Fault::Unreachable(error.to_string()))?;
        let (key, len) = (stripe.key(shard), checker.layout.shard_bytes());
        // One byte more, to notice an object that is too long.
        let bytes = backend.fetch(key, 0..len + 1, len).await?;
        let intact = bytes.len() == len
            && checker.verify(shard, 0, &bytes)
            && stripe.has_shard(&checker, shard, &bytes);
        if intact { Ok(bytes) } else { Err(backend.found_corrupt(key)) }
    }
}
