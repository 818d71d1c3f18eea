//! Reading the contents of files.

mod ahead;
mod read;

use std::ops::Range;
use std::sync::Arc;

use mendfs_stripe::{Pool, Span, Stripe};

use self::ahead::Prefetched;
pub use self::ahead::ReadAhead;
use crate::Result;
use crate::health::HealthRecord;
use crate::log::Log;
use crate::tasks::Tasks;

pub(crate) struct Reader {
    pool: Arc<Pool>,
    log: Arc<Log>,
    health: Arc<HealthRecord>,
    tasks: Tasks,
    prefetched: Prefetched,
    /// For all that is fetched early.
    budget_bytes: usize,
}

impl Reader {
    pub(crate) fn new(
        pool: Arc<Pool>,
        log: Arc<Log>,
        health: Arc<HealthRecord>,
        tasks: Tasks,
        budget_bytes: usize,
    ) -> Arc<Self> {
        Arc::new(Self { pool, log, health, tasks, prefetched: Prefetched::default(), budget_bytes })
    }

    /// Reads from the backends, round the shards that are known to be damaged.
    pub(crate) async fn read_stripe(&self, stripe: &Stripe, range: Range<usize>) -> Result<Span> {
        Ok(self.pool.read(stripe, range, self.health.damaged(stripe.id)).await?)
    }
}
