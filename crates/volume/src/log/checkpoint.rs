//! Writing a checkpoint while the volume is in use.
//!
//! The scan sees changes that are not committed yet, and sees different rows at different times.
//! Both are put right by replaying the journal from before the scan began to after it ended, so
//! the checkpoint counts only once a record that was cut after its end names it.

use std::sync::Arc;
use std::time::Duration;

use mendfs_meta::{Changes, Checkpoint};

use super::Cut;
use crate::state::Core;
use crate::{Error, Result};

const STEP_BYTES: usize = 256 << 10;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);

impl Core {
    pub(crate) async fn checkpoint_when_due(self: Arc<Self>) -> Result<()> {
        loop {
            self.signals.checkpoint.notified().await;
            if let Err(error) = self.checkpoint(mendfs_meta::Journal::wants_checkpoint).await {
                tracing::warn!(%error, "cannot write a checkpoint");
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }

    /// Writes a checkpoint if, once it is our turn, `wanted` says so.
    pub(crate) async fn checkpoint(
        self: &Arc<Self>,
        wanted: fn(&mendfs_meta::Journal) -> bool,
    ) -> Result<()> {
        let _alone = self.checkpointing.lock().await;
        let mut checkpoint = {
            let mut journal = self.journal.lock().await;
            let journal = journal.as_mut().ok_or(Error::Closed)?;
            if !wanted(journal) {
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
                self.with(|state| Ok(state.tx.index.export(&from, STEP_BYTES, &mut rows)?))?;
            if cursor.is_none() || rows.memory_bytes() >= self.limits.pending_bytes / 2 {
                checkpoint
                    .add_part(&self.pool, &std::mem::take(&mut rows), self.journal_quorum())
                    .await?;
            }
            tokio::task::yield_now().await;
        }
        self.with(|state| Ok(state.log_mut()?.checkpoint.replace(checkpoint)))?;
        self.upkeep.want_trim();
        self.commit(Cut::All).await
    }
}
