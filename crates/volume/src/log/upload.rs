//! A stripe's way from open to sealed, and its flight from sealed to landed.

use std::sync::Arc;

use mendfs_meta::rows::Extent;
use mendfs_stripe::ambient::blocking;
use mendfs_stripe::format::Layout;
use mendfs_stripe::{Encoded, Geometry, OpenStripe, SealedStripe, Slot, StripeId, Usage};

use super::Log;
use super::state::State;
use super::writer::{Flight, Writer};
use crate::Result;
use crate::tree::View;

impl Log {
    /// Adds bytes to the log, and says where they went. The caller maps them before it unlocks.
    pub(super) fn append(
        self: &Arc<Self>,
        view: &View,
        writer: &mut Writer,
        mut data: &[u8],
    ) -> Vec<Extent> {
        let mut extents = Vec::new();
        while !data.is_empty() {
            extents.push(self.fill(writer, &mut data));
            if writer.is_full() {
                self.seal(view, writer);
            }
        }
        extents
    }

    pub(super) fn open_stripe(&self, id: StripeId) -> OpenStripe {
        OpenStripe::new(
            self.pool.volume(),
            id,
            self.limits.layout(&self.pool, self.pool.geometry()),
        )
    }

    /// Moves as much of `data` into the open stripe as fits. The caller seals it if it is full.
    pub(super) fn fill(&self, writer: &mut Writer, data: &mut &[u8]) -> Extent {
        let open = writer.open_or(|id| self.open_stripe(id));
        let (at, taken) = (open.filled(), open.append(data));
        *data = &data[taken..];
        Extent { stripe: open.id(), at: at as u32, len: taken as u32 }
    }

    /// Sends the open stripe on its way.
    pub(super) fn seal(self: &Arc<Self>, view: &View, writer: &mut Writer) {
        let Some(sealed) = writer.open.take().map(|open| open.seal()) else { return };
        let geometry = self.pool.geometry();
        let shard_bytes = Layout::new(geometry, sealed.filled()).shard_bytes() as u64;
        let (slots, usage) = self.place(view, writer, shard_bytes);
        writer.carried_bytes = 0;
        let flight = Flight {
            sealed: sealed.clone(),
            slots: slots.clone(),
            shard_bytes,
            stall: None,
            landed: Arc::default(),
        };
        writer.flights.insert(sealed.id(), flight);
        let log = self.clone();
        self.tasks.spawn(async move {
            if let Err(error) = log.upload(sealed, geometry, slots, usage).await {
                // The index refers to bytes that will never be stored.
                log.with(|state| Ok(state.tx.index().fail(error)))?;
            }
            log.signals.progress.notify_waiters();
            Ok(())
        });
    }

    /// The slots for a new stripe, and the usage that they were chosen by.
    pub(super) fn place(
        &self,
        view: &View,
        writer: &mut Writer,
        shard_bytes: u64,
    ) -> (Vec<Slot>, Usage) {
        let landed = &view.index().totals().usage;
        let usage = writer.usage(landed);
        let slots = self.pool.placement(landed).expecting(&usage).place(shard_bytes, writer.turn);
        writer.turn += 1;
        (slots, usage)
    }

    async fn upload(
        &self,
        sealed: SealedStripe,
        geometry: Geometry,
        slots: Vec<Slot>,
        usage: Usage,
    ) -> Result<()> {
        let (id, mut encoded) = (sealed.id(), self.encode(&sealed, geometry, slots).await?);
        // Under the lock, so that a commit either sees the stall or is seen to clear it.
        // It gives `None` if nothing in the stripe is wanted any more.
        let set_stall = |stall| {
            self.with(|state| {
                Ok(state.writer()?.flights.get_mut(&id).map(|flight| {
                    flight.stall = stall;
                    self.signals.retry.notified()
                }))
            })
        };
        let quorum = self.limits.write_quorum(geometry);
        loop {
            let Err(error) = self.pool.put(&mut encoded, quorum, &usage).await else {
                return self.with(|state| self.land(state, &encoded));
            };
            let Some(retry) = set_stall(Some(error.into()))? else { return Ok(()) };
            self.signals.progress.notify_waiters();
            retry.await;
            if set_stall(None)?.is_none() {
                return Ok(());
            }
        }
    }

    pub(super) async fn encode(
        &self,
        sealed: &SealedStripe,
        geometry: Geometry,
        slots: Vec<Slot>,
    ) -> Result<Encoded> {
        let (pool, sealed) = (self.pool.clone(), sealed.clone());
        let encode = move || pool.encode(&sealed, geometry, slots);
        // Compressing takes long enough to hold up the reads that share this thread.
        Ok(if self.pool.compresses() { blocking(encode).await?? } else { encode()? })
    }

    fn land(&self, state: &mut State, encoded: &Encoded) -> Result<()> {
        let stripe = encoded.stripe();
        // It is gone if nothing in it was wanted any more.
        let Some(flight) = state.writer()?.flights.remove(&stripe.id) else { return Ok(()) };
        flight.landed.get_or_init(|| stripe.clone());
        state.tx.land(stripe)?;
        if !encoded.unstored().is_empty() {
            self.leftovers.note_unstored(stripe, encoded.unstored());
        }
        Ok(())
    }
}
