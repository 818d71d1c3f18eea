//! Telling a slow call from one that hangs.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Backend;
use super::location::no_answer;
use crate::Fault;

/// A call that takes longer makes us check that the backend is alive.
pub(super) const STALL: Duration = Duration::from_secs(3);
/// A call's deadline is this, plus its bytes at [`SLOWEST_BYTES_PER_SECOND`].
const BASE_DEADLINE: Duration = Duration::from_secs(60);
const SLOWEST_BYTES_PER_SECOND: u64 = 8 << 10;

impl Backend {
    /// Runs a call that moves about `bytes`, for as long as the backend shows life.
    pub(super) async fn watched<T>(
        &self,
        bytes: usize,
        call: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let allowed = BASE_DEADLINE + Duration::from_secs(bytes as u64 / SLOWEST_BYTES_PER_SECOND);
        // Boxed, because few calls get that far and every caller's future would carry it.
        let watchdog = async {
            let began = Instant::now();
            while began.elapsed() < allowed {
                sleep(STALL).await;
                Box::pin(self.confirm(STALL)).await?;
            }
            Err(self.fail(no_answer().into()))
        };
        tokio::select! { biased; result = call => result, result = watchdog => result }
    }
}
