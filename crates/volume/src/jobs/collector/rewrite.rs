//! Copying the live bytes of stripes into new ones.
//!
//! No extent moves until the stripe that it moves to has the shards that the job asked for. So a
//! backend that goes away or fills up in the middle ends the rewriting, and costs no redundancy.

use std::collections::BTreeMap;
use std::ops::Range;

use mendfs_meta::rows::Extent;
use mendfs_stripe::{OpenStripe, Span, StripeId};

use super::Collector;
use crate::log::Need;
use crate::tree::{Tx, join_ranges, range_of};
use crate::{Error, Result};

/// Live ranges this close together are read with one request.
const GAP_BYTES: usize = 512 << 10;

/// Fills new stripes from old ones.
pub(super) struct Rewriter<'a> {
    collector: &'a Collector,
    /// The shards that each new stripe must have.
    shards: usize,
    open: Option<OpenStripe>,
    /// How much more it may copy.
    room_bytes: usize,
    /// Old stripes that have bytes in the open one.
    copied: Vec<(StripeId, Copies)>,
    /// Old stripes that are dead now.
    pub emptied: Vec<StripeId>,
}

/// Where the bytes of an old stripe have gone, by their place in it.
#[derive(Default)]
struct Copies {
    places: BTreeMap<usize, Extent>,
    /// Some live bytes are not among them.
    is_partial: bool,
}

impl Copies {
    /// The ranges to copy, each byte once and in the order given, up to `most_bytes`. Also whether
    /// they are all.
    fn distinct(
        id: StripeId,
        live: Vec<Range<usize>>,
        most_bytes: usize,
    ) -> (Vec<Range<usize>>, bool) {
        let (mut seen, mut ranges, mut room) = (Self::default(), Vec::new(), most_bytes);
        for mut range in live {
            while !range.is_empty() {
                range.start += match seen.first_of(&range) {
                    Ok(shared) => shared.len as usize,
                    Err(_) if room == 0 => return (ranges, false),
                    Err(len) => {
                        let (at, len) = (range.start, len.min(room));
                        seen.places
                            .insert(at, Extent { stripe: id, at: at as u32, len: len as u32 });
                        ranges.push(at..at + len);
                        room -= len;
                        len
                    }
                };
            }
        }
        (ranges, true)
    }

    /// Points the extents of the old stripe at the copies.
    fn relocate(&self, tx: &mut Tx, id: StripeId) -> Result<()> {
        if !self.is_partial {
            return tx.relocate(id, |_, range| self.of(range));
        }
        let copied = self.places.iter().map(|(at, copy)| *at..at + copy.len as usize).collect();
        let cuts = join_ranges(copied, 0).into_iter().flat_map(|range| [range.start, range.end]);
        tx.split_extents(id, &cuts.collect::<Vec<_>>())?;
        tx.relocate(id, |_, range| Ok(self.of(range).unwrap_or_default()))
    }

    /// The first part of a range: where it has gone, or how long it is if it has not been copied.
    fn first_of(&self, range: &Range<usize>) -> Result<Extent, usize> {
        if let Some((start, copy)) = self.places.range(..=range.start).next_back()
            && range.start - start < copy.len as usize
        {
            let skipped = (range.start - start) as u32;
            let len = (copy.len - skipped).min(range.len() as u32);
            return Ok(Extent { at: copy.at + skipped, len, ..*copy });
        }
        Err(self.places.range(range.clone()).next().map_or(range.end, |(at, _)| *at) - range.start)
    }

    fn of(&self, mut range: Range<usize>) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        while !range.is_empty() {
            let extent = self.first_of(&range).map_err(|_| grown())?;
            range.start += extent.len as usize;
            extents.push(extent);
        }
        Ok(extents)
    }
}

impl<'a> Rewriter<'a> {
    pub(super) fn new(collector: &'a Collector, shards: usize) -> Self {
        let (copied, emptied) = Default::default();
        Self { collector, shards, open: None, room_bytes: usize::MAX, copied, emptied }
    }

    /// One that stops after so many bytes, in the middle of a stripe if need be.
    pub(super) fn at_most(self, room_bytes: usize) -> Self {
        Self { room_bytes, ..self }
    }

    pub(super) fn room_bytes(&self) -> usize {
        self.room_bytes
    }

    /// Copies a stripe's live bytes. It is emptied once the last of them have been stored.
    /// Returns whether there was room for all.
    pub(super) async fn rewrite(&mut self, id: StripeId) -> Result<bool> {
        let Collector { log, health, reader, .. } = self.collector;
        let Some(stripe) = health.live_stripe(id)? else {
            self.emptied.push(id);
            return Ok(true);
        };
        // In file order, so that a file's neighbouring extents come to lie together and join.
        let live: Vec<Range<usize>> =
            log.look(|now| now.uses(id).map(|used| Ok(range_of(used?.extent))).collect())?;
        let (live, is_whole) = Copies::distinct(id, live, self.room_bytes);
        let mut spans = Vec::new();
        for range in join_ranges(live.clone(), GAP_BYTES) {
            spans.push((range.clone(), reader.read_stripe(&stripe, range).await?));
        }
        let mut copies = Copies { is_partial: !is_whole, ..Copies::default() };
        for mut range in live {
            self.room_bytes -= range.len();
            while !range.is_empty() {
                if self.open.as_ref().is_some_and(|open| open.room() == 0) {
                    // What has been copied moves now. After a crash it would be dead weight.
                    let places = std::mem::take(&mut copies.places);
                    self.copied.push((id, Copies { places, is_partial: true }));
                    self.flush().await?;
                }
                let copy = self.append(&spans, range.clone())?;
                copies.places.insert(range.start, copy);
                range.start += copy.len as usize;
            }
        }
        self.copied.push((id, copies));
        Ok(is_whole)
    }

    /// Appends as much of a range as one new stripe takes.
    fn append(&mut self, spans: &[(Range<usize>, Span)], range: Range<usize>) -> Result<Extent> {
        let open = match &mut self.open {
            Some(open) => open,
            none => none.insert(self.collector.log.open_aside()?),
        };
        let (_, span) =
            spans.iter().find(|(read, _)| read.contains(&range.start)).ok_or_else(grown)?;
        let mut bytes = Vec::new();
        span.copy_to(range.start..range.end.min(range.start + open.room()), &mut bytes)?;
        let at = open.filled() as u32;
        Ok(Extent { stripe: open.id(), at, len: open.append(&bytes) as u32 })
    }

    /// Stores the open stripe, and moves the extents that were waiting for it.
    pub(super) async fn flush(&mut self) -> Result<()> {
        let (log, copied) = (&self.collector.log, std::mem::take(&mut self.copied));
        let Some(open) = self.open.take() else { return Ok(()) };
        let encoded = log.store_aside(&open.seal(), self.shards).await?;
        let landed = log.edit(Need::Metadata, |edit| edit.land_aside(&encoded, self.shards)).await;
        if landed.is_err() {
            log.leftovers().want_sweep();
        }
        landed?;
        for (id, copies) in copied {
            log.edit(Need::Metadata, |edit| copies.relocate(edit, id)).await?;
            self.emptied.extend((!copies.is_partial).then_some(id));
        }
        Ok(())
    }
}

fn grown() -> Error {
    Error::Failed("the live part of a stripe has grown".into())
}
