//! A stripe's flight, from sealed to landed.

use std::sync::Arc;

use mendfs_meta::rows::{CarriedRow, StripeRow};
use mendfs_stripe::format::Layout;
use mendfs_stripe::{Encoded, SealedStripe, Slot, StripeId, Usage};

use super::Flight;
use crate::state::{Core, State};
use crate::{Error, Result};

impl State {
    /// Drops the bytes that the journal carried for a stripe.
    pub(crate) fn drop_carried(&mut self, stripe: StripeId) -> Result<()> {
        let first = CarriedRow { stripe, at: 0 };
        let rows = self.tx.index.scan(&first, |row| row.stripe == stripe).map(|row| Ok(row?.0));
        for row in rows.collect::<Result<Vec<_>>>()? {
            self.tx.index_mut().remove(&row)?;
        }
        Ok(())
    }
}

impl Core {
    fn shard_bytes(&self, sealed: &SealedStripe) -> u64 {
        Layout::new(self.pool.geometry(), sealed.filled()).shard_bytes() as u64
    }

    /// What each slot holds, or will once the stripes in flight have landed.
    pub(crate) fn usage(&self, state: &State) -> Usage {
        let mut usage = state.tx.index.totals().usage.clone();
        for flight in state.log.iter().flat_map(|log| log.flights.values()) {
            for slot in &flight.slots {
                *usage.entry(*slot).or_default() += self.shard_bytes(&flight.sealed);
            }
        }
        usage
    }

    /// Sends the open stripe on its way.
    pub(super) fn seal(self: &Arc<Self>, state: &mut State) -> Result<()> {
        let usage = self.usage(state);
        let log = state.log_mut()?;
        let Some(sealed) = log.open.take().map(|open| open.seal()) else { return Ok(()) };
        let slots = self.pool.place(&usage, self.shard_bytes(&sealed), log.turn);
        (log.turn, log.carried_bytes) = (log.turn + 1, 0);
        let flight = Flight {
            sealed: sealed.clone(),
            slots: slots.clone(),
            stall: None,
            landed: Arc::default(),
        };
        log.flights.insert(sealed.id(), flight);
        let core = self.clone();
        self.spawn(async move {
            if let Err(error) = core.upload(sealed, slots, usage).await {
                // The index refers to bytes that will never be stored.
                core.with(|state| Ok(state.tx.index.fail(error)))?;
            }
            core.signals.progress.notify_waiters();
            Ok(())
        });
        Ok(())
    }

    async fn upload(&self, sealed: SealedStripe, slots: Vec<Slot>, usage: Usage) -> Result<()> {
        let mut encoded = self.pool.encode(&sealed, slots)?;
        let (id, mut retry) = (sealed.id(), self.signals.retry.subscribe());
        loop {
            let Err(error) = self.pool.put(&mut encoded, self.limits.write_quorum, &usage).await
            else {
                return self.with(|state| self.land(state, &encoded));
            };
            // Under the lock, so that a commit either sees the stall or is seen to clear it.
            let stall = |stall: Option<Error>, retry: &mut tokio::sync::watch::Receiver<()>| {
                self.with(|state| {
                    retry.mark_unchanged();
                    Ok(state.log_mut()?.flights.get_mut(&id).map(|flight| flight.stall = stall))
                })
            };
            if stall(Some(error.into()), &mut retry)?.is_none() {
                return Ok(());
            }
            self.signals.progress.notify_waiters();
            if retry.changed().await.is_err() || stall(None, &mut retry)?.is_none() {
                return Ok(());
            }
        }
    }

    fn land(&self, state: &mut State, encoded: &Encoded) -> Result<()> {
        let stripe = encoded.stripe();
        // It is gone if nothing in it was wanted any more.
        let Some(flight) = state.log_mut()?.flights.remove(&stripe.id) else { return Ok(()) };
        flight.landed.get_or_init(|| stripe.clone());
        state.tx.index_mut().put(&StripeRow { id: stripe.id }, stripe)?;
        state.drop_carried(stripe.id)?;
        state.tx.thinned.insert(stripe.id);
        if !encoded.unstored().is_empty() {
            self.upkeep.damage.update(stripe, |harm| harm.missing = encoded.unstored());
            self.signals.mend.notify_one();
        }
        Ok(())
    }
}
