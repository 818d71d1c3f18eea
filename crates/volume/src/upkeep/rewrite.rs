//! Moving the live bytes of a stripe to the end of the log.
//!
//! Bytes that several extents share are moved once and stay shared. A file's content, times and
//! revision do not change.

use std::ops::Range;
use std::sync::Arc;

use mendfs_meta::rows::{CarriedRow, Extent};
use mendfs_stripe::StripeId;

use super::FIRST_STRIPE;
use crate::data::{join_ranges, range_of};
use crate::fs::View;
use crate::log::Need;
use crate::state::{Core, State};
use crate::{Error, Result};

/// Live ranges this close together are read with one request.
const JOIN_BYTES: usize = 512 << 10;

impl View {
    /// The ranges of a stripe that some extent covers. They only ever shrink.
    pub(super) fn live_ranges(&self, id: StripeId) -> Result<Vec<Range<usize>>> {
        let ranges = self.uses(id).map(|used| Ok(range_of(used?.extent))).collect::<Result<_>>()?;
        Ok(join_ranges(ranges, 0))
    }
}

impl Core {
    /// Leaves a stored stripe dead.
    pub(super) async fn rewrite(self: &Arc<Self>, id: StripeId) -> Result<()> {
        let Some(stripe) = self.live_stripe(id)? else { return Ok(()) };
        let live = self.with(|state| state.tx.live_ranges(id))?;
        let live_bytes = live.iter().map(Range::len).sum();
        let mut spans = Vec::new();
        for range in join_ranges(live, JOIN_BYTES) {
            spans.push((range.clone(), self.read_stripe(&stripe, range).await?));
        }
        let copy = |_: &State, range: Range<usize>, out: &mut Vec<u8>| {
            let span =
                spans.iter().find(|(read, _)| read.start <= range.start && range.end <= read.end);
            let grown = || Error::Failed(format!("the live part of stripe {id} has grown"));
            Ok(span.ok_or_else(grown)?.1.copy_to(range, out)?)
        };
        self.edit(Need::Moved(live_bytes), |state| self.relocate(state, id, copy)).await
    }

    /// Takes over the bytes that the journal carried for an earlier writer's open stripe. That
    /// writer may have put shards under the stripe's keys, so the stripe itself cannot be finished.
    pub(crate) fn adopt_carried(self: &Arc<Self>, state: &mut State) -> Result<()> {
        let first = CarriedRow { stripe: FIRST_STRIPE.id, at: 0 };
        loop {
            let Some(row) = state.tx.index.scan(&first, |_| true).next() else { return Ok(()) };
            let id = row?.0.stripe;
            if state.stripe(id)?.is_none() {
                self.relocate(state, id, |state, range, out| state.copy_unstored(id, range, out))?;
            }
            state.drop_carried(id)?;
        }
    }

    /// Appends each live range anew, and points the extents at it.
    fn relocate(
        self: &Arc<Self>,
        state: &mut State,
        id: StripeId,
        copy: impl Fn(&State, Range<usize>, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        // In file order, so that a file's neighbouring extents come to lie together and join.
        let uses = state.tx.uses(id).collect::<Result<Vec<_>>>()?;
        let mut shared: Vec<Range<usize>> = uses.iter().map(|used| range_of(used.extent)).collect();
        shared.sort_unstable_by_key(|range| range.start);
        shared.dedup_by(|next, kept| {
            let overlaps = next.start < kept.end;
            kept.end = if overlaps { kept.end.max(next.end) } else { kept.end };
            overlaps
        });
        let mut moved: Vec<Vec<Extent>> = vec![Vec::new(); shared.len()];
        let mut bytes = Vec::new();
        for used in uses {
            let old = range_of(used.extent);
            let at = shared.partition_point(|range| range.start <= old.start) - 1;
            if moved[at].is_empty() {
                bytes.clear();
                copy(state, shared[at].clone(), &mut bytes)?;
                moved[at] = self.append(state, &bytes)?;
            }
            state.tx.remove_extent(used.ino, used.offset, used.extent)?;
            // The new place is several extents if it runs over the end of a stripe.
            let mut start = shared[at].start;
            for piece in &moved[at] {
                let (from, to) = (start.max(old.start), old.end.min(start + piece.len as usize));
                if from < to {
                    let extent = Extent {
                        at: piece.at + (from - start) as u32,
                        len: (to - from) as u32,
                        ..*piece
                    };
                    let offset = used.offset.saturating_add((from - old.start) as u64);
                    state.tx.map(used.ino, offset, extent)?;
                }
                start += piece.len as usize;
            }
        }
        Ok(())
    }
}
