//! Moving the live bytes of a stripe to the end of the log.

use std::ops::Range;

use mendfs_stripe::StripeId;

use super::Collector;
use crate::log::Need;
use crate::tree::{View, join_ranges};
use crate::{Error, Result};

/// Live ranges this close together are read with one request.
const JOIN_BYTES: usize = 512 << 10;

impl Collector {
    /// Leaves a stored stripe dead.
    pub(super) async fn rewrite(&self, id: StripeId) -> Result<()> {
        let Some(stripe) = self.health.live_stripe(id)? else { return Ok(()) };
        let live = self.log.look(|now| now.live_ranges(id))?;
        let live_bytes = live.iter().map(Range::len).sum();
        let mut spans = Vec::new();
        for range in join_ranges(live, JOIN_BYTES) {
            spans.push((range.clone(), self.reader.read_stripe(&stripe, range).await?));
        }
        let copy = |_: &View, range: Range<usize>, out: &mut Vec<u8>| {
            let span =
                spans.iter().find(|(read, _)| read.start <= range.start && range.end <= read.end);
            let grown = || Error::Failed(format!("the live part of stripe {id} has grown"));
            Ok(span.ok_or_else(grown)?.1.copy_to(range, out)?)
        };
        self.log.edit(Need::Moved(live_bytes), |edit| edit.relocate(id, copy)).await
    }
}
