//! Following the journal, becoming the writer, and resigning.
//!
//! Every volume opens as a follower. One that wants to write then claims an epoch, reads the
//! history once more, and only then writes.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use mendfs_meta::{Bid, Changes, History, Index, Journal, StripeRows};
use mendfs_stripe::ambient::blocking;
use mendfs_stripe::crypto::KeySlot;
use mendfs_stripe::{Backend, Member, Pool};
use tokio::time::sleep;

use super::journal::Hold;
use super::state::Role;
use super::writer::{Standing, Writer};
use super::{Cut, Edit, Log};
use crate::{Access, Error, Result};

/// The writer may trim a record while we read it, and a backend may fail.
pub(super) const READ_TRIES: u32 = 4;
pub(super) const READ_PAUSE: Duration = Duration::from_millis(100);

impl Log {
    /// Writes a new volume's first record.
    pub(crate) async fn create(pool: &Pool, keys: Vec<KeySlot>, rows: &Changes) -> Result<()> {
        Ok(Journal::create(pool, keys, rows).await?)
    }

    /// Loads the index, takes the role that was asked for if it can, and starts the tasks.
    pub(crate) async fn start(self: &Arc<Self>) -> Result<()> {
        let mut hold = self.journal.lock().await;
        let history = self.catch_up(&mut hold, None).await?;
        match self.limits.check_write_quorum(self.pool.geometry()) {
            // Another host's config cannot have followed the reshape.
            Err(error) if history.header.reshaped.is_some() => {
                let quorum = self.limits.write_quorum(self.pool.geometry());
                tracing::warn!("the volume has been reshaped, and {error}; taking {quorum}");
            }
            checked => checked?,
        }
        if self.options.access == Access::Write {
            match self.try_to_write(&mut hold, &history).await {
                Err(error @ (Error::Unavailable(_) | Error::NoSpace)) => {
                    tracing::warn!(%error, "opening read-only until the write quorum is back");
                }
                other => other?,
            }
        }
        let log = self.clone();
        self.tasks.spawn(async move { log.follow().await });
        Ok(())
    }

    async fn follow(self: &Arc<Self>) -> Result<()> {
        let mut failing = false;
        while !self.is_writer() {
            sleep(self.options.follow_interval).await;
            let mut result = self.refresh().await;
            if result.is_ok() && self.options.access == Access::Write {
                let mut hold = self.journal.lock().await;
                if matches!(*hold, Hold::Following(_)) && self.require_quorum().is_ok() {
                    let history = self.catch_up(&mut hold, None).await;
                    result = async { self.try_to_write(&mut hold, &history?).await }.await;
                }
            }
            if let (Err(error), false) = (&result, failing) {
                tracing::warn!(%error, "the volume stays read-only, and may be out of date");
            }
            failing = result.is_err();
        }
        Ok(())
    }

    /// Brings a follower up to date now.
    pub(crate) async fn refresh(&self) -> Result<()> {
        if self.is_writer() {
            return Ok(());
        }
        let mut hold = self.journal.lock().await;
        self.find_new_backends().await?;
        let known = self.with(|state| Ok(state.position().ok().copied()))?;
        if let Some(known) = known
            && let Hold::Following(holdings) = &*hold
            && History::has_moved(&self.pool, known, holdings).await?
        {
            self.catch_up(&mut hold, None).await?;
        }
        Ok(())
    }

    async fn find_new_backends(&self) -> Result<()> {
        let Some(mut list) = self.backend_list.lock().clone() else { return Ok(()) };
        let (locations, list) = blocking(move || (list.changed(), list)).await?;
        self.pool.learn(locations).await;
        *self.backend_list.lock() = Some(list);
        Ok(())
    }

    /// Brings the index up to the history that `backends` hold, or all that answer.
    pub(super) async fn catch_up(
        &self,
        hold: &mut Hold,
        backends: Option<&[Arc<Backend>]>,
    ) -> Result<History> {
        if let Hold::Writing(_) | Hold::Released = hold {
            return Err(Error::Closed);
        }
        let (mut tries, mut afresh) = (1, false);
        loop {
            let backends = backends.map_or_else(|| self.pool.answering(), <[_]>::to_vec);
            match self.catch_up_once(backends, afresh).await {
                // Nothing mends the records before the checkpoint, and a new index needs none.
                Err(Error::Failed(_)) if tries < READ_TRIES => afresh = tries + 1 == READ_TRIES,
                Err(Error::Unavailable(_)) if tries < READ_TRIES => {}
                result => {
                    return result.inspect(|history| *hold = Hold::Following(history.holdings()));
                }
            }
            tries += 1;
            sleep(READ_PAUSE).await;
            if self.pool.answering().len() < self.pool.read_quorum() && tries == READ_TRIES {
                self.pool.probe_all().await;
            }
        }
    }

    async fn catch_up_once(&self, backends: Vec<Arc<Backend>>, afresh: bool) -> Result<History> {
        let known = self.with(|state| {
            state.tx.index().check()?;
            state.position().copied()
        });
        let known = known.ok().filter(|_| !afresh);
        let history = History::read(&self.pool, backends).await?;
        self.pool.set_members(history.header.members.clone());
        self.pool.set_scheme(history.header.scheme(self.pool.label()));
        if let Some(known) = known
            && let Some(mut records) = history.replay_from(known).await
        {
            while let Some((position, record)) = records.try_next().await? {
                let changes = record.changes(self.pool.keys().map(Arc::as_ref))?;
                self.with(|state| {
                    state.tx.index_mut().apply(&changes)?;
                    *state.position()? = position;
                    Ok(())
                })?;
            }
        } else {
            // The new index is consistent only at the end, so the old one serves until then.
            let index = self.rebuild_index(&history).await?;
            let _old = self.stage.lock().load(index, history.tip())?;
        }
        history.prove(&self.pool, &self.stripe_rows()).await;
        let host = history.header.held_by(&self.options.state_dir, self.pool.volume());
        self.with(|state| {
            if let Role::Follower { held_by, .. } = &mut state.role {
                *held_by = host;
            }
            Ok(())
        })?;
        Ok(history)
    }

    /// The host from which a writer here would have to take the volume by force.
    pub(crate) fn held_by(&self) -> Option<String> {
        let host = self.with(|state| match &state.role {
            Role::Follower { held_by, .. } => Ok(held_by.clone()),
            Role::Writer(_) | Role::Resigned { .. } => Ok(None),
        });
        host.ok().flatten()
    }

    /// Holds the log only weakly, since the log's journal keeps it.
    pub(super) fn stripe_rows(&self) -> StripeRows {
        let log = self.this.clone();
        Arc::new(move |id| log.upgrade()?.look(|now| now.stripe(id)).ok()?)
    }

    async fn rebuild_index(&self, history: &History) -> Result<Index> {
        tracing::info!("building the index from the backends");
        let (state_dir, cache_bytes) = (self.state_dir()?, self.limits.index_cache_bytes);
        let mut index = Index::empty(&state_dir, cache_bytes)?;
        let mut records = history.replay_all();
        while let Some(record) = records.try_next().await? {
            let keys = self.pool.keys().cloned();
            let apply = move || -> Result<Index> {
                index.apply(&record.changes(keys.as_deref())?)?;
                Ok(index)
            };
            index = blocking(apply).await??;
        }
        Ok(index)
    }

    /// Becomes the writer if the write quorum is there, and otherwise notes why not.
    async fn try_to_write(self: &Arc<Self>, hold: &mut Hold, history: &History) -> Result<()> {
        let result = async {
            self.require_quorum()?;
            self.become_writer(hold, history, &[]).await
        };
        let result = result.await;
        if let Err(error) = &result {
            self.with(|state| {
                if let Role::Follower { why, .. } = &mut state.role {
                    *why = error.to_string();
                } else {
                    state.writer()?.standing = Standing::Barred(error.to_string());
                }
                Ok(())
            })?;
        }
        result
    }

    /// Whether the owner has vouched that no other host writes.
    pub(crate) fn is_forced(&self) -> bool {
        self.options.force
    }

    /// Fails if another writer has the volume, so that nothing is labelled in vain.
    pub(crate) async fn require_claimable(&self) -> Result<()> {
        let mut hold = self.journal.lock().await;
        if let Hold::Writing(_) = *hold {
            return self.require_writer();
        }
        let history = self.catch_up(&mut hold, None).await?;
        if !self.options.force {
            history.header.require_free(&*self.state_dir()?)?;
        }
        Ok(())
    }

    /// Claims the volume. `newcomers` take their slots with the epoch's first record, and count
    /// towards that record's quorum: this is how `replace` works with r backends gone.
    pub(super) async fn become_writer(
        self: &Arc<Self>,
        hold: &mut Hold,
        history: &History,
        newcomers: &[Member],
    ) -> Result<()> {
        let state_dir = self.state_dir()?;
        let prepare = |history: &History| {
            newcomers.iter().for_each(|member| self.seat(member.clone()));
            if self.options.force { Ok(()) } else { history.header.require_free(&state_dir) }
        };
        prepare(history)?;
        let (members, scheme) = (history.header.members.clone(), &history.header.reshaped);
        let me = mendfs_meta::Writer::begin(&state_dir)?;
        let bid = Bid::place(&self.pool, history.tip().position.epoch).await?;
        // Members that take no writes took no claim, but count among the k that a history needs.
        let mut witnesses = self.pool.answering();
        witnesses.retain(|backend| backend.is_readable() && !backend.is_online());
        witnesses.retain(|backend| bid.backends.iter().all(|other| other.id() != backend.id()));
        witnesses.extend(bid.backends.iter().cloned());
        let latest = self.catch_up(hold, Some(&witnesses)).await.and_then(|history| {
            prepare(&history)?;
            // The bid was placed with the quorum of the earlier reading.
            if history.header.members != members || history.header.reshaped != *scheme {
                return Err(Error::Unavailable(
                    "the pool changed while it was being claimed".into(),
                ));
            }
            Ok(history)
        });
        let history = match latest {
            Ok(history) => history,
            Err(error) => {
                bid.withdraw().await;
                return Err(error);
            }
        };
        let journal =
            Journal::begin(self.pool.clone(), bid, &history, me, self.stripe_rows()).await?;
        let (epoch, line) = (journal.epoch(), journal.line());
        *hold = Hold::Writing(Box::new(journal));
        self.with(|state| {
            state.tx.begin_epoch(epoch);
            let writer = Writer::new(line, state.tx.index().totals().stripes);
            state.role = Role::Writer(Box::new(writer));
            let _ = self.signals.claimed.set(());
            let (tx, writer) = state.split()?;
            let adopted = Edit { log: self, tx, writer }.adopt_carried();
            if let Err(error) = &adopted {
                // Nothing commits for this writer, so it must accept no change.
                state.writer()?.standing = Standing::Barred(error.to_string());
            }
            adopted
        })?;
        tracing::info!(epoch = epoch.number, "the volume is ours to write");
        self.signals.reap.notify_one();
        self.tasks.spawn(self.clone().commit_on_time());
        self.tasks.spawn(self.clone().checkpoint_when_due());
        self.tasks.spawn(self.clone().reap_when_due());
        Ok(())
    }

    /// Commits all that is left and lets the volume go. It fails only if an edit is not durable.
    pub(crate) async fn resign(self: &Arc<Self>) -> Result<()> {
        let refusal = self.with(|state| {
            let refusal = state.working().err();
            if refusal.is_none() {
                state.writer()?.standing = Standing::Resigning;
            }
            Ok(refusal)
        })?;
        let unsaved = || self.with(|state| Ok(state.unsaved_edit()));
        let committed = match (&refusal, unsaved()?, self.require_quorum()) {
            (Some(refusal), ..) => Err(refusal.clone()),
            (None, None, Err(error)) => Err(error),
            _ => self.commit(Cut::Sealed).await,
        };
        if let (Err(error), Some(_)) = (&committed, unsaved()?) {
            return self.with(|state| {
                let writer = state.writer()?;
                if refusal.is_none() && writer.standing == Standing::Resigning {
                    writer.standing = Standing::Working;
                }
                Err(error.clone())
            });
        }
        let hold = std::mem::replace(&mut *self.journal.lock().await, Hold::Released);
        let (Hold::Writing(mut journal), None) = (hold, refusal) else { return Ok(()) };
        match self.mark(&mut journal, true).await {
            Ok(()) => self.with(|state| {
                // An index with rows that no record has would not be kept.
                if committed.is_ok() || state.writer()?.is_empty() {
                    state.role = Role::Resigned { position: journal.tip() };
                }
                Ok(())
            })?,
            Err(error) => {
                tracing::warn!(%error, "all is durable, but another host will need --force")
            }
        }
        Ok(())
    }
}
