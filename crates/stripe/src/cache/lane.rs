//! Keeps a slow or hung cache disk from holding up reads, and from taking every thread.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use crate::ambient::blocking;

const PATIENCE: Duration = Duration::from_secs(2);
/// How long the disk is left alone after it was too slow.
const REST: Duration = Duration::from_secs(30);

pub(super) struct Lane {
    /// Work keeps its permit for as long as it runs, whether or not anyone still waits for it.
    threads: Arc<Semaphore>,
    trouble: Mutex<Trouble>,
}

#[derive(Default)]
struct Trouble {
    rests_until: Option<Instant>,
    /// Of the last work.
    problem: Option<String>,
    warned: bool,
}

impl Lane {
    pub(super) fn new(threads: usize) -> Self {
        Self { threads: Arc::new(Semaphore::new(threads)), trouble: Mutex::default() }
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.trouble.lock().problem.clone()
    }

    /// `None` if the work failed, took too long, or was not tried.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Option<T> {
        if self.trouble.lock().rests_until.is_some_and(|until| Instant::now() < until) {
            return None;
        }
        let done = timeout(PATIENCE, async {
            let permit = self.threads.clone().acquire_owned().await.map_err(io::Error::other)?;
            blocking(move || (work(), permit).0).await?
        });
        let done = done.await;
        let mut trouble = self.trouble.lock();
        let result = done.unwrap_or_else(|_| {
            trouble.rests_until = Some(Instant::now() + REST);
            Err(io::Error::other("it does not answer in time"))
        });
        trouble.problem = result.as_ref().err().map(io::Error::to_string);
        if let Err(error) = &result
            && !std::mem::replace(&mut trouble.warned, true)
        {
            tracing::warn!(%error, "the cache is in trouble; reads go to the backends meanwhile");
        }
        result.ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn work_that_hangs_is_left_behind_and_the_disk_gets_a_rest() {
        let (lane, (release, hang)) = (Lane::new(1), std::sync::mpsc::channel::<()>());
        assert_eq!(lane.run(move || Ok(hang.recv().is_ok())).await, None);
        assert_eq!(lane.problem().as_deref(), Some("it does not answer in time"));
        drop(release);
        assert_eq!(lane.run(|| Ok(1)).await, None);
        tokio::time::pause();
        tokio::time::advance(REST).await;
        assert_eq!(lane.run(|| Ok(2)).await, Some(2));
        assert_eq!(lane.problem(), None);
    }
}
