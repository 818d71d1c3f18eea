//! How far the bytes of files lie from the order that they will be read in.

use mendfs_stripe::StripeId;

use super::View;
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
}
