//! Reading a file: look its extents up under the lock, then fetch without it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use mendfs_meta::rows::{CarriedRow, Extent, Ino, StripeRow};
use mendfs_stripe::{Span, Stripe, StripeId};

use super::ahead::Prefetch;
use super::{Pinned, ReadAhead};
use crate::state::{Core, State};
use crate::{Error, Result, Volume};

/// Extents this close together in a stripe are fetched with one request.
const JOIN_BYTES: usize = 32 << 10;
const PARALLEL_FETCHES: usize = 16;

/// Where one run of the answer comes from.
enum Part {
    Zeros(usize),
    Copied(Vec<u8>),
    Stored(StripeId, Range<usize>),
}

/// A read, as of one moment.
#[derive(Default)]
struct Lookup {
    len: usize,
    parts: Vec<Part>,
    stripes: BTreeMap<StripeId, (Pinned, Vec<Range<usize>>)>,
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

impl Volume {
    /// Up to `len` bytes. The answer is short only at the end of the file.
    pub async fn read(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        ahead: &ReadAhead,
    ) -> Result<Bytes> {
        self.core.upkeep.note_foreground();
        loop {
            let (lookup, seen) = self.core.with(|state| {
                let lookup = self.core.look_up(state, ino, offset, len, ahead)?;
                Ok((lookup, state.position))
            })?;
            match self.core.fetch(lookup).await {
                // A follower's stripe may have been collected since. If so the journal has moved on.
                Err(error @ Error::Unreadable(_)) if !self.is_writer() => {
                    let _ = Box::pin(self.refresh()).await;
                    if self.core.with(|state| Ok(state.position))? == seen {
                        return Err(error);
                    }
                }
                result => return result,
            }
        }
    }
}

impl State {
    /// Appends bytes of a stripe that has no record: from the log, or from the journal's rows.
    pub(crate) fn copy_unstored(
        &self,
        id: StripeId,
        mut range: Range<usize>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        if let Some(copied) = self.log.as_ref().and_then(|log| log.copy_to(id, range.clone(), out))
        {
            return copied;
        }
        while !range.is_empty() {
            let row = CarriedRow { stripe: id, at: range.start as u32 };
            let found = self.tx.index.floor(&row, |row| row.stripe == id)?;
            let rest =
                found.as_ref().and_then(|(row, bytes)| bytes.get(range.start - row.at as usize..));
            let gone = || Error::Failed(format!("stripe {id} has no record; run `mendfs fsck`"));
            let rest = rest.filter(|rest| !rest.is_empty()).ok_or_else(gone)?;
            let taken = &rest[..rest.len().min(range.len())];
            out.extend_from_slice(taken);
            range.start += taken.len();
        }
        Ok(())
    }

    pub(crate) fn stripe(&self, id: StripeId) -> Result<Option<Stripe>> {
        Ok(self.tx.index.get(&StripeRow { id })?)
    }
}

impl Core {
    fn look_up(
        self: &Arc<Self>,
        state: &State,
        ino: Ino,
        offset: u64,
        len: usize,
        ahead: &ReadAhead,
    ) -> Result<Lookup> {
        let size = state.tx.file(ino)?.size;
        let end = offset.saturating_add(len as u64).min(size).max(offset);
        let mut lookup = Lookup { len: (end - offset) as usize, ..Lookup::default() };
        let mut reached = offset;
        for (start, extent) in state.tx.extents(ino, offset..end, usize::MAX)? {
            lookup.parts.extend((start > reached).then(|| Part::Zeros((start - reached) as usize)));
            reached = start + u64::from(extent.len);
            let (id, range) = (extent.stripe, range_of(extent));
            if !lookup.stripes.contains_key(&id)
                && let Some(stripe) = state.stripe(id)?
            {
                lookup.stripes.insert(id, (self.pins.pin(stripe), Vec::new()));
            }
            if let Some((_, ranges)) = lookup.stripes.get_mut(&id) {
                ranges.push(range.clone());
                lookup.parts.push(Part::Stored(id, range));
            } else {
                let mut bytes = Vec::with_capacity(range.len());
                state.copy_unstored(id, range, &mut bytes)?;
                lookup.parts.push(Part::Copied(bytes));
            }
        }
        lookup.parts.extend((end > reached).then(|| Part::Zeros((end - reached) as usize)));
        self.read_ahead(state, ino, offset..end, size, ahead)?;
        Ok(lookup)
    }

    async fn fetch(&self, mut lookup: Lookup) -> Result<Bytes> {
        if let [Part::Copied(bytes)] = &mut lookup.parts[..] {
            return Ok(std::mem::take(bytes).into());
        }
        let mut fetches = Vec::new();
        for (stripe, ranges) in lookup.stripes.values() {
            for range in join_ranges(ranges.clone(), JOIN_BYTES) {
                for (range, prefetch) in self.prefetched.claim(stripe.id, range) {
                    fetches.push(self.fetch_span(stripe, range, prefetch));
                }
            }
        }
        let spans: BTreeMap<(StripeId, usize), (usize, Span)> =
            stream::iter(fetches).buffer_unordered(PARALLEL_FETCHES).try_collect().await?;

        let mut out = Vec::with_capacity(lookup.len);
        for part in lookup.parts {
            match part {
                Part::Zeros(len) => out.resize(out.len() + len, 0),
                Part::Copied(bytes) => out.extend(bytes),
                Part::Stored(id, range) => {
                    let first = spans.range(..=(id, range.start)).next_back().map(|(key, _)| *key);
                    for (&(_, start), (end, span)) in
                        spans.range(first.unwrap_or((id, 0))..(id, range.end))
                    {
                        span.copy_to(start.max(range.start)..range.end.min(*end), &mut out)?;
                    }
                }
            }
        }
        Ok(out.into())
    }

    async fn fetch_span(
        &self,
        stripe: &Stripe,
        range: Range<usize>,
        prefetch: Option<Prefetch>,
    ) -> Result<((StripeId, usize), (usize, Span))> {
        let early = match prefetch {
            Some(prefetch) => prefetch.await,
            None => None,
        };
        // A prefetch can fail on a part of the stripe that this read does not need.
        let span = match early {
            Some(span) => span,
            None => self.read_stripe(stripe, range.clone()).await?,
        };
        Ok(((stripe.id, range.start), (range.end, span)))
    }

    pub(crate) async fn read_stripe(&self, stripe: &Stripe, range: Range<usize>) -> Result<Span> {
        Ok(self.pool.read(stripe, range, self.upkeep.damage.of(stripe.id)).await?)
    }
}
