//! The scrubber: when to look for damage, and how closely.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use mendfs_meta::Depth;
use mendfs_meta::rows::StripeRow;
use mendfs_stripe::{Finding, Pool, Slot};
use tokio::time::Instant;

use super::Repairer;
use super::runner::{Caller, Job, RETRY, Runner};
use crate::health::HealthRecord;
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
        self.repairer.hope_again();
        self.health.find_missing().await?;
        let repair = async || match self.repairer.may_repair() {
            true => self.repairer.repair_all(&turn, || false).await,
            false => Ok(false),
        };
        if deep {
            self.begin_deep(true);
        }
        let depth = if deep { Depth::Deep } else { Depth::Presence };
        let repaired_metadata = self.repairer.mend_metadata(depth).await?;
        repair().await?;
        let mut missed = BTreeMap::new();
        if deep {
            while self.deep_step(&mut missed).await? {}
            repair().await?;
        }
        self.health.note_scrub();
        self.save();
        Ok(self.repairer.report_missing(before, repaired_metadata, &missed))
    }

    /// What a pass has missed is saved before the cursor that goes past it.
    fn save(&self) {
        self.health.settle_deep();
        self.health.save();
        self.runner.save();
    }

    fn begin_deep(&self, all: bool) {
        self.runner.set_cursor(DEEP, None);
        self.runner.save();
        self.health.begin_deep(all);
    }

    /// Rises each time that a backend comes back.
    fn returns(&self) -> u64 {
        self.pool.returns()
    }

    /// Reads the next few stripes whole. Returns false when the deep scrub has ended.
    /// It counts, by slot, the shards that it has `missed` because their backends were away.
    async fn deep_step(&self, missed: &mut BTreeMap<Slot, u64>) -> Result<bool> {
        let first = self.runner.cursor(DEEP).map_or(FIRST_STRIPE, |id| StripeRow { id });
        let count = self.runner.parallel_stripes();
        let mut ids = self.log.look(|now| {
            let rows = now.index().scan(&first, |_| true).take(count + 1);
            rows.map(|row| Ok(row?.0.id)).collect::<Result<Vec<_>>>()
        })?;
        let next = ids.get(count).copied();
        ids.truncate(count);
        let read = |id| async move {
            let Some(stripe) = self.health.live_stripe(id)? else { return Ok(Vec::new()) };
            let shards = self.health.deep_scope(&stripe);
            let bytes = shards.len() as u64 * stripe.shard_bytes();
            let findings = self.runner.paced(bytes, self.health.check(&stripe, shards)).await;
            let away = findings.into_iter().filter(|(_, finding)| *finding == Finding::Away);
            Ok::<_, Error>(away.map(|(shard, _)| stripe.slots[shard]).collect())
        };
        for slot in try_join_all(ids.into_iter().map(read)).await?.into_iter().flatten() {
            *missed.entry(slot).or_default() += 1;
            self.health.note_missed(slot);
        }
        self.runner.set_cursor(DEEP, next);
        if next.is_none() {
            self.health.end_deep();
        }
        Ok(next.is_some())
    }

    fn until_deep_scrub(&self) -> Duration {
        let wait = self.deep_interval.saturating_sub(Duration::from_secs(self.health.deep_age()));
        if self.health.deep_is_running() { Duration::ZERO } else { wait }
    }

    /// Returns whether something is worth another try soon.
    async fn background_pass(&self, list: bool, deep: bool, returns: u64) -> Result<bool> {
        let turn = self.runner.shard_turn(Caller::Background).await;
        let give_way = || turn.is_cancelled() || self.returns() != returns;
        let before = self.repairer.totals();
        if list {
            self.repairer.hope_again();
            self.health.find_missing().await?;
        }
        let begins_deep =
            !self.health.deep_is_running() && (deep || list && self.health.deep_is_owed());
        if begins_deep {
            self.begin_deep(deep);
        }
        if list || begins_deep || self.health.lacks_metadata() {
            let depth = if begins_deep { Depth::Deep } else { Depth::Presence };
            self.repairer.mend_metadata(depth).await?;
        }
        let turn_ends = Instant::now() + DEEP_TURN;
        let mut again = self.repairer.repair_all(&turn, give_way).await?;
        if self.health.deep_is_running() {
            let mut missed = BTreeMap::new();
            while !give_way() && self.deep_step(&mut missed).await? && Instant::now() < turn_ends {}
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
