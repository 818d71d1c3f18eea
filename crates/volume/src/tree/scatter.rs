//! How far the bytes of files lie from the order that they will be read in.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use mendfs_meta::rows::{Extent, Ino};
use mendfs_stripe::StripeId;

use super::{View, range_of};
use crate::Result;

impl View {
    /// How many extents a stripe has, and how many would vanish if it were laid out file by file,
    /// since each goes on where another of its file ends.
    pub(crate) fn joinable_extents(&self, id: StripeId) -> Result<(usize, usize)> {
        let (mut all, mut joinable, mut reached) = (0, 0, None);
        for used in self.uses(id) {
            let used = used?;
            all += 1;
            joinable += usize::from(used.is_live() && reached == Some((used.ino, used.offset)));
            reached = Some((used.ino, used.offset.saturating_add(used.extent.len.into())));
        }
        Ok((all, joinable))
    }

    /// The files that have an extent of under `bytes` in this stripe, other than their first.
    pub(crate) fn files_in_pieces(&self, id: StripeId, bytes: usize) -> Result<BTreeSet<Ino>> {
        let mut files = BTreeSet::new();
        for used in self.uses(id) {
            let used = used?;
            let is_piece = used.offset > 0 && (used.extent.len as usize) < bytes;
            files.extend((is_piece && used.is_live()).then_some(used.ino));
        }
        Ok(files)
    }

    /// Those extents of a file in this stripe, each with its offset, whose place it may choose.
    ///
    /// Shared bytes have one place, and two files may want them in different orders. They follow
    /// the first extent that holds them all, so that no two files take turns at moving them.
    pub(crate) fn leading_extents(&self, id: StripeId, ino: Ino) -> Result<Vec<(u64, Extent)>> {
        let mut uses = self.uses(id).collect::<Result<Vec<_>>>()?;
        uses.sort_by_key(|used| (used.extent.at, Reverse(used.extent.len)));
        let (mut leaders, mut reached) = (Vec::new(), 0);
        for used in uses {
            let range = range_of(used.extent);
            if range.start >= reached {
                leaders.push(
                    Some((used.offset, used.extent)).filter(|_| used.is_live() && used.ino == ino),
                );
            } else if range.end > reached
                && let Some(leader) = leaders.last_mut()
            {
                *leader = None;
            }
            reached = reached.max(range.end);
        }
        Ok(leaders.into_iter().flatten().collect())
    }
}
