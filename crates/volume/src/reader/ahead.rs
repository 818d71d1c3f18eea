//! Read-ahead for sequential readers.
//!
//! What is fetched early is kept by stripe, not by file. Stripes never change, so it cannot go
//! stale. A fast reader fetches whole stripes, which cost k shards whether or not some are lost.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use mendfs_meta::rows::Ino;
use mendfs_stripe::{Span, StripeId};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::Reader;
use crate::Result;
use crate::log::Moment;
use crate::tree::range_of;

/// A reader is sequential once it has read this much in a row.
const STREAK_BYTES: u64 = 256 << 10;
/// From this window on, an extent is fetched to its end.
const WHOLE_EXTENT_WINDOW_BYTES: u64 = 4 << 20;
/// Smaller extents are cheaper to fetch together, when they are read.
const LEAST_PREFETCH_BYTES: usize = 64 << 10;
const MOST_EXTENTS: usize = 64;
const MOST_STREAMS: usize = 4;
/// Unread for this long, a prefetch may make way for another.
const STALE: Duration = Duration::from_secs(2);

/// How one file is being read. The default reads ahead once reads prove to be sequential.
#[derive(Debug, Default)]
pub struct ReadAhead {
    streams: Mutex<Vec<Stream>>,
    limit: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
struct Stream {
    next: u64,
    streak_bytes: u64,
    fetched_to: u64,
}

impl ReadAhead {
    /// For a reader that will read just this range, in order.
    pub fn within(range: Range<u64>) -> Self {
        let stream = Stream { next: range.start, streak_bytes: 1 << 40, fetched_to: range.start };
        Self { streams: Mutex::new(vec![stream]), limit: Some(range.end) }
    }
}

/// Gives `None` if the fetch failed.
pub(super) type Prefetch = Shared<BoxFuture<'static, Option<Span>>>;

struct Slot {
    stripe: StripeId,
    range: Range<usize>,
    unread_bytes: usize,
    touched: Instant,
    span: Prefetch,
}

/// What has been fetched early, for all readers, within one budget.
#[derive(Default)]
pub(super) struct Prefetched(Mutex<Vec<Slot>>);

impl Prefetched {
    /// Cuts a range into parts, each with the prefetch that holds it, if one does.
    pub(super) fn claim(
        &self,
        stripe: StripeId,
        mut range: Range<usize>,
    ) -> Vec<(Range<usize>, Option<Prefetch>)> {
        let mut slots = self.0.lock();
        let mut parts = Vec::new();
        while !range.is_empty() {
            let ahead =
                slots.iter_mut().filter(|s| s.stripe == stripe && s.range.end > range.start);
            let (end, span) = match ahead.min_by_key(|slot| slot.range.start) {
                Some(slot) if slot.range.start <= range.start => {
                    let end = slot.range.end.min(range.end);
                    slot.unread_bytes = slot.unread_bytes.saturating_sub(end - range.start);
                    slot.touched = Instant::now();
                    (end, Some(slot.span.clone()))
                }
                later => (later.map_or(range.end, |slot| slot.range.start.min(range.end)), None),
            };
            parts.push((range.start..end, span));
            range.start = end;
        }
        slots.retain(|slot| slot.unread_bytes > 0);
        parts
    }

    /// Starts a fetch unless it is there already. Returns false if the budget has no room for it.
    fn start(
        &self,
        stripe: StripeId,
        range: Range<usize>,
        budget_bytes: usize,
        fetch: impl FnOnce() -> Prefetch,
    ) -> bool {
        let mut slots = self.0.lock();
        let holds = |s: &&mut Slot| {
            s.stripe == stripe && s.range.start <= range.start && range.end <= s.range.end
        };
        if let Some(slot) = slots.iter_mut().find(holds) {
            slot.unread_bytes += range.len();
            return true;
        }
        // A reader that still reads its stripes keeps the later ones that it has asked for.
        let busy = slots.iter().any(|slot| slot.touched.elapsed() < STALE);
        let stale = if busy { STALE * 15 } else { STALE };
        while slots.iter().map(|slot| slot.range.len()).sum::<usize>() + range.len() > budget_bytes
        {
            match slots.iter().position(|slot| slot.touched.elapsed() > stale) {
                Some(at) => _ = slots.remove(at),
                None => return false,
            }
        }
        slots.push(Slot {
            stripe,
            unread_bytes: range.len(),
            range,
            touched: Instant::now(),
            span: fetch(),
        });
        true
    }
}

impl Reader {
    /// Notes a read, and starts to fetch what its reader will want next.
    pub(super) fn read_ahead(
        self: &Arc<Self>,
        now: &Moment<'_>,
        ino: Ino,
        read: Range<u64>,
        size: u64,
        ahead: &ReadAhead,
    ) -> Result<()> {
        let mut streams = ahead.streams.lock();
        let len = read.end - read.start;
        // The kernel's own read-ahead sends its requests a little out of order.
        let continues = |stream: &Stream| stream.next.abs_diff(read.start) <= 8 * len;
        let Some(stream) = streams.iter_mut().find(|stream| continues(stream)) else {
            streams.truncate(MOST_STREAMS - 1);
            streams.insert(0, Stream { next: read.end, streak_bytes: len, fetched_to: read.end });
            return Ok(());
        };
        stream.next = stream.next.max(read.end);
        stream.streak_bytes += len;
        let budget_bytes = self.budget_bytes;
        let window = stream.streak_bytes.saturating_mul(4).min(budget_bytes as u64 / 4 * 3);
        let from = stream.fetched_to.max(stream.next);
        let whole = window >= WHOLE_EXTENT_WINDOW_BYTES;
        if stream.streak_bytes < STREAK_BYTES
            || from - stream.next > if whole { window } else { window / 2 }
        {
            return Ok(());
        }

        let (limit, horizon) =
            (ahead.limit.unwrap_or(size).min(size), stream.next.saturating_add(window));
        let end = if whole { horizon.saturating_add(budget_bytes as u64 / 2) } else { horizon }
            .min(limit);
        for (offset, extent) in now.extents(ino, from..end, MOST_EXTENTS)? {
            let mut range = range_of(extent);
            range.end = range.end.min(range.start + budget_bytes / 2);
            if offset >= horizon {
                break;
            }
            if range.len() >= LEAST_PREFETCH_BYTES
                && let Some(stripe) = now.stripe(extent.stripe)?
            {
                let (reader, wanted) = (self.clone(), range.clone());
                let fetch = move || {
                    let stripe = now.pin(stripe);
                    let task =
                        self.tasks.spawn(async move { reader.read_stripe(&stripe, wanted).await });
                    AbortOnDropHandle::new(task)
                        .map(|span| span.ok().and_then(Result::ok))
                        .boxed()
                        .shared()
                };
                if !self.prefetched.start(extent.stripe, range.clone(), budget_bytes, fetch) {
                    break;
                }
            }
            stream.fetched_to = offset + range.len() as u64;
            if range.len() < extent.len as usize {
                break;
            }
        }
        Ok(())
    }
}
