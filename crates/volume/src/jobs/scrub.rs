//! The scrubber: when to look for damage, and how closely.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use mendfs_meta::Depth;
use mendfs_meta::rows::StripeRow;
use mendfs_stripe::{Pool, ShardSet};
use tokio::time::Instant;

use super::Repairer;
use super::runner::{Caller, Job, RETRY, Runner};
use crate::health::{HealthRecord, unix_now};
use crate::log::Log;
use crate::tree::FIRST_STRIPE;
use crate::{Error, Options, RepairTotals, Result, ScrubReport};

/// The name of the deep scrub's cursor.
const DEEP: &str = "deep scrub";
/// How long a background deep scrub reads before it saves its place and looks up.
const DEEP_TURN: Duration = Duration::from_secs(30);

pub(crate) struct Scrubber {
    pool: Arc<Pool>,
    log: Arc<Log>,
    health: Arc<HealthRecord>,
    runner: Arc<Runner>,
    repairer: Arc<Repairer>,
    interval: Duration,
    deep_interval: Duration,
}

/// Lists at the start, at each interval and when a backend returns; repairs whenever damage is
/// known; and reads everything, a turn at a time, when a deep scrub is due.
struct Schedule {
    scrubber: Arc<Scrubber>,
    /// How many backends had come back when the last listing was planned.
    returns: u64,
    list_at: Instant,
    deep_at: Instant,
}

impl Scrubber {
    pub(crate) fn start(
        pool: Arc<Pool>,
        log: Arc<Log>,
        health: Arc<HealthRecord>,
        runner: Arc<Runner>,
        repairer: Arc<Repairer>,
        options: &Options,
    ) -> Arc<Self> {
        let (interval, deep_interval) = (options.scrub_interval, options.deep_interval);
        let this = Arc::new(Self { pool, log, health, runner, repairer, interval, deep_interval });
        this.runner.keep(Schedule {
            scrubber: this.clone(),
            returns: this.returns(),
            list_at: Instant::now(),
            deep_at: Instant::now() + this.until_deep_scrub(),
        });
        this
    }

    /// One pass now. The report covers the repairs since the totals were `before`, or else its own.
    pub(crate) async fn scrub(
        &self,
        deep: bool,
        before: Option<RepairTotals>,
    ) -> Result<ScrubReport> {
        let before = before.unwrap_or_else(|| self.repairer.totals());
        let turn = self.runner.shard_turn(Caller::Command).await;
        self.log.seal_if_possible().await;
        self.health.find_missing().await?;
        let depth = if deep { Depth::Deep } else { Depth::Presence };
        let repaired_metadata = self.repairer.mend_metadata(depth).await?;
        if self.log.is_writer() {
            self.repairer.repair_all(&turn, || false).await?;
        }
        if deep {
            self.runner.set_cursor(DEEP, None);
            while self.deep_step().await? {}
            if self.log.is_writer() {
                self.repairer.repair_all(&turn, || false).await?;
            }
        }
        self.health.note_scrub();
        self.save();
        Ok(self.repairer.report(before, repaired_metadata))
    }

    fn save(&self) {
        self.health.save();
        self.runner.save();
    }

    /// Rises each time that a backend comes back.
    fn returns(&self) -> u64 {
        self.pool.returns()
    }

    /// Reads the next few stripes whole. Returns false when the deep scrub has ended.
    async fn deep_step(&self) -> Result<bool> {
        let first = self.runner.cursor(DEEP).map_or(FIRST_STRIPE, |id| StripeRow { id });
        let count = self.runner.parallel_stripes();
        let mut ids = self.log.look(|now| {
            let rows = now.index().scan(&first, |_| true).take(count + 1);
            rows.map(|row| Ok(row?.0.id)).collect::<Result<Vec<_>>>()
        })?;
        let next = ids.get(count).copied();
        ids.truncate(count);
        let read = |id| async move {
            if let Some(stripe) = self.health.live_stripe(id)? {
                let n = stripe.slots.len();
                let bytes = n as u64 * stripe.shard_bytes();
                self.runner.paced(bytes, self.health.examine(&stripe, ShardSet::all(n))).await;
            }
            Ok::<_, Error>(())
        };
        try_join_all(ids.into_iter().map(read)).await?;
        self.runner.set_cursor(DEEP, next);
        if next.is_none() {
            self.health.note_deep_scrub();
        }
        Ok(next.is_some())
    }

    fn until_deep_scrub(&self) -> Duration {
        let last = self.health.last_deep_scrub().unwrap_or(self.pool.label().created);
        let age = Duration::from_secs(unix_now().saturating_sub(last));
        let wait = self.deep_interval.saturating_sub(age);
        if self.runner.cursor(DEEP).is_some() { Duration::ZERO } else { wait }
    }

    /// Returns whether something is worth another try soon.
    async fn background_pass(&self, list: bool, deep: bool, returns: u64) -> Result<bool> {
        let turn = self.runner.shard_turn(Caller::Background).await;
        let give_way = || turn.is_cancelled() || self.returns() != returns;
        let before = self.repairer.totals();
        if list {
            self.health.find_missing().await?;
        }
        let begins_deep = deep && self.runner.cursor(DEEP).is_none();
        if list || begins_deep || self.health.lacks_metadata() {
            let depth = if begins_deep { Depth::Deep } else { Depth::Presence };
            self.repairer.mend_metadata(depth).await?;
        }
        let turn_ends = Instant::now() + DEEP_TURN;
        let mut again = self.repairer.repair_all(&turn, give_way).await?;
        if deep {
            while !give_way() && self.deep_step().await? && Instant::now() < turn_ends {}
            again = self.repairer.repair_all(&turn, give_way).await?;
        }
        if list {
            self.health.note_scrub();
        }
        self.save();
        let done = self.repairer.totals().since(before);
        if done.repaired_shards > 0 {
            tracing::info!(shards = done.repaired_shards, read_bytes = done.read_bytes, "repaired");
        }
        Ok(again || self.health.lacks_metadata())
    }
}

impl Job for Schedule {
    const NAME: &str = "scrub";

    async fn step(&mut self) -> Result<Option<Duration>> {
        let (scrubber, returns) = (&self.scrubber, self.scrubber.returns());
        if std::mem::replace(&mut self.returns, returns) != returns {
            self.list_at = Instant::now();
            scrubber.log.leftovers().want_sweep();
            scrubber.log.leftovers().want_trim();
        }
        let (list, deep) = (self.list_at <= Instant::now(), self.deep_at <= Instant::now());
        let result = scrubber.background_pass(list, deep, returns).await;
        let now = Instant::now();
        let again = result.inspect_err(|_| {
            (self.list_at, self.deep_at) = (now + RETRY, self.deep_at.max(now + RETRY));
        })?;
        if list {
            self.list_at = now + scrubber.interval;
        }
        self.deep_at = now + scrubber.until_deep_scrub();
        let rest = self.list_at.min(self.deep_at) - now;
        Ok(Some(if again { rest.min(RETRY) } else { rest }))
    }

    async fn woken(&mut self) {
        tokio::select! {
            biased;
            () = self.scrubber.pool.returned(self.returns) => {}
            () = self.scrubber.health.news() => {}
        }
    }
}
