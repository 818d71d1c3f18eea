//! The commit: shards, then the journal, then the acknowledgement.
//!
//! A commit cuts the pending changes at one moment, under the lock, so every record ends on a
//! state that the volume really had. Changes that fail to commit are kept, and are tried again.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use mendfs_meta::rows::StripeRow;
use mendfs_meta::{Changes, Checkpoint, Journal};
use mendfs_stripe::{Stripe, StripeId};
use tokio::time::{Instant, sleep, timeout};

use super::Log;
use super::quorum::{PATIENCE, RECHECK};
use super::writer::Writer;
use crate::tree::Tx;
use crate::{Error, Result};

/// A commit with no more new data than this carries it, and leaves the stripe open.
const MOST_CARRIED_BYTES: usize = 256 << 10;
/// Carried bytes go whole to every backend, so a stripe is sealed once it has this many.
const MOST_CARRIED_STRIPE_BYTES: usize = 4 << 20;
const CARRIED_ROW_BYTES: usize = 32 << 10;

/// What a commit must make durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
    /// The edits up to this one, which another commit may already have done.
    Through(u64),
    All,
    /// Everything, with all data in stripes.
    Sealed,
    /// Everything but the contents of files whose data cannot be stored. On full backends this is
    /// what lets deletions through. It acknowledges nothing. It is the one cut that is not a
    /// prefix of history, so it is made only for the owner's `gc` or deletion of a snapshot.
    Around,
}

struct Batch {
    changes: Changes,
    /// The edits that it holds whole.
    edits: Option<u64>,
    flights: Vec<(StripeId, Arc<OnceLock<Stripe>>)>,
    checkpoint: Option<Checkpoint>,
}

impl Log {
    /// Makes all that was done before the call durable. Concurrent calls share a commit.
    pub(crate) async fn sync(self: &Arc<Self>) -> Result<()> {
        match self.with(|state| Ok(state.unsaved_edit()))? {
            Some(edit) => self.commit(Cut::Through(edit)).await,
            None => Ok(()),
        }
    }

    /// Gives the open stripe its shards, if that is possible, so that it can be looked at.
    pub(crate) async fn seal_if_possible(self: &Arc<Self>) {
        let empty = self.with(|state| Ok(state.writer()?.is_empty()));
        if empty == Ok(false) && self.require_quorum().is_ok() {
            let _ = self.commit(Cut::Sealed).await;
        }
    }

    /// Commits, and keeps trying for a while if too few backends answer.
    pub(crate) async fn commit(self: &Arc<Self>, cut: Cut) -> Result<()> {
        let log = self.clone();
        // A task of its own, since a commit that is dropped half way would lose its changes.
        let commit = self.tasks.spawn(async move {
            let mut failing_since = None;
            loop {
                match log.commit_once(cut).await {
                    Err(Error::Unavailable(_))
                        if failing_since.get_or_insert_with(Instant::now).elapsed() < PATIENCE
                            && !log.quorum.is_long_gone() =>
                    {
                        sleep(RECHECK).await;
                    }
                    result => return result,
                }
            }
        });
        commit.await?
    }

    async fn commit_once(self: &Arc<Self>, cut: Cut) -> Result<()> {
        let mut hold = self.journal.lock().await;
        let durable = self.with(|state| Ok(state.writer()?.durable_edits))?;
        if matches!(cut, Cut::Through(edit) if edit <= durable) {
            return Ok(());
        }
        let result = self.write_record(hold.journal()?, cut).await;
        self.with(|state| {
            state.writer()?.failure = result.clone().err();
            Ok(())
        })?;
        self.signals.progress.notify_waiters();
        result
    }

    async fn write_record(self: &Arc<Self>, journal: &mut Journal, cut: Cut) -> Result<()> {
        if let Some(error @ Error::Held(_)) =
            self.with(|state| Ok(state.writer()?.failure.clone()))?
        {
            return Err(error);
        }
        self.require_quorum()?;
        self.settle(journal, self.quorum.records()).await?;
        let mut batch =
            self.with(|state| state.split().and_then(|(tx, writer)| self.cut(tx, writer, cut)))?;
        let mut staged = self.await_flights(&mut batch).await;
        let is_empty = batch.changes.is_empty() && batch.checkpoint.is_none();
        if staged.is_ok() && !is_empty {
            // A release that knew no kept extents would collect their stripes.
            if batch.changes.takes_snapshot() {
                journal.require("snapshots");
            }
            staged = journal.stage(&batch.changes, batch.checkpoint, false).map_err(Error::from);
        }
        let Batch { changes, edits, checkpoint, .. } = batch;
        if let Err(error) = staged {
            return self.with(|state| {
                state.tx.index_mut().return_changes(changes);
                let writer = state.writer()?;
                writer.checkpoint = writer.checkpoint.or(checkpoint);
                Err(error)
            });
        }
        drop(changes);
        self.settle(journal, self.quorum.records()).await?;
        self.commits.fetch_add(u64::from(!is_empty), Ordering::Relaxed);
        if journal.wants_checkpoint() {
            self.signals.checkpoint.notify_one();
        }
        self.with(|state| {
            let writer = state.writer()?;
            writer.durable_edits = edits.unwrap_or(writer.durable_edits);
            Ok(())
        })
    }

    fn cut(self: &Arc<Self>, tx: &mut Tx, writer: &mut Writer, cut: Cut) -> Result<Batch> {
        self.drop_dead_stripes(tx, writer)?;
        let mut held = BTreeSet::new();
        if cut == Cut::Around {
            for extent in writer.ids().flat_map(|id| tx.uses(id)) {
                held.insert(extent?.ino);
            }
            let changes = tx.index_mut().take_changes(&held)?;
            return Ok(Batch { changes, edits: None, flights: Vec::new(), checkpoint: None });
        }
        if cut == Cut::Sealed || !carry(tx, writer)? {
            self.regroup(tx, writer)?;
            self.seal(tx, writer);
        }
        let changes = tx.index_mut().take_changes(&held)?;
        let flights = writer.flights.iter_mut().map(|(id, flight)| {
            flight.stall = None;
            (*id, flight.landed.clone())
        });
        let flights = flights.collect();
        self.signals.retry.notify_waiters();
        let checkpoint = writer.checkpoint.take();
        Ok(Batch { changes, edits: Some(writer.edits), flights, checkpoint })
    }

    /// Forgets stripes that died before they were stored. Only a cut may do this: no earlier cut
    /// is waiting for them, and this one holds the changes that killed them.
    fn drop_dead_stripes(&self, tx: &mut Tx, writer: &mut Writer) -> Result<()> {
        let stalled = writer.flights.iter().filter(|(_, flight)| flight.stall.is_some());
        let open = writer.open.as_ref().map(|open| open.id());
        for id in stalled.map(|(id, _)| *id).chain(open).collect::<Vec<_>>() {
            if !tx.is_live(id)? {
                tx.drop_carried(id)?;
                if writer.flights.remove(&id).is_some() {
                    self.leftovers.want_sweep();
                } else {
                    (writer.open, writer.carried_bytes) = (None, 0);
                }
            }
        }
        Ok(())
    }

    /// Waits until the batch's stripes have landed, and adds their records to it.
    async fn await_flights(&self, batch: &mut Batch) -> Result<()> {
        for (id, landed) in &batch.flights {
            let stripe = loop {
                let progress = self.signals.progress.notified();
                if let Some(stripe) = landed.get() {
                    break stripe;
                }
                self.with(|state| {
                    state.tx.index().check()?;
                    let stall = state.writer()?.flights.get(id).and_then(|f| f.stall.clone());
                    stall.map_or(Ok(()), Err)
                })?;
                progress.await;
            };
            batch.changes.put(&StripeRow { id: *id }, stripe);
        }
        self.with(|state| {
            // With no edit since the cut, all that is pending is what the landings left.
            if !batch.flights.is_empty() && batch.edits == Some(state.writer()?.edits) {
                batch.changes.extend(state.tx.index_mut().take_changes(&BTreeSet::new())?);
            }
            Ok(())
        })
    }

    /// Commits at the set interval, and sooner when changes pile up.
    pub(super) async fn commit_on_time(self: Arc<Self>) -> Result<()> {
        let (mut last_edits, mut failing) = (0, false);
        loop {
            let urged =
                timeout(self.options.commit_interval, self.signals.commit.notified()).await.is_ok();
            // This also keeps track of when the quorum went, while nothing else is happening.
            let _ = self.require_quorum();
            let (due, edits) = self.with(|state| {
                let pending_bytes = state.tx.index().pending().memory_bytes();
                let writer = state.writer()?;
                let crowded = pending_bytes > self.limits.pending_bytes / 2;
                let stalled = writer.flights.values().any(|flight| flight.stall.is_some());
                let any =
                    pending_bytes > 0 || !writer.is_empty() || writer.unsaved_edit().is_some();
                // Another's failed commit may have left a record in doubt, or a checkpoint unnamed.
                let any = any || writer.failure.is_some();
                Ok((if urged { crowded || stalled } else { any || failing }, writer.edits))
            })?;
            if !due {
                continue;
            }
            let idle = std::mem::replace(&mut last_edits, edits) == edits && !urged;
            let result = self.commit(if idle { Cut::Sealed } else { Cut::All }).await;
            match &result {
                Err(Error::Closed | Error::Held(_)) => return result,
                Err(error) if !failing => {
                    tracing::warn!(%error, "cannot commit; changes are kept in memory")
                }
                _ => {}
            }
            failing = result.is_err();
            if failing {
                sleep(RECHECK).await;
            }
        }
    }
}

/// Puts the open stripe's new bytes into rows, if they are few. Returns whether it did.
fn carry(tx: &mut Tx, writer: &mut Writer) -> Result<bool> {
    let Some(open) = &writer.open else { return Ok(true) };
    let end = open.filled();
    if end - writer.carried_bytes > MOST_CARRIED_BYTES || end > MOST_CARRIED_STRIPE_BYTES {
        return Ok(false);
    }
    for at in (writer.carried_bytes..end).step_by(CARRIED_ROW_BYTES) {
        let mut bytes = Vec::new();
        open.copy_to(at..end.min(at + CARRIED_ROW_BYTES), &mut bytes)?;
        tx.carry(open.id(), at, bytes)?;
    }
    writer.carried_bytes = end;
    Ok(true)
}
