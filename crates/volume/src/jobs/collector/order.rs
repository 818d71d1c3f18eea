//! Putting scattered files in order, so that reading them takes few requests.
//!
//! A file is judged a stripe's worth at a time, and a part is copied only if the requests that this
//! saves are worth its bytes. What is in order saves none, so the work comes to an end.

use std::collections::BTreeSet;

use mendfs_meta::rows::{Extent, Ino};
use mendfs_stripe::StripeId;

use super::convoy::{Convoy, MOST_EXTENTS};
use super::quiet::{MOST_FILES, Watchlist};
use super::{Collector, Effort};
use crate::reader::JOIN_BYTES;
use crate::{Error, Result};

/// Copying this much is worth one request saved: in the background, and for `gc`.
const BYTES_FOR_A_REQUEST: [usize; 2] = [384 << 10, 1536 << 10];
const LEAST_REQUESTS_SAVED: usize = 4;
/// A pass in the background copies no more full stripes than this.
const MOST_STRIPES: u64 = 32;

/// Where some bytes lie, for counting requests: the stripe, or `None` for a new one.
type Place = (Option<StripeId>, usize, usize);

impl Collector {
    fn bytes_for_a_request(&self, effort: Effort) -> usize {
        BYTES_FOR_A_REQUEST[usize::from(effort.asked)].min(self.stripe_bytes() / 8)
    }

    /// Puts in order the files that have pieces in these stripes, or in those of earlier passes.
    /// Returns the bytes that it moved. The stripes that they leave are for the caller to collect.
    pub(super) async fn put_in_order(
        &self,
        stripes: &BTreeSet<StripeId>,
        watchlist: &mut Watchlist,
        effort: Effort,
    ) -> Result<u64> {
        if !self.may_rewrite {
            return Ok(0);
        }
        // The old bytes keep their room for now, and users' writes come first.
        let free_bytes = self.pool.free_bytes(&self.log.look(|now| Ok(now.usage()))?);
        let most_bytes = match effort.asked {
            true => free_bytes / 2,
            false => (free_bytes / 2).min(MOST_STRIPES * self.stripe_bytes() as u64),
        };
        let mut convoy = Convoy::new(self, effort, most_bytes);
        let work = async {
            match effort.asked {
                true => self.order_all(stripes, &mut convoy, effort).await?,
                false => self.order_rested(stripes, watchlist, &mut convoy, effort).await?,
            }
            convoy.leave().await
        };
        match work.await {
            Ok(()) => {}
            Err(Error::NoSpace | Error::Unavailable(_)) => watchlist.start_over(),
            Err(error) => return Err(error),
        }
        Ok(convoy.moved_bytes)
    }

    async fn files_in_pieces(&self, id: StripeId, effort: Effort) -> Result<BTreeSet<Ino>> {
        tokio::task::yield_now().await;
        self.log.look(|now| now.files_in_pieces(id, self.bytes_for_a_request(effort)))
    }

    async fn order_all(
        &self,
        stripes: &BTreeSet<StripeId>,
        convoy: &mut Convoy<'_>,
        effort: Effort,
    ) -> Result<()> {
        let mut done = BTreeSet::new();
        for &id in stripes {
            for ino in self.files_in_pieces(id, effort).await? {
                if done.insert(ino) && self.order_file(ino, 0, convoy, effort).await?.is_some() {
                    return Ok(());
                }
            }
            if done.len() > MOST_FILES {
                convoy.leave().await?;
                done.clear();
            }
        }
        Ok(())
    }

    async fn order_rested(
        &self,
        stripes: &BTreeSet<StripeId>,
        watchlist: &mut Watchlist,
        convoy: &mut Convoy<'_>,
        effort: Effort,
    ) -> Result<()> {
        for &id in stripes {
            self.files_in_pieces(id, effort).await?.into_iter().for_each(|ino| watchlist.add(ino));
        }
        for ino in watchlist.files() {
            let revision = self.size_and_revision(ino)?.map(|(_, revision)| revision);
            if let Some(from) = watchlist.due(ino, revision, self.interval) {
                let boarded_before = convoy.boarded_bytes;
                let cursor = self.order_file(ino, from, convoy, effort).await?;
                watchlist.worked_on(ino, convoy.boarded_bytes > boarded_before, cursor);
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// `None` unless it is a file with a name.
    fn size_and_revision(&self, ino: Ino) -> Result<Option<(u64, u64)>> {
        match self.log.look(|now| now.file(ino)) {
            Ok(inode) => Ok((inode.links > 0).then_some((inode.size, inode.revision))),
            Err(Error::NotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Goes over a file once. Returns the offset that it had to stop at, if any.
    async fn order_file(
        &self,
        ino: Ino,
        mut from: u64,
        convoy: &mut Convoy<'_>,
        effort: Effort,
    ) -> Result<Option<u64>> {
        let Some((size, _)) = self.size_and_revision(ino)? else { return Ok(None) };
        loop {
            let part = self.next_part(ino, from, size)?;
            let Some(&(last_offset, last)) = part.last() else { return Ok(None) };
            let worth_moving = self.worth_moving(ino, &part, effort).await?;
            if !convoy.board(ino, worth_moving).await? {
                return Ok(Some(from));
            }
            from = last_offset + u64::from(last.len);
            tokio::task::yield_now().await;
        }
    }

    /// The next extents from `from` on that start within one stripe's worth of the file.
    fn next_part(&self, ino: Ino, from: u64, size: u64) -> Result<Vec<(u64, Extent)>> {
        self.log.look(|now| {
            let Some((first, _)) = now.extents(ino, from..size, 1)?.pop() else {
                return Ok(Vec::new());
            };
            let end = (first + 1).next_multiple_of(self.stripe_bytes() as u64).min(size);
            let mut part = now.extents(ino, first..end, MOST_EXTENTS)?;
            if let Some((offset, _)) = part.pop() {
                part.extend(now.extents(ino, offset..size, 1)?);
            }
            Ok(part)
        })
    }

    /// Those extents of a part that should be copied, in order: all that may be, or none.
    async fn worth_moving(
        &self,
        ino: Ino,
        part: &[(u64, Extent)],
        effort: Effort,
    ) -> Result<Vec<Extent>> {
        let bytes_for_a_request = self.bytes_for_a_request(effort);
        let is_short = |extent: &Extent| extent.len as usize <= self.stripe_bytes() / 4;
        if !pays(part, |_, extent| is_short(extent), bytes_for_a_request) {
            return Ok(Vec::new());
        }
        let mut leading = BTreeSet::new();
        for id in BTreeSet::from_iter(part.iter().map(|(_, extent)| extent.stripe)) {
            let leaders = self.log.look(|now| match now.stripe(id)? {
                Some(_) => now.leading_extents(id, ino),
                None => Ok(Vec::new()),
            })?;
            let is_in_part = |leader: &(u64, Extent)| {
                let found = part.binary_search_by_key(&leader.0, |(offset, _)| *offset);
                found.is_ok_and(|index| part[index] == *leader)
            };
            leading.extend(leaders.into_iter().filter(is_in_part).map(|(offset, _)| offset));
            tokio::task::yield_now().await;
        }
        let moves = |offset: u64, extent: &Extent| is_short(extent) && leading.contains(&offset);
        let moving = part.iter().filter(|(offset, extent)| moves(*offset, extent));
        Ok(match pays(part, moves, bytes_for_a_request) {
            true => moving.map(|(_, extent)| *extent).collect(),
            false => Vec::new(),
        })
    }
}

/// Whether enough requests are saved if some extents of a part are copied side by side.
fn pays(
    part: &[(u64, Extent)],
    moves: impl Fn(u64, &Extent) -> bool,
    bytes_for_a_request: usize,
) -> bool {
    let (mut before, mut after, mut moved_bytes) = (Vec::new(), Vec::new(), 0);
    for (offset, extent) in part {
        let (at, len) = (extent.at as usize, extent.len as usize);
        before.push((Some(extent.stripe), at, len));
        if moves(*offset, extent) {
            after.push((None, moved_bytes, len));
            moved_bytes += len;
        } else {
            after.push((Some(extent.stripe), at, len));
        }
    }
    let saved = requests(&before).saturating_sub(requests(&after));
    saved >= LEAST_REQUESTS_SAVED.max(moved_bytes / bytes_for_a_request)
}

/// About what a reader pays. It reads on past a small patch in the request that it had begun.
fn requests(places: &[Place]) -> usize {
    let goes_on = |index: usize| {
        let (stripe, at, _) = places[index];
        places[index.saturating_sub(2)..index].iter().any(|&(earlier, start, len)| {
            earlier == stripe && (start + len..=start + len + JOIN_BYTES).contains(&at)
        })
    };
    (0..places.len()).filter(|index| !goes_on(*index)).count()
}
