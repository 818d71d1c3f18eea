//! The way from a write to the backends.
//!
//! Writes from all files fill one open stripe. A sealed stripe is in flight until a write quorum
//! has its shards; then it lands, and its record goes into the index. A journal record is sent
//! only once every byte that it refers to has landed or is carried by the journal itself.

mod checkpoint;
mod commit;
mod gate;
mod upload;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use mendfs_meta::Checkpoint;
use mendfs_meta::rows::Extent;
use mendfs_stripe::{Epoch, OpenStripe, SealedStripe, Slot, Stripe, StripeId};

pub(crate) use self::commit::Cut;
pub(crate) use self::gate::Need;
use crate::state::{Core, State};
use crate::{Error, Result};

pub(crate) struct Log {
    epoch: Epoch,
    next_seq: u64,
    /// Rotates the roles. It goes on from the stripes that exist, so short mounts rotate too.
    turn: u64,
    open: Option<OpenStripe>,
    /// Of the open stripe: how much has been given to the journal to carry.
    carried_bytes: usize,
    flights: BTreeMap<StripeId, Flight>,
    /// Counts the changes made through the gate.
    edits: u64,
    durable_edits: u64,
    /// Why the last commit failed.
    failure: Option<Error>,
    /// Scanned and stored. The next whole commit names it.
    checkpoint: Option<Checkpoint>,
}

struct Flight {
    sealed: SealedStripe,
    slots: Vec<Slot>,
    /// Why its last try failed. It waits to be told to try again.
    stall: Option<Error>,
    /// Its record, for a commit that waits for it. By then the index may have moved on.
    landed: Arc<OnceLock<Stripe>>,
}

impl Log {
    pub(crate) fn new(epoch: Epoch, turn: u64) -> Self {
        Self {
            epoch,
            next_seq: 0,
            turn,
            open: None,
            carried_bytes: 0,
            flights: BTreeMap::new(),
            edits: 0,
            durable_edits: 0,
            failure: None,
            checkpoint: None,
        }
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub(crate) fn edits(&self) -> u64 {
        self.edits
    }

    /// The latest edit, if it is not durable yet.
    pub(crate) fn unsaved_edit(&self) -> Option<u64> {
        (self.edits > self.durable_edits).then_some(self.edits)
    }

    /// The stripes that are open or in flight.
    fn ids(&self) -> impl Iterator<Item = StripeId> {
        self.flights.keys().copied().chain(self.open.as_ref().map(OpenStripe::id))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ids().next().is_none()
    }

    /// How much data a stripe has, if it is in the log.
    pub(crate) fn filled(&self, id: StripeId) -> Option<usize> {
        let open = self.open.as_ref().filter(|open| open.id() == id);
        open.map(OpenStripe::filled).or(self.flights.get(&id).map(|flight| flight.sealed.filled()))
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        self.ids().filter_map(|id| self.filled(id)).sum()
    }

    /// Appends a range of a stripe to `out`, if the stripe is in the log.
    pub(crate) fn copy_to(
        &self,
        id: StripeId,
        range: Range<usize>,
        out: &mut Vec<u8>,
    ) -> Option<Result<()>> {
        let copied = match self.open.as_ref().filter(|open| open.id() == id) {
            Some(open) => open.copy_to(range, out),
            None => self.flights.get(&id)?.sealed.span().copy_to(range, out),
        };
        Some(copied.map_err(Error::from))
    }
}

impl State {
    pub(crate) fn log_mut(&mut self) -> Result<&mut Log> {
        self.log.as_mut().ok_or_else(|| self.refusal.clone().unwrap_or(Error::Closed))
    }

    pub(crate) fn unsaved_bytes(&self) -> u64 {
        let log = self.log.as_ref().filter(|log| log.unsaved_edit().is_some());
        let metadata = self.tx.index.pending().memory_bytes().max(1);
        log.map_or(0, |log| log.buffered_bytes() - log.carried_bytes + metadata) as u64
    }
}

impl Core {
    /// Adds bytes to the log, and says where they went. The caller maps them before it unlocks.
    pub(crate) fn append(
        self: &Arc<Self>,
        state: &mut State,
        mut data: &[u8],
    ) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        while !data.is_empty() {
            let log = state.log_mut()?;
            let open = log.open.get_or_insert_with(|| {
                log.next_seq += 1;
                let id = StripeId { epoch: log.epoch, seq: log.next_seq - 1 };
                OpenStripe::new(self.pool.volume(), id, self.limits.layout)
            });
            let (at, taken) = (open.filled(), open.append(data));
            extents.push(Extent { stripe: open.id(), at: at as u32, len: taken as u32 });
            data = &data[taken..];
            if open.room() == 0 {
                self.seal(state)?;
            }
        }
        Ok(extents)
    }
}
