//! Two copies of a format 1 volume gave different shards the same name, and their blocks pass each
//! other's checksums. Only the checksum of the whole shard, in the stripe's row, tells them apart.

use super::Stripe;
use crate::format::Checker;
use crate::{Backend, Fault, Pool};

impl Pool {
    /// Whether a shard that `backend` lists with this size is another copy's.
    /// `None` if it is damaged, and so shows nothing.
    pub async fn is_twin(
        &self,
        stripe: &Stripe,
        shard: usize,
        backend: &Backend,
        listed_bytes: u64,
    ) -> Result<Option<bool>, Fault> {
        let (Ok(checker), Some(sum)) = (self.checker(stripe), stripe.sums.get(shard)) else {
            return Ok(None);
        };
        // A twin is intact at its own size. Ours, cut short or grown, has only some good blocks.
        let Some(layout) = checker.layout.with_shard_bytes(listed_bytes) else { return Ok(None) };
        let (is_as_long, checker) = (layout == checker.layout, Checker { layout, ..checker });
        match backend.get_range(stripe.key(shard), 0..layout.shard_bytes()).await {
            Ok(bytes) if checker.verify(shard, 0, &bytes) => {
                Ok(Some(!is_as_long || checker.shard_sum(&bytes) != *sum))
            }
            Err(fault) if !fault.is_damage() => Err(fault),
            _ => Ok(None),
        }
    }
}
