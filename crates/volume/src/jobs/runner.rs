//! Runs the jobs: when each works, how fast, when it must stop, and where it goes on.
//!
//! Two kinds of work exclude their own kind. A job that does both takes [`Runner::shard_turn`]
//! first.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::join;
use mendfs_stripe::StripeId;
use parking_lot::Mutex;
use tokio::sync::MutexGuard;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::throttle::Throttle;
use crate::log::Log;
use crate::tasks::Tasks;
use crate::{Access, Error, Options, Progress, Result};

const CURSORS: &str = "job-cursors";
/// How soon a step that failed, or left work undone, is tried again.
pub(super) const RETRY: Duration = Duration::from_secs(10);
/// Whoever waits for a job that fails at once may wake it again at once, and the two would spin.
const LEAST_REST_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Work that the writer does unasked.
pub(super) trait Job: Send + 'static {
    const NAME: &str;

    /// Does what is due. Returns how long to rest, or `None` to rest until woken.
    fn step(&mut self) -> impl Future<Output = Result<Option<Duration>>> + Send;

    /// Waits for an event that ends a rest early.
    fn woken(&mut self) -> impl Future<Output = ()> + Send;

    fn rest_after_failure(&self) -> Duration {
        RETRY
    }
}

/// For whom a job works.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Command,
    Background,
}

pub(crate) struct Runner {
    log: Arc<Log>,
    tasks: Tasks,
    access: Access,
    background: bool,
    throttle: Throttle,
    stripe_turn: tokio::sync::Mutex<()>,
    shard_turn: tokio::sync::Mutex<()>,
    commands_waiting: AtomicUsize,
    gauges: Mutex<Vec<Weak<Gauge>>>,
    /// The stripe at which each unfinished job goes on.
    cursors: Mutex<BTreeMap<String, StripeId>>,
}

/// The progress of one piece of work, and when it began. It shows for as long as this lives.
#[derive(Default)]
pub(super) struct Gauge(Mutex<Option<(Instant, Progress)>>);

/// The right to write shards. Its progress goes with it.
pub(super) struct Turn<'a> {
    runner: &'a Runner,
    caller: Caller,
    gauge: Arc<Gauge>,
    _alone: MutexGuard<'a, ()>,
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Runner {
    pub(crate) fn new(log: Arc<Log>, tasks: Tasks, options: &Options) -> Arc<Self> {
        let cursors = log.state_dir().ok().and_then(|state_dir| state_dir.load(CURSORS));
        Arc::new(Self {
            log,
            tasks,
            access: options.access,
            background: options.background,
            throttle: Throttle::new(options.rate_limit),
            stripe_turn: Default::default(),
            shard_turn: Default::default(),
            commands_waiting: AtomicUsize::new(0),
            gauges: Mutex::default(),
            cursors: Mutex::new(cursors.unwrap_or_default()),
        })
    }

    /// Runs a job from when this process becomes the writer until the volume closes.
    pub(super) fn keep<J: Job>(&self, mut job: J) {
        if !self.background || self.access == Access::Read {
            return;
        }
        let log = self.log.clone();
        self.tasks.spawn(async move {
            log.until_writer().await;
            let mut failing = false;
            loop {
                let result = job.step().await;
                match &result {
                    Err(Error::Closed) => return Ok(()),
                    Err(error) if !failing => {
                        tracing::warn!(%error, "the {} will be tried again", J::NAME);
                    }
                    _ => {}
                }
                failing = result.is_err();
                match result {
                    Ok(Some(rest)) => _ = timeout(rest, job.woken()).await,
                    Ok(None) => job.woken().await,
                    Err(_) => {
                        let rest = timeout(job.rest_after_failure(), job.woken());
                        _ = join(rest, sleep(LEAST_REST_AFTER_FAILURE)).await;
                    }
                }
            }
        });
    }

    /// For a job that removes stripes' records, or changes where their shards belong.
    pub(super) async fn stripe_turn(&self) -> MutexGuard<'_, ()> {
        self.stripe_turn.lock().await
    }

    /// For a job that writes shards. Background work gives way to a command at its next stripe.
    pub(super) async fn shard_turn(&self, caller: Caller) -> Turn<'_> {
        let _waiting = (caller == Caller::Command).then(|| {
            self.commands_waiting.fetch_add(1, Ordering::Relaxed);
            Waiting(&self.commands_waiting)
        });
        let _alone = self.shard_turn.lock().await;
        Turn { runner: self, caller, gauge: self.gauge(), _alone }
    }

    /// For work that lasts many turns.
    pub(super) fn gauge(&self) -> Arc<Gauge> {
        let (gauge, mut gauges) = (Arc::default(), self.gauges.lock());
        gauges.retain(|gauge| gauge.strong_count() > 0);
        gauges.push(Arc::downgrade(&gauge));
        gauge
    }

    /// How many stripes a job may work on at once.
    pub(super) fn parallel_stripes(&self) -> usize {
        self.log.parallel_stripes()
    }

    /// Runs work on a task of its own, which ends if the handle is dropped.
    pub(super) fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> AbortOnDropHandle<Result<T>> {
        AbortOnDropHandle::new(self.tasks.spawn(work))
    }

    /// Runs work that reads about `bytes`, within the rate limit and behind the user.
    pub(super) async fn paced<T>(&self, bytes: u64, work: impl Future<Output = T>) -> T {
        self.throttle.run(bytes, work).await
    }

    /// The user has read or written just now.
    pub(crate) fn note_foreground(&self) {
        self.throttle.note_foreground();
    }

    /// Of the work that began last.
    pub(crate) fn progress(&self) -> Option<Progress> {
        let gauges = self.gauges.lock();
        let (began, progress) = gauges.iter().rev().find_map(|gauge| *gauge.upgrade()?.0.lock())?;
        Some(Progress { elapsed_seconds: began.elapsed().as_secs_f64(), ..progress })
    }

    pub(super) fn cursor(&self, job: &str) -> Option<StripeId> {
        self.cursors.lock().get(job).copied()
    }

    /// `None` once the job has ended.
    pub(super) fn set_cursor(&self, job: &str, cursor: Option<StripeId>) {
        let mut cursors = self.cursors.lock();
        match cursor {
            Some(id) => cursors.insert(job.into(), id),
            None => cursors.remove(job),
        };
    }

    /// Keeps the cursors for the next open. Losing them costs only repeated work.
    pub(crate) fn save(&self) {
        let (Access::Write, Ok(state_dir)) = (self.access, self.log.state_dir()) else { return };
        let cursors = self.cursors.lock();
        if state_dir.load(CURSORS).unwrap_or_else(BTreeMap::new) != *cursors
            && let Err(error) = state_dir.save(CURSORS, &*cursors)
        {
            tracing::warn!(%error, "cannot save where the jobs go on");
        }
    }
}

impl Turn<'_> {
    /// Whether the job should stop at this stripe, and go on in a later turn.
    pub(super) fn is_cancelled(&self) -> bool {
        self.caller == Caller::Background
            && self.runner.commands_waiting.load(Ordering::Relaxed) > 0
    }

    pub(super) fn expect(&self, shards: u64, bytes: u64) {
        self.gauge.expect(shards, bytes);
    }

    pub(super) fn done(&self, shards: u64, bytes: u64) {
        self.gauge.done(shards, bytes);
    }

    pub(super) fn end_progress(&self) {
        *self.gauge.0.lock() = None;
    }
}

impl Gauge {
    pub(super) fn expect(&self, shards: u64, bytes: u64) {
        let mut progress = self.0.lock();
        let (_, progress) = progress.get_or_insert_with(|| (Instant::now(), Progress::default()));
        progress.total_shards += shards;
        progress.total_bytes += bytes;
    }

    pub(super) fn done(&self, shards: u64, bytes: u64) {
        if let Some((_, progress)) = &mut *self.0.lock() {
            progress.done_shards += shards;
            progress.done_bytes += bytes;
        }
    }
}
