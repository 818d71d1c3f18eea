//! Reading stored bytes by way of the cache. Only users' reads do: upkeep must see the backends.

use std::ops::Range;

use mendfs_code::ShardSet;

use super::{Run, Span, Stripe};
use crate::{Cache, Pool, Result};

impl Pool {
    /// As `read_stored`, which it asks only for what lies from the first block that the cache
    /// lacks to the last. So a cache never adds a request.
    pub(super) async fn read_cached(
        &self,
        cache: Option<&Cache>,
        stripe: &Stripe,
        stored: Range<usize>,
        damaged: ShardSet,
    ) -> Result<Span> {
        let Some(cache) = cache else { return self.read_stored(stripe, stored, damaged).await };
        let checker = self.checker(stripe)?;
        let layout = checker.layout;
        let found = cache.load(stripe, checker, layout.cover(stored.clone()).collect()).await;
        let runs = found.into_iter().map(|(shard, start, bytes)| Run { shard, start, bytes });
        let mut span = Span { layout, runs: runs.collect() };

        let (mut at, mut lacking) = (stored.start, None::<Range<usize>>);
        for piece in layout.pieces(stored.clone()) {
            let end = at + piece.stored.len();
            if span.stored(piece.shard, &piece.stored).is_none() {
                lacking.get_or_insert(at..end).end = end;
            }
            at = end;
        }
        let miss_bytes = lacking.as_ref().map_or(0, Range::len);
        cache.count(stored.len() - miss_bytes, miss_bytes);
        if let Some(lacking) = lacking {
            let fetched = self.read_stored(stripe, lacking.clone(), damaged).await?.runs;
            let mut blocks = Vec::new();
            for (shard, wanted) in layout.cover(lacking) {
                for run in fetched.iter().filter(|run| run.shard == shard) {
                    let start = wanted.start.max(run.start);
                    let end = wanted.end.min(run.start + run.bytes.len());
                    if start < end {
                        blocks.push((
                            shard,
                            start,
                            run.bytes.slice(start - run.start..end - run.start),
                        ));
                    }
                }
            }
            cache.store(stripe, checker, blocks).await;
            span.runs.extend(fetched);
        }
        Ok(span)
    }
}
