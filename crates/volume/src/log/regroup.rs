//! Putting each file's bytes together before a stripe is sealed.
//!
//! Files that grow side by side leave their pieces mixed, and a reader would pay a request for each.

use mendfs_meta::rows::Extent;

use super::Log;
use super::writer::Writer;
use crate::Result;
use crate::tree::Tx;

/// Copying this much is worth one request saved. So large writes are never copied.
const BYTES_FOR_A_REQUEST: usize = 768 << 10;
/// So is mapping this many extents anew. Random writes, of which few meet, do not reach it.
const EXTENTS_FOR_A_REQUEST: usize = 8;
const LEAST_REQUESTS_SAVED: usize = 4;
const COPY_BYTES: usize = 256 << 10;

impl Log {
    /// Swaps the open stripe for one that is laid out file by file, if that is worth a copy.
    /// Every byte of it that is wanted must be mapped by now.
    ///
    /// The copy has an id of its own, since records may have carried the first one's bytes, and a
    /// place in a stripe never changes its meaning.
    pub(super) fn regroup(&self, tx: &mut Tx, writer: &mut Writer) -> Result<()> {
        let Some(open) = &writer.open else { return Ok(()) };
        let (extents, saved) = tx.joinable_extents(open.id())?;
        let cost = (open.filled() / BYTES_FOR_A_REQUEST).max(extents / EXTENTS_FOR_A_REQUEST);
        let pays = saved >= cost.max(LEAST_REQUESTS_SAVED);
        let Some(mixed) = writer.open.take_if(|_| pays) else { return Ok(()) };
        writer.carried_bytes = 0;
        let grouped = writer.open_or(|id| self.open_stripe(id));
        let mut bytes = Vec::new();
        let moved = tx.relocate(mixed.id(), |_, range| {
            let at = grouped.filled() as u32;
            for start in range.clone().step_by(COPY_BYTES) {
                bytes.clear();
                mixed.copy_to(start..range.end.min(start + COPY_BYTES), &mut bytes)?;
                // It fits: shared bytes are copied once, and dead ones not at all.
                grouped.append(&bytes);
            }
            Ok(vec![Extent { stripe: grouped.id(), at, len: range.len() as u32 }])
        });
        // Otherwise the index refers to bytes that are gone, and must never be committed.
        moved.inspect_err(|error| _ = tx.index().fail(error))?;
        tx.drop_carried(mixed.id())
    }
}
