//! Saving what is left of a stripe that has lost some of its data for good.
//!
//! Its shards cannot be rebuilt, since none would match the stripe's record. So the bytes that can
//! still be read move to the end of the log, where they have full redundancy again. The lost bytes
//! keep their place, and come back if the shards do.

use std::ops::Range;

use mendfs_stripe::{ShardSet, Stripe};

use super::{Bill, Repairer};
use crate::Result;
use crate::log::{Cut, Need};
use crate::tree::View;

/// How many bytes of `range` lie in the `lost` ranges.
fn overlap(range: &Range<usize>, lost: &[Range<usize>]) -> usize {
    lost.iter().map(|lost| (range.start.max(lost.start)..range.end.min(lost.end)).len()).sum()
}

impl Repairer {
    pub(super) async fn rescue(&self, stripe: &Stripe, bill: &Bill<'_>) -> Result<()> {
        // A backend that returns may bring all back, and a stripe written without it is narrower.
        let all_online = self.pool.online().len() == self.pool.members().len();
        tracing::error!(stripe = %stripe.id, "too little can be read; `mendfs status` names the files");
        let known = self.health.beyond_reach(stripe);
        let live = self.log.look(|now| now.live_ranges(stripe.id))?;
        let readable: usize = live.iter().map(|range| range.len() - overlap(range, &known)).sum();
        if !all_online || readable == 0 || !self.health.flaws(stripe).withheld().is_empty() {
            return Ok(());
        }
        let salvage = self.salvage(stripe, bill).await?;
        let flaws = salvage.flaws();
        if !(salvage.away() | flaws.withheld()).is_empty() {
            return Ok(());
        }
        let (lost, span) =
            (self.pool.beyond_reach(stripe, &flaws, ShardSet::EMPTY), salvage.span());
        let cuts: Vec<usize> = lost.iter().flat_map(|range| [range.start, range.end]).collect();
        let copy = |_: &View, range: Range<usize>, out: &mut Vec<u8>| {
            let data = (overlap(&range, &lost) == 0)
                .then(|| self.pool.unpack(stripe, &span, range.clone()));
            // What turns out to be forged stays where it is, like what is lost.
            Ok(data.and_then(Result::ok).map_or(Ok(()), |data| data.copy_to(range, out))?)
        };
        let moved = self.log.edit(Need::Data(readable), |edit| {
            edit.split_extents(stripe.id, &cuts)?;
            edit.relocate(stripe.id, copy)
        });
        moved.await?;
        tracing::warn!(stripe = %stripe.id, "moved what can be read out of a stripe beyond repair");
        self.log.commit(Cut::Sealed).await
    }
}
