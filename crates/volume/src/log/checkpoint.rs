//! Writing a checkpoint while the volume is in use.
//!
//! The scan sees changes that are not committed yet, and sees different rows at different times.
//! Both are put right by replaying the journal from before the scan began to after it ended, so
//! the checkpoint counts only once a record that was cut after its end names it.

use std::sync::Arc;
use std::time::Duration;

use mendfs_meta::{Changes, Checkpoint};

use super::{Cut, Log};
use crate::Result;

const STEP_BYTES: usize = 256 << 10;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);

/// When a checkpoint is worth writing.
#[derive(Clone, Copy)]
pub(crate) enum When {
    /// The records since the last one would cost a replay more than it does.
    Due,
    /// It would let some records go.
    Shorter,
    Always,
}

impl Log {
    pub(super) async fn checkpoint_when_due(self: Arc<Self>) -> Result<()> {
        loop {
            self.signals.checkpoint.notified().await;
            if let Err(error) = self.checkpoint(When::Due).await {
                tracing::warn!(%error, "cannot write a checkpoint");
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }

    /// Writes a checkpoint if, once it is our turn, it is worth writing.
    pub(crate) async fn checkpoint(self: &Arc<Self>, when: When) -> Result<()> {
        let _alone = self.checkpointing.lock().await;
        let mut checkpoint = {
            let mut hold = self.journal.lock().await;
            let journal = hold.journal()?;
            let wanted = match when {
                When::Due => journal.wants_checkpoint(),
                When::Shorter => journal.records_since_checkpoint() > 1,
                When::Always => true,
            };
            if !wanted {
                return Ok(());
            }
            self.require_quorum()?;
            // A record of its own, so that no earlier attempt has used the same keys.
            self.mark(journal, false).await?;
            Checkpoint::begin(journal.tip())
        };
        let (mut cursor, mut rows) = (Some(Vec::new()), Changes::default());
        while let Some(from) = cursor {
            cursor =
                self.with(|state| Ok(state.tx.index().export(&from, STEP_BYTES, &mut rows)?))?;
            if cursor.is_none() || rows.memory_bytes() >= self.limits.pending_bytes / 2 {
                checkpoint
                    .add_part(&self.pool, &std::mem::take(&mut rows), self.quorum.records())
                    .await?;
            }
            tokio::task::yield_now().await;
        }
        self.with(|state| Ok(state.writer()?.checkpoint.replace(checkpoint)))?;
        self.leftovers.want_trim();
        self.commit(Cut::All).await
    }
}
