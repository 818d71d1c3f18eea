//! The one record of what is damaged, and the verdict drawn from it.

mod damage;
mod notes;
mod paths;
mod status;
mod survey;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mendfs_stripe::Pool;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::damage::Damage;
use self::notes::Scrubs;
pub(crate) use self::notes::unix_now;
use self::paths::Named;
use crate::log::Log;
use crate::options::Limits;
use crate::{Access, Options, Result};

pub(crate) struct HealthRecord {
    pool: Arc<Pool>,
    log: Arc<Log>,
    access: Access,
    write_quorum: usize,
    damage: Mutex<Damage>,
    /// Damage has been recorded that the scrubber has not seen.
    news: Notify,
    scrubs: Mutex<Scrubs>,
    /// Copies of metadata that the last audit left missing or corrupt.
    unmended_metadata: AtomicU64,
    /// Checksum errors, over all backends, as of the last audit.
    audited_errors: AtomicU64,
    lost_names: Mutex<Named>,
}

impl HealthRecord {
    /// Takes up what the state directory remembers.
    pub(crate) fn load(
        pool: Arc<Pool>,
        log: Arc<Log>,
        options: &Options,
        limits: Limits,
    ) -> Result<Arc<Self>> {
        let record = Self {
            pool,
            log,
            access: options.access,
            write_quorum: limits.write_quorum,
            damage: Mutex::default(),
            news: Notify::new(),
            scrubs: Mutex::default(),
            unmended_metadata: AtomicU64::new(0),
            audited_errors: AtomicU64::new(0),
            lost_names: Mutex::default(),
        };
        record.load_notes(&options.state_dir)?;
        Ok(Arc::new(record))
    }

    pub(crate) fn lacks_metadata(&self) -> bool {
        self.unmended_metadata.load(Ordering::Relaxed) > 0
    }

    /// Waits until there is new damage.
    pub(crate) async fn news(&self) {
        tokio::select! {
            biased;
            () = self.pool.reported() => {}
            () = self.log.leftovers().fell_short() => {}
            () = self.news.notified() => {}
        }
    }

    /// Has the scrubber look at the record soon.
    pub(crate) fn announce(&self) {
        self.news.notify_one();
    }
}
