//! The gate that every change passes. Slow backends slow the writer down here, so memory does not
//! grow; and a change that could not be made durable is refused here, before it is made.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use crate::state::{Core, State};
use crate::{Error, Result};

/// How long changes and commits wait for a lost quorum to come back before they fail.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
/// How long a write that finds no room waits for the collector to make some.
const COLLECTOR_PATIENCE: Duration = Duration::from_secs(30);
pub(super) const RECHECK: Duration = Duration::from_millis(250);

/// What a change is about to add to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Metadata,
    Data(usize),
    /// Bytes that the collector moves. They may use space that is kept from files.
    Moved(usize),
}

impl Core {
    pub(crate) fn journal_quorum(&self) -> usize {
        self.pool.journal_quorum(self.limits.write_quorum)
    }

    pub(crate) fn require_quorum(&self) -> Result<()> {
        let result = self.pool.require_online(self.journal_quorum());
        let mut since = self.below_quorum_since.lock();
        *since = result.is_err().then(|| since.unwrap_or_else(Instant::now));
        Ok(result?)
    }

    pub(super) fn quorum_is_long_gone(&self) -> bool {
        self.below_quorum_since.lock().is_some_and(|since| since.elapsed() >= PATIENCE)
    }

    /// Waits until there is room for a change, then makes it under the lock.
    pub(crate) async fn edit<T>(
        &self,
        need: Need,
        change: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        let mut began = None;
        loop {
            let progress = self.signals.progress.notified();
            {
                let mut guard = self.state.lock();
                let state = guard.as_mut().ok_or(Error::Closed)?;
                if self.admits(state, need, began)? {
                    state.log_mut()?.edits += 1;
                    let result = state.guarded(change);
                    self.wake_tasks(state);
                    return result;
                }
            }
            began.get_or_insert_with(Instant::now);
            let _ = timeout(RECHECK, progress).await;
        }
    }

    /// `Ok(false)`: not yet.
    fn admits(&self, state: &State, need: Need, waiting_since: Option<Instant>) -> Result<bool> {
        let (index, None, Some(log)) = (&state.tx.index, &state.refusal, &state.log) else {
            return Err(state.refusal.clone().unwrap_or(Error::Closed));
        };
        index.check()?;
        if let Err(error) = self.require_quorum() {
            return if self.quorum_is_long_gone() {
                Err(Error::ReadOnly(error.to_string()))
            } else {
                Ok(false)
            };
        }
        if index.pending().memory_bytes() > self.limits.pending_bytes {
            self.signals.commit.notify_one();
            let stuck = waiting_since.is_some_and(|since| since.elapsed() > PATIENCE);
            return log.failure.clone().filter(|_| stuck).map_or(Ok(false), Err);
        }
        let usage = &index.totals().usage;
        let (bytes, free_bytes) = match need {
            Need::Metadata => return Ok(true),
            Need::Data(bytes) => (bytes, self.pool.free_bytes(usage)),
            Need::Moved(bytes) => (bytes, self.pool.collector_bytes(usage)),
        };
        let stall = log.flights.values().find_map(|flight| flight.stall.as_ref());
        if stall == Some(&Error::NoSpace) {
            return Err(Error::NoSpace);
        }
        if (log.buffered_bytes() + bytes) as u64 > free_bytes {
            // What is in flight is counted twice once it is partly on the disks.
            let may_pass = !log.flights.is_empty()
                || matches!(need, Need::Data(_)) && self.collector_may_help(state);
            let waited = waiting_since.is_some_and(|since| since.elapsed() > COLLECTOR_PATIENCE);
            return if may_pass && !waited { Ok(false) } else { Err(Error::NoSpace) };
        }
        if let Some(stall) = stall {
            self.signals.commit.notify_one();
            if waiting_since.is_some_and(|since| since.elapsed() > PATIENCE) {
                return Err(stall.clone());
            }
        }
        Ok(log.flights.len() < self.limits.stripes_in_flight)
    }

    /// Starts whatever work a change has made due.
    pub(crate) fn wake_tasks(&self, state: &State) {
        if state.tx.index.pending().memory_bytes() > self.limits.pending_bytes / 2 {
            self.signals.commit.notify_one();
        }
        if state.tx.orphans_wait {
            self.signals.reap.notify_one();
        }
    }
}
