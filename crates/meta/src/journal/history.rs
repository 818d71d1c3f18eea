//! Finding the volume's history on the backends.
//!
//! An acknowledged record is on a quorum, and any k members include one of that quorum. So the
//! newest record that k members list is at or past everything acknowledged. History is the chain
//! of predecessors from there. A record off that chain was abandoned, and changes nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use mendfs_stripe::format::{Area, Key};
use mendfs_stripe::{Backend, Pool, Position, VolumeId, fan_out};

use super::copies::{Holdings, fetch};
use super::{Header, Record};
use crate::{Error, Result};

const PARALLEL_FETCHES: usize = 16;

/// The backends that list a record, and its size.
type Listing = BTreeMap<Position, (Vec<Arc<Backend>>, u64)>;

pub struct History {
    volume: VolumeId,
    pub tip: Position,
    pub header: Header,
    /// The chain, oldest first, at least as far back as the checkpoint. Every step is listed.
    chain: Vec<Position>,
    /// The predecessor of the chain's first record.
    before_chain: Option<Position>,
    listing: Listing,
    answered: Vec<Arc<Backend>>,
}

impl History {
    /// Whether any backend has a record past `known`. It costs one request to each.
    pub async fn has_grown(pool: &Pool, known: Position) -> Result<bool> {
        let k = pool.geometry().data();
        let list = |backend: Arc<Backend>| async move {
            backend.list(Area::Journal, Some(Key::Record(known))).await
        };
        let listings = fan_out(pool.labelled(), k, list).await;
        pool.require(&listings, k)?;
        Ok(listings.iter().flat_map(|(_, listing)| listing).any(|listing| !listing.is_empty()))
    }

    /// Reads the history from `backends`, as far back as `known` if the records are still there.
    pub async fn read(
        pool: &Pool,
        backends: Vec<Arc<Backend>>,
        known: Option<Position>,
    ) -> Result<Self> {
        let (volume, k) = (pool.volume(), pool.geometry().data());
        let list = |backend: Arc<Backend>| async move { backend.list(Area::Journal, None).await };
        let listings = fan_out(backends, k, list).await;
        pool.require(&listings, k)?;
        let (mut listing, mut answered) = (Listing::new(), Vec::new());
        for (backend, objects) in listings {
            let Ok(objects) = objects else { continue };
            for object in objects {
                if let Key::Record(position) = object.key {
                    let (holders, bytes) = listing.entry(position).or_default();
                    holders.push(backend.clone());
                    *bytes = object.bytes;
                }
            }
            answered.push(backend);
        }

        let (tip, header) = newest_intact(pool, &listing, &answered).await?;
        let is_member =
            |backend: &&Arc<Backend>| header.members.iter().any(|m| m.id == backend.id());
        let members = answered.iter().filter(is_member).count();
        if members < k {
            return Err(pool.too_few(members, k).into());
        }

        let base = header.checkpoint.map(|checkpoint| checkpoint.after);
        let (mut chain, mut previous) = (vec![tip], header.previous);
        while let Some(position) = previous {
            let needed = base.is_none_or(|base| position.seq > base.seq);
            let wanted = known.is_some_and(|known| position.seq > known.seq);
            let Some((holders, _)) = listing.get(&position).filter(|_| needed || wanted) else {
                if needed {
                    return Err(Error::Damaged(format!(
                        "no backend has {}",
                        Key::Record(position)
                    )));
                }
                break;
            };
            if chain.last().is_some_and(|next| next.seq.checked_sub(1) != Some(position.seq)) {
                return Err(Error::Damaged(format!("the journal is out of order at {position}")));
            }
            chain.push(position);
            // Only an epoch's first record can have a predecessor in another epoch.
            let usual = Position { seq: position.seq.wrapping_sub(1), ..position };
            previous = match listing.contains_key(&usual) {
                true => Some(usual),
                false => fetch(volume, Key::Record(position), holders).await?.header.previous,
            };
        }
        chain.reverse();
        Ok(Self { volume, tip, header, chain, before_chain: previous, listing, answered })
    }

    /// The records past `known`, or `None` if it is not on the chain.
    fn past(&self, known: Option<Position>) -> Option<&[Position]> {
        match self.chain.iter().position(|position| Some(*position) == known) {
            Some(at) => Some(&self.chain[at + 1..]),
            None => (self.before_chain == known).then_some(&self.chain),
        }
    }

    /// The records that follow the checkpoint, and their sizes.
    pub(super) fn since_checkpoint(&self) -> Vec<(Position, u64)> {
        let base = self.header.checkpoint.map(|checkpoint| checkpoint.after.seq);
        let chain = self.chain.iter().filter(|position| Some(position.seq) > base);
        chain.map(|p| (*p, self.listing.get(p).map_or(0, |(_, bytes)| *bytes))).collect()
    }

    /// What an index at `known` lacks, or `None` if it must be rebuilt.
    pub fn replay_from(&self, known: Position) -> Option<BoxStream<'_, Result<(Key, Record)>>> {
        let keys = self.past(Some(known))?.iter().copied().map(Key::Record);
        Some(self.fetch_all(keys.collect()))
    }

    /// What an empty index lacks. The index is consistent only at the very end.
    pub fn replay_all(&self) -> BoxStream<'_, Result<Record>> {
        self.fetch_all(self.holdings().keys).map_ok(|(_, record)| record).boxed()
    }

    /// The checkpoint's parts, then the records that follow it.
    pub fn holdings(&self) -> Holdings {
        let parts = self.header.checkpoint.into_iter().flat_map(|checkpoint| checkpoint.keys());
        let records =
            self.since_checkpoint().into_iter().map(|(position, _)| Key::Record(position));
        Holdings { keys: parts.chain(records).collect(), claim: None }
    }

    pub(super) async fn fetch(&self, key: Key) -> Result<Record> {
        let listed = match key {
            Key::Record(position) => self.listing.get(&position).map(|(holders, _)| holders),
            _ => None,
        };
        fetch(self.volume, key, listed.unwrap_or(&self.answered)).await
    }

    fn fetch_all(&self, keys: Vec<Key>) -> BoxStream<'_, Result<(Key, Record)>> {
        let fetch = move |key| async move { Ok((key, self.fetch(key).await?)) };
        stream::iter(keys).map(fetch).buffered(PARALLEL_FETCHES).boxed()
    }
}

/// The newest record that can be read, provided that no newer one can have been acknowledged.
async fn newest_intact(
    pool: &Pool,
    listing: &Listing,
    answered: &[Arc<Backend>],
) -> Result<(Position, Header)> {
    // The most copies of any newer record, all of them corrupt, and what to say of it.
    let mut unreadable: Option<(usize, Error)> = None;
    for (position, (holders, _)) in listing.iter().rev() {
        match fetch(pool.volume(), Key::Record(*position), holders).await {
            Ok(Record { header, .. }) => {
                let answers = |id| answered.iter().any(|backend| backend.id() == id);
                let silent = header.members.iter().filter(|member| !answers(member.id)).count();
                return match unreadable {
                    Some((copies, error)) if copies + silent >= pool.least_write_quorum() => {
                        Err(error)
                    }
                    _ => Ok((*position, header)),
                };
            }
            Err(error @ Error::Damaged(_)) => {
                if unreadable.as_ref().is_none_or(|(copies, _)| holders.len() > *copies) {
                    unreadable = Some((holders.len(), error));
                }
            }
            Err(error) => return Err(error),
        }
    }
    let none = || {
        Error::Damaged("the backends have labels but no journal; was `init` interrupted?".into())
    };
    Err(unreadable.map_or_else(none, |(_, error)| error))
}
