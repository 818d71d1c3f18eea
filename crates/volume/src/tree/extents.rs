//! The map from a file's bytes to places in stripes.
//!
//! Every extent has a twin row under its stripe, and only [`Tx::put_extent`] and
//! [`Tx::remove_extent`] touch either. There is no count to go wrong: a stripe is live exactly
//! when it has such a row.

use std::ops::Range;

use mendfs_meta::rows::{Extent, ExtentRow, Ino, Inode, UseRow};
use mendfs_stripe::StripeId;

use super::{Tx, View};
use crate::Result;

/// The most extents that one step of a long operation handles under the lock.
pub(crate) const STEP_EXTENTS: usize = 1024;

/// An extent with its owner.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Use {
    pub ino: Ino,
    pub offset: u64,
    pub extent: Extent,
}

pub(crate) fn range_of(extent: Extent) -> Range<usize> {
    extent.at as usize..extent.at as usize + extent.len as usize
}

/// Sorts ranges, and joins those that overlap or are at most `gap` apart.
pub(crate) fn join_ranges(mut ranges: Vec<Range<usize>>, gap: usize) -> Vec<Range<usize>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let joins = next.start <= kept.end + gap;
        if joins {
            kept.end = kept.end.max(next.end);
        }
        joins
    });
    ranges
}

/// The part of the extent at `offset` that lies within `range`, and where that starts.
fn clip(offset: u64, extent: Extent, range: &Range<u64>) -> Option<(u64, Extent)> {
    let start = offset.max(range.start);
    let end = offset.saturating_add(extent.len.into()).min(range.end);
    (start < end).then(|| {
        let at = extent.at.saturating_add((start - offset) as u32);
        (start, Extent { at, len: (end - start) as u32, ..extent })
    })
}

impl View {
    fn extent_at_or_before(&self, ino: Ino, offset: u64) -> Result<Option<(u64, Extent)>> {
        let found = self.index.floor(&ExtentRow { ino, offset }, |row| row.ino == ino)?;
        Ok(found.map(|(row, extent)| (row.offset, extent)))
    }

    /// Where a scan must start to meet the extent that holds `offset`.
    pub(super) fn first_extent(&self, ino: Ino, offset: u64) -> Result<u64> {
        Ok(self.extent_at_or_before(ino, offset)?.map_or(offset, |(start, _)| start))
    }

    /// Up to `limit` whole extents that overlap a range.
    fn overlapping(
        &self,
        ino: Ino,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Extent)>> {
        let mut found = Vec::new();
        let before = self.extent_at_or_before(ino, range.start)?;
        found.extend(before.filter(|(start, extent)| clip(*start, *extent, range).is_some()));
        let covered =
            found.first().map_or(range.start, |(start, e)| start.saturating_add(e.len.into()));
        if covered < range.end {
            let first = ExtentRow { ino, offset: covered };
            let rows = self.index.scan(&first, |row| row.ino == ino && row.offset < range.end);
            for row in rows.take(limit - found.len()) {
                found.push(row.map(|(row, extent)| (row.offset, extent))?);
            }
        }
        Ok(found)
    }

    /// Up to `limit` extents of a range, in order and cut to it.
    pub(crate) fn extents(
        &self,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Extent)>> {
        let whole = self.overlapping(ino, &range, limit)?.into_iter();
        Ok(whole.filter_map(|(offset, extent)| clip(offset, extent, &range)).collect())
    }

    /// The extents that lie in a stripe, by inode and offset.
    pub(crate) fn uses(&self, stripe: StripeId) -> impl Iterator<Item = Result<Use>> {
        let first = UseRow { stripe, ino: Ino(0), offset: 0 };
        self.index.scan(&first, move |row| row.stripe == stripe).map(move |row| {
            let (UseRow { ino, offset, .. }, (at, len)) = row?;
            Ok(Use { ino, offset, extent: Extent { stripe, at, len } })
        })
    }

    pub(crate) fn is_live(&self, stripe: StripeId) -> Result<bool> {
        Ok(self.uses(stripe).next().transpose()?.is_some())
    }
}

impl Tx {
    fn put_extent(&mut self, ino: Ino, offset: u64, extent: Extent) -> Result<()> {
        let index = self.index_mut();
        index.put(&ExtentRow { ino, offset }, &extent)?;
        Ok(index.put(&UseRow { stripe: extent.stripe, ino, offset }, &(extent.at, extent.len))?)
    }

    pub(super) fn remove_extent(&mut self, ino: Ino, offset: u64, extent: Extent) -> Result<()> {
        self.thinned.insert(extent.stripe);
        self.index_mut().remove(&ExtentRow { ino, offset })?;
        Ok(self.index_mut().remove(&UseRow { stripe: extent.stripe, ino, offset })?)
    }

    /// Cuts a stripe's extents so that none runs across one of these offsets in it, which rise.
    pub(crate) fn split_extents(&mut self, id: StripeId, cuts: &[usize]) -> Result<()> {
        for Use { ino, offset, extent } in self.uses(id).collect::<Result<Vec<_>>>()? {
            let (whole, mut start) = (range_of(extent), extent.at as usize);
            let within = cuts.iter().copied().filter(|cut| whole.start < *cut && *cut < whole.end);
            for end in within.chain([whole.end]) {
                let piece = Extent { at: start as u32, len: (end - start) as u32, ..extent };
                self.put_extent(ino, offset + (start - whole.start) as u64, piece)?;
                start = end;
            }
        }
        Ok(())
    }

    /// Fills a hole with an extent, joining it to the one before if it continues that one.
    pub(super) fn map(&mut self, ino: Ino, offset: u64, extent: Extent) -> Result<()> {
        let before = match offset {
            0 => None,
            _ => self.extent_at_or_before(ino, offset)?,
        };
        match before {
            Some((start, before))
                if offset - start == u64::from(before.len)
                    && before.stripe == extent.stripe
                    && before.at.checked_add(before.len) == Some(extent.at) =>
            {
                self.put_extent(ino, start, Extent { len: before.len + extent.len, ..before })
            }
            _ => self.put_extent(ino, offset, extent),
        }
    }

    /// Makes a range a hole, `limit` extents at most. Returns how far it got.
    pub(super) fn unmap(
        &mut self,
        ino: Ino,
        inode: &mut Inode,
        range: Range<u64>,
        limit: usize,
    ) -> Result<u64> {
        if range.start >= inode.size || inode.stored_bytes == 0 {
            return Ok(range.end);
        }
        let extents = self.overlapping(ino, &range, limit)?;
        for &(offset, extent) in &extents {
            self.remove_extent(ino, offset, extent)?;
            inode.stored_bytes = inode.stored_bytes.saturating_sub(extent.len.into());
            for outside in [0..range.start, range.end..u64::MAX] {
                if let Some((offset, rest)) = clip(offset, extent, &outside) {
                    self.put_extent(ino, offset, rest)?;
                    inode.stored_bytes = inode.stored_bytes.saturating_add(rest.len.into());
                }
            }
        }
        let last = extents.last().filter(|_| extents.len() == limit);
        Ok(last.map_or(range.end, |(offset, extent)| range.end.min(offset + u64::from(extent.len))))
    }

    /// Cuts a file down towards `size` by one step, and returns whether it got there.
    ///
    /// It works from the end, so after any step the file is a prefix of what it was.
    pub(super) fn shrink(&mut self, ino: Ino, inode: &mut Inode, size: u64) -> Result<bool> {
        for _ in 0..STEP_EXTENTS {
            let last = match inode.stored_bytes {
                0 => None,
                _ => self.extent_at_or_before(ino, u64::MAX)?,
            };
            let Some((offset, extent)) = last.filter(|(offset, _)| *offset > size) else {
                self.unmap(ino, inode, size..u64::MAX, usize::MAX)?;
                inode.size = size;
                return Ok(true);
            };
            self.remove_extent(ino, offset, extent)?;
            inode.stored_bytes = inode.stored_bytes.saturating_sub(extent.len.into());
            inode.size = offset;
        }
        Ok(false)
    }
}
