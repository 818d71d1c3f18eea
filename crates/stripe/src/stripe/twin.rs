//! Two copies of a format 1 volume gave different shards the same name, and their blocks pass each
//! other's checksums. The checksum of the whole shard, in the stripe's row, tells them apart. Where
//! only some blocks are left, they are compared with the shard that the rest of the stripe gives.

use std::ops::Range;

use bytes::Bytes;
use mendfs_code::ShardSet;

use super::Stripe;
use crate::format::{Checker, Key};
use crate::{Backend, Fault, Pool};

impl Pool {
    /// Whether a shard that `backend` lists with this size is another copy's.
    /// `None` if it is damaged, and what is left of it shows no difference.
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
        let len = listed_bytes.min(stripe.shard_bytes()) as usize;
        let good = good_blocks(backend, &checker, shard, len).await?;
        if good.is_empty() {
            return Ok(None);
        }
        if good.len() == checker.layout.shard_blocks() {
            let whole = Vec::from_iter(good.iter().map(|(_, bytes)| &bytes[..])).concat();
            let differs = checker.shard_sum(&whole) != *sum;
            return Ok((differs || is_as_long).then_some(differs));
        }
        let rebuild = self.rebuild(stripe, ShardSet::EMPTY.with(shard), ShardSet::EMPTY, true);
        let differs = match Box::pin(rebuild).await.shards.as_deref() {
            Ok([(_, ours)]) => good.into_iter().any(|(at, bytes)| ours.get(at) != Some(&bytes)),
            // Another size is the usual mark of a twin, and a bad block the usual mark of rot.
            _ => !is_as_long && good.iter().any(|(at, _)| at.start == 0),
        };
        Ok(differs.then_some(true))
    }
}

/// The blocks within the first `len` bytes of a shard that a read would accept.
async fn good_blocks(
    backend: &Backend,
    checker: &Checker,
    shard: usize,
    len: usize,
) -> Result<Vec<(Range<usize>, Bytes)>, Fault> {
    let key = Key::Shard(checker.stripe, shard);
    let read = async |range: Range<usize>| match backend.get_range(key, range).await {
        Err(fault) if fault.is_damage() => Ok(None),
        bytes => bytes.map(Some),
    };
    let blocks = Vec::from_iter(checker.layout.blocks(0..len).map(|(_, block)| block));
    let Some(last) = blocks.last() else { return Ok(Vec::new()) };
    let (all, mut good) = (read(0..last.end).await?, Vec::new());
    for block in blocks {
        let bytes = match &all {
            Some(all) => Some(all.slice(block.clone())),
            // One bad sector fails the read of them all.
            None => read(block.clone()).await?,
        };
        let bytes = bytes.filter(|bytes| checker.verify(shard, block.start, bytes));
        good.extend(bytes.map(|bytes| (block, bytes)));
    }
    Ok(good)
}
