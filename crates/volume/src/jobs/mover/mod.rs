//! The one job behind `replace`, `remove`, `rebalance` and `rebuild_after`: moving shards until
//! placement is satisfied. It copies a shard that can be read, and rebuilds only one that cannot.
//!
//! Each command is one journal record, which marks a member. The marks and the stripes' rows show
//! what is left to move, so the job needs no saved cursor to continue after a crash.

mod commands;
mod execute;
mod join;
mod plan;
mod rebuild;
mod removal;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use mendfs_backend::Backend;
use mendfs_format::{Area, BackendId, Key, Member};
use mendfs_meta::Depth;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::cancel::Cancellation;
use super::runner::Job;
use super::{Collector, Context, Repairer};
use crate::{Access, Error, JobName, RepairTotals, Result};

/// The pool changes under a rebalance, so it could go on finding a little to move for ever.
const REBALANCE_PASSES: usize = 3;
/// A new stripe that finds too few members with room may still name an offline one.
const REBUILD_RECHECK_INTERVAL: Duration = Duration::from_secs(60 * 60);

/// What is wrong with the placement.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    /// Members lack shards that the backends they replace may have.
    Replace,
    /// Draining members still have shards.
    Drain,
    /// Members are unevenly full, or stripes unevenly spread over the domains.
    Balance,
    /// Members that have been offline for `rebuild_after` still have shards. It has no mark.
    Rebuild,
}

impl Goal {
    const ALL: [Self; 4] = [Self::Replace, Self::Drain, Self::Balance, Self::Rebuild];

    const fn job(self) -> JobName {
        match self {
            Self::Replace => JobName::Replace,
            Self::Drain => JobName::Remove,
            Self::Balance => JobName::Rebalance,
            Self::Rebuild => JobName::Rebuild,
        }
    }

    fn is_set_by(self, member: &Member) -> bool {
        match self {
            Self::Replace => !member.sources.is_empty(),
            Self::Drain => member.draining,
            Self::Balance => member.filling,
            Self::Rebuild => false,
        }
    }
}

pub(crate) struct Mover {
    context: Context,
    repairer: Arc<Repairer>,
    collector: Arc<Collector>,
    access: Access,
    /// Held to change the members or their marks, and taken before the shard and stripe locks.
    membership_lock: tokio::sync::Mutex<()>,
    /// For each goal: a lock for whoever works on it, and a wake-up for when it may have been set.
    goals: [(tokio::sync::Mutex<()>, Notify); Goal::ALL.len()],
    cancellation: Cancellation,
    /// The shards that this process has copied to a replacement, or has read there and verified.
    verified: Mutex<BTreeSet<(BackendId, Key)>>,
    departed: Mutex<Vec<String>>,
    departure: Notify,
    /// The repair totals when `replace` began, since background jobs may start on its work.
    totals_at_replace: Mutex<Option<RepairTotals>>,
}

/// Works towards one goal when no command does.
struct MoverJob<const GOAL: usize>(Arc<Mover>);

impl<const GOAL: usize> Job for MoverJob<GOAL> {
    const NAME: JobName = Goal::ALL[GOAL].job();

    async fn step(&mut self) -> Result<Option<Duration>> {
        let goal = Goal::ALL[GOAL];
        self.0.run_goal(goal).await?;
        let may_recur = goal == Goal::Rebuild && !self.0.marked(goal).is_empty();
        Ok(may_recur.then_some(REBUILD_RECHECK_INTERVAL))
    }

    async fn woken(&mut self) {
        match Goal::ALL[GOAL] {
            Goal::Rebuild => self.0.context.health.overdue_members_changed().await,
            _ => self.0.goals[GOAL].1.notified().await,
        }
    }
}

impl Mover {
    pub(crate) fn start(
        context: &Context,
        repairer: Arc<Repairer>,
        collector: Arc<Collector>,
        access: Access,
    ) -> Arc<Self> {
        let this = Arc::new(Self {
            context: context.clone(),
            repairer,
            collector,
            access,
            membership_lock: Default::default(),
            goals: Default::default(),
            cancellation: Cancellation::default(),
            verified: Mutex::default(),
            departed: Mutex::default(),
            departure: Notify::new(),
            totals_at_replace: Mutex::default(),
        });
        context.runner.schedule(MoverJob::<{ Goal::Replace as usize }>(this.clone()));
        context.runner.schedule(MoverJob::<{ Goal::Drain as usize }>(this.clone()));
        context.runner.schedule(MoverJob::<{ Goal::Balance as usize }>(this.clone()));
        context.runner.schedule(MoverJob::<{ Goal::Rebuild as usize }>(this.clone()));
        this
    }

    pub(crate) fn take_departed(&self) -> Vec<String> {
        std::mem::take(&mut self.departed.lock())
    }

    pub(crate) async fn departure(&self) {
        self.departure.notified().await;
    }

    /// While this is held, no member joins or starts to leave.
    pub(crate) async fn hold_members(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.membership_lock.lock().await
    }

    fn marked(&self, goal: Goal) -> Vec<Member> {
        if goal == Goal::Rebuild {
            return self.context.health.overdue_members();
        }
        self.context.pool.members().into_iter().filter(|member| goal.is_set_by(member)).collect()
    }

    /// Puts a member in its slot durably. If the caller then fails or is dropped, the background
    /// job does the work that the member's marks ask for.
    async fn put_member(&self, member: Member) -> Result<()> {
        self.put_members(&[member]).await
    }

    async fn put_members(&self, members: &[Member]) -> Result<()> {
        let installed = self.context.recovery.put_members(members.to_vec()).await;
        for goal in Goal::ALL.into_iter().filter(|goal| members.iter().any(|m| goal.is_set_by(m))) {
            self.goals[goal as usize].1.notify_one();
        }
        installed
    }

    /// Works towards a goal for a command. What it leaves undone is the background job's to report.
    async fn run_goal_now(&self, goal: Goal) -> Result<()> {
        let result = self.context.runner.command(goal.job(), self.run_goal(goal)).await;
        if result.is_ok() {
            self.context.log.jobs().report(goal.job(), "", &result);
        }
        result
    }

    /// Moves shards until no member is marked with the goal, or a whole pass moves none.
    async fn run_goal(&self, goal: Goal) -> Result<()> {
        let _alone = self.goals[goal as usize].0.lock().await;
        let (tracker, mut passes, mut levellings) = (self.context.runner.track_progress(), 0, 0);
        loop {
            let (marked, cancelled) = (self.marked(goal), self.cancellation.token());
            if marked.is_empty() {
                if passes > 0 && !self.context.health.damaged_stripes().is_empty() {
                    // Repairs may have been waiting for room.
                    self.context.health.wake_scrubber();
                }
                return Ok(());
            }
            let plan = self.plan(goal, &marked).await?;
            // A backend that returns, or another that fails, makes a rebuild's plan the wrong one.
            let is_wanted = || {
                !cancelled.is_cancelled() && (goal != Goal::Rebuild || self.marked(goal) == marked)
            };
            let outcome = self.execute(goal, &plan.moves, &tracker, &is_wanted).await?;
            passes += 1;
            // Only passes that even out fullness are counted. Spreading over domains ends by itself.
            levellings += usize::from(goal == Goal::Balance && !plan.spreads);
            if outcome.has_moved && levellings < REBALANCE_PASSES {
                continue;
            }
            let obstacle = outcome.obstacle.or(plan.obstacle);
            if goal == Goal::Drain && obstacle.is_none() {
                self.repair_before_removal(&marked, &is_wanted).await?;
            }
            let _guard = self.membership_lock.lock().await;
            if self.marked(goal) == marked && !cancelled.is_cancelled() {
                obstacle.map_or(Ok(()), Err)?;
                if goal == Goal::Rebuild {
                    return Ok(());
                }
                for member in marked {
                    self.finish_goal(goal, member).await?;
                }
            }
        }
    }

    /// Clears a member's mark, and removes the backends that the pool no longer needs.
    async fn finish_goal(&self, goal: Goal, member: Member) -> Result<()> {
        // Dead stripes were not moved. Their deletions must be durable, or a crash would revive them.
        self.context.committer.sync().await?;
        let mut views = self.context.pool.member_views();
        views.retain(|view| match (&view.member, &view.successor) {
            (_, Some((successor, _))) => successor.id == member.id,
            (its, None) => goal == Goal::Drain && its.as_ref().is_some_and(|m| m.id == member.id),
        });
        match goal {
            Goal::Balance => return self.put_member(Member { filling: false, ..member }).await,
            Goal::Replace => {
                self.verified.lock().retain(|(holder, _)| *holder != member.id);
                self.put_member(Member { sources: Vec::new(), ..member }).await?;
                for replaced in views.iter().filter_map(|view| view.backend.as_ref()) {
                    if let Err(error) = self.erase_key_slots(replaced).await {
                        let backend = replaced.name();
                        tracing::warn!(backend, %error, "the replaced backend keeps its key slots");
                    }
                }
            }
            Goal::Drain => self.remove_member(&member).await?,
            Goal::Rebuild => {}
        }
        views.into_iter().for_each(|view| self.detach(view.name));
        Ok(())
    }

    /// Deletes the journal of a replaced backend if the volume is encrypted, because no later
    /// removal of a key could reach the key slots in its records. Its shards stay.
    async fn erase_key_slots(&self, replaced: &Backend) -> Result<()> {
        let Context { pool, recovery, .. } = &self.context;
        if !pool.label().is_encrypted() {
            return Ok(());
        }
        // Until every member has the whole journal, this copy may help to find the history.
        pool.require_online(pool.members().len())?;
        if !recovery.audit(Depth::Presence, true).await?.unmended.is_empty() {
            return Err(Error::Unavailable("some members lack a part of the journal".into()));
        }
        let delete = async {
            let records = replaced.list(Area::Journal, None).await?;
            replaced.delete(records.into_iter().map(|record| record.key).collect()).await
        };
        delete.await.map_err(|fault| Error::Unavailable(fault.to_string()))
    }

    fn detach(&self, name: String) {
        self.context.pool.detach(&name);
        self.context.log.jobs().forget_backend(&name);
        self.departed.lock().push(name);
        self.departure.notify_one();
    }
}
