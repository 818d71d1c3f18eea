//! Copies extents from many stripes into new ones, in the order that they are given.
//!
//! As in any rewrite, no extent moves until its new stripe has all its shards. Whatever shares the
//! bytes moves with them, and what was overwritten meanwhile is simply not there to move.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use futures::{StreamExt, stream};
use mendfs_meta::rows::{Extent, Ino};
use mendfs_stripe::StripeId;

use super::{Collector, Effort};
use crate::log::{Cut, Need};
use crate::reader::{Run, runs};
use crate::tree::Tx;
use crate::{Error, Result};

/// Of one new stripe. It bounds how long the lock is held to join them.
pub(super) const MOST_EXTENTS: usize = 4096;
const PARALLEL_FETCHES: usize = 8;
/// What a request counts for against the rate limit, however little it fetches.
const LEAST_CHARGE_BYTES: usize = 64 << 10;

pub(super) struct Convoy<'a> {
    collector: &'a Collector,
    effort: Effort,
    most_bytes: u64,
    /// For the next stripe, each extent with its file.
    waiting: Vec<(Ino, Extent)>,
    waiting_bytes: usize,
    pub boarded_bytes: u64,
    pub moved_bytes: u64,
}

/// Something of each extent, by where the extent lies.
type ByPlace<T> = BTreeMap<(StripeId, usize), T>;

fn place(extent: Extent) -> (StripeId, usize) {
    (extent.stripe, extent.at as usize)
}

impl<'a> Convoy<'a> {
    pub(super) fn new(collector: &'a Collector, effort: Effort, most_bytes: u64) -> Self {
        let waiting = Vec::new();
        Self {
            collector,
            effort,
            most_bytes,
            waiting,
            waiting_bytes: 0,
            boarded_bytes: 0,
            moved_bytes: 0,
        }
    }

    /// Takes all of these extents, or returns false if no more may be copied in this pass.
    pub(super) async fn board(&mut self, ino: Ino, extents: Vec<Extent>) -> Result<bool> {
        let bytes: u64 = extents.iter().map(|extent| u64::from(extent.len)).sum();
        if self.boarded_bytes + bytes > self.most_bytes || !self.collector.all_are_online() {
            return Ok(false);
        }
        self.boarded_bytes += bytes;
        for extent in extents {
            if self.waiting_bytes + extent.len as usize > self.collector.stripe_bytes()
                || self.waiting.len() == MOST_EXTENTS
            {
                self.leave().await?;
            }
            self.waiting.push((ino, extent));
            self.waiting_bytes += extent.len as usize;
        }
        Ok(true)
    }

    /// Stores what is waiting as one stripe, and points the extents at it.
    pub(super) async fn leave(&mut self) -> Result<()> {
        let (Collector { log, pool, .. }, mut waiting) =
            (self.collector, std::mem::take(&mut self.waiting));
        if std::mem::take(&mut self.waiting_bytes) == 0 {
            return Ok(());
        }
        // Behind data that cannot be committed, these changes could not be either.
        log.commit(Cut::All).await?;
        let mut bytes = self.fetch(waiting.iter().map(|(_, extent)| *extent)).await?;
        // A file with a hole that cannot be read would never be in order, and be copied each time.
        let lacking = waiting.iter().filter(|(_, extent)| !bytes.contains_key(&place(*extent)));
        let unreadable: BTreeSet<Ino> = lacking.map(|(ino, _)| *ino).collect();
        waiting.retain(|(ino, _)| !unreadable.contains(ino));

        let (mut open, mut copies) = (log.open_aside()?, ByPlace::new());
        for (_, extent) in waiting {
            let Some(bytes) = bytes.remove(&place(extent)) else { continue };
            let at = open.filled() as u32;
            let copy = Extent { stripe: open.id(), at, len: open.append(&bytes) as u32 };
            copies.insert(place(extent), copy);
        }
        let (id, filled, shards) = (open.id(), open.filled(), pool.geometry().shards());
        if filled == 0 {
            return Ok(());
        }
        let encoded = log.store_aside(&open.seal(), shards).await?;
        let landed = log.edit(Need::Metadata, |edit| edit.land_aside(&encoded, shards)).await;
        landed.inspect_err(|_| log.leftovers().want_sweep())?;
        self.moved_bytes += filled as u64;

        for source in BTreeSet::from_iter(copies.keys().map(|(source, _)| *source)) {
            let copy = |range| Vec::from_iter(copy_of(&copies, source, range));
            log.edit(Need::Metadata, |edit| Tx::relocate(edit, source, |_, range| Ok(copy(range))))
                .await?;
            tokio::task::yield_now().await;
        }
        // An extent joins only the one before it, and they came in the order of their sources.
        let same = |range: Range<usize>| {
            vec![Extent { stripe: id, at: range.start as u32, len: range.len() as u32 }]
        };
        log.edit(Need::Metadata, |edit| Tx::relocate(edit, id, |_, range| Ok(same(range)))).await
    }

    /// The bytes of those extents that can be read.
    async fn fetch(&self, extents: impl Iterator<Item = Extent>) -> Result<ByPlace<Vec<u8>>> {
        let Collector { health, reader, runner, .. } = self.collector;
        let extents: Vec<(u64, Extent)> = extents.map(|extent| (0, extent)).collect();
        let lens: ByPlace<usize> =
            extents.iter().map(|(_, e)| (place(*e), e.len as usize)).collect();
        let runs = runs(&extents);
        let charge: usize = runs.iter().map(|run| run.range.len().max(LEAST_CHARGE_BYTES)).sum();
        let read = |run: Run| async move {
            let Some(stripe) = health.live_stripe(run.stripe)? else { return Ok(None) };
            match reader.read_stripe(&stripe, run.range.clone()).await {
                Err(Error::Unreadable(_)) => Ok(None),
                span => span.map(|span| Some((run, span))),
            }
        };
        let fetch_all = async {
            let mut reads = stream::iter(runs).map(read).buffer_unordered(PARALLEL_FETCHES);
            let mut bytes = ByPlace::new();
            while let Some(read) = reads.next().await {
                let Some((Run { stripe, range, .. }, span)) = read? else { continue };
                for (&(_, at), &len) in lens.range((stripe, range.start)..(stripe, range.end)) {
                    // Runs may overlap, and an extent is taken only from one that has all of it.
                    if at + len <= range.end {
                        let mut copy = Vec::with_capacity(len);
                        span.copy_to(at..at + len, &mut copy)?;
                        bytes.insert((stripe, at), copy);
                    }
                }
            }
            Ok(bytes)
        };
        match self.effort.asked {
            true => fetch_all.await,
            false => runner.paced(charge as u64, fetch_all).await,
        }
    }
}

/// Where a range of an old stripe has gone, if it lies within one extent that was copied.
fn copy_of(copies: &ByPlace<Extent>, source: StripeId, range: Range<usize>) -> Option<Extent> {
    let (&(_, start), copy) = copies.range((source, 0)..=(source, range.start)).next_back()?;
    (range.end <= start + copy.len as usize).then(|| Extent {
        at: copy.at + (range.start - start) as u32,
        len: range.len() as u32,
        ..*copy
    })
}
