//! Two copies of a format 1 volume gave different shards the same name, and their blocks pass each
//! other's checksums. Only the checksum of the whole shard, in the stripe's row, tells them apart.

use super::Stripe;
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
        let is_as_long = listed_bytes == stripe.shard_bytes();
        let range = match is_as_long {
            true => 0..checker.layout.shard_bytes(),
            false => checker.layout.block_at(0).1,
        };
        match backend.get_range(stripe.key(shard), range).await {
            Ok(bytes) if checker.verify(shard, 0, &bytes) => {
                Ok(Some(!is_as_long || checker.shard_sum(&bytes) != *sum))
            }
            Err(fault) if !fault.is_damage() => Err(fault),
            _ => Ok(None),
        }
    }
}
