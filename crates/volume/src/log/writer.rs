//! What only the writer has: the open stripe, the stripes in flight, and the count of edits.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use mendfs_meta::{Checkpoint, Line};
use mendfs_stripe::{OpenStripe, SealedStripe, Slot, Stripe, StripeId, Usage};

use crate::{Error, Result};

pub(super) struct Writer {
    pub standing: Standing,
    /// The history that this writer goes on from. It ends in the writer's own epoch.
    pub line: Line,
    next_seq: u64,
    /// Rotates the roles. It goes on from the stripes that exist, so short mounts rotate too.
    pub turn: u64,
    pub open: Option<OpenStripe>,
    /// Of the open stripe: how much has been given to the journal to carry.
    pub carried_bytes: usize,
    pub flights: BTreeMap<StripeId, Flight>,
    /// Counts the changes made through the gate.
    pub edits: u64,
    pub durable_edits: u64,
    /// Why the last commit failed.
    pub failure: Option<Error>,
    /// Scanned and stored. The next whole commit names it.
    pub checkpoint: Option<Checkpoint>,
}

/// Whether the writer takes changes.
#[derive(PartialEq, Eq)]
pub(super) enum Standing {
    Working,
    Resigning,
    /// For good, and for this reason: mostly that another writer has taken the volume.
    Barred(String),
}

pub(super) struct Flight {
    pub sealed: SealedStripe,
    pub slots: Vec<Slot>,
    pub shard_bytes: u64,
    /// Why its last try failed. It waits to be told to try again.
    pub stall: Option<Error>,
    /// Its record, for a commit that waits for it. By then the index may have moved on.
    pub landed: Arc<OnceLock<Stripe>>,
}

impl Writer {
    pub(super) fn new(line: Line, turn: u64) -> Self {
        Self {
            standing: Standing::Working,
            line,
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

    /// The open stripe, which `begin` makes if there is none.
    pub(super) fn open_or(
        &mut self,
        begin: impl FnOnce(StripeId) -> OpenStripe,
    ) -> &mut OpenStripe {
        let open = self.open.take().unwrap_or_else(|| begin(self.next_id()));
        self.open.insert(open)
    }

    pub(super) fn next_id(&mut self) -> StripeId {
        self.next_seq += 1;
        StripeId::fresh(self.line.tip().position.epoch, self.next_seq - 1)
    }

    pub(super) fn is_full(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.room() == 0)
    }

    /// What each slot will hold once the stripes in flight have landed.
    pub(super) fn usage(&self, landed: &Usage) -> Usage {
        let mut usage = landed.clone();
        for flight in self.flights.values() {
            for slot in &flight.slots {
                *usage.entry(*slot).or_default() += flight.shard_bytes;
            }
        }
        usage
    }

    /// The latest edit, if it is not durable yet.
    pub(super) fn unsaved_edit(&self) -> Option<u64> {
        (self.edits > self.durable_edits).then_some(self.edits)
    }

    /// The stripes that are open or in flight.
    pub(super) fn ids(&self) -> impl Iterator<Item = StripeId> {
        self.flights.keys().copied().chain(self.open.as_ref().map(OpenStripe::id))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ids().next().is_none()
    }

    /// How much data a stripe has, if it is in the log.
    pub(super) fn filled(&self, id: StripeId) -> Option<usize> {
        let open = self.open.as_ref().filter(|open| open.id() == id);
        open.map(OpenStripe::filled).or(self.flights.get(&id).map(|flight| flight.sealed.filled()))
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.ids().filter_map(|id| self.filled(id)).sum()
    }

    /// Appends a range of a stripe to `out`, if the stripe is in the log.
    pub(super) fn copy_to(
        &self,
        id: StripeId,
        range: Range<usize>,
        out: &mut Vec<u8>,
    ) -> Option<Result<()>> {
        let copied = match self.open.as_ref().filter(|open| open.id() == id) {
            Some(open) => open.copy_to(range, out),
            None => self.flights.get(&id)?.sealed.copy_to(range, out),
        };
        Some(copied.map_err(Error::from))
    }
}
