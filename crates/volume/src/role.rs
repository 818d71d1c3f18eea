//! Following the journal, becoming the writer, and resigning.
//!
//! Every volume opens as a follower. One that wants to write then claims an epoch, reads the
//! history once more, and only then writes.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::TryStreamExt;
use mendfs_meta::{Bid, History, Index, Journal};
use mendfs_stripe::format::Key;
use mendfs_stripe::{Backend, Member};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::log::{Cut, Log};
use crate::state::{Core, State};
use crate::{Access, Error, Result};

/// The writer may trim a record while we read it, and a backend may fail.
const READ_TRIES: u32 = 4;
const READ_PAUSE: Duration = Duration::from_millis(100);

impl Core {
    /// Loads the index, takes the role that was asked for if it can, and starts the tasks.
    pub(crate) async fn start(self: &Arc<Self>) -> Result<()> {
        let mut journal = self.journal.lock().await;
        let history = self.catch_up(None).await?;
        if self.options.access == Access::Write {
            match self.try_to_write(&mut journal, &history).await {
                Err(error @ (Error::Unavailable(_) | Error::NoSpace)) => {
                    tracing::warn!(%error, "opening read-only until the write quorum is back");
                }
                other => other?,
            }
        }
        self.load_damage()?;
        let (watcher, follower) = (self.clone(), self.clone());
        self.spawn(async move {
            watcher.pool.watch().await;
            Ok(())
        });
        self.spawn(async move { follower.follow().await });
        Ok(())
    }

    async fn follow(self: &Arc<Self>) -> Result<()> {
        let mut failing = false;
        while !self.is_writer.load(Ordering::Acquire) {
            sleep(self.options.follow_interval).await;
            let mut result = self.refresh().await;
            if result.is_ok() && self.options.access == Access::Write {
                let mut journal = self.journal.lock().await;
                if journal.is_none() && self.require_quorum().is_ok() {
                    let history = self.catch_up(None).await;
                    result = async { self.try_to_write(&mut journal, &history?).await }.await;
                }
            }
            if let (Err(error), false) = (&result, failing) {
                tracing::warn!(%error, "the volume stays read-only, and may be out of date");
            }
            failing = result.is_err();
        }
        Ok(())
    }

    pub(crate) async fn refresh(&self) -> Result<()> {
        if self.is_writer.load(Ordering::Acquire) {
            return Ok(());
        }
        let _journal = self.journal.lock().await;
        let known = self.with(|state| Ok(state.log.is_none().then_some(state.position)))?;
        if let Some(known) = known
            && History::has_grown(&self.pool, known).await?
        {
            self.catch_up(None).await?;
        }
        Ok(())
    }

    /// Brings the index up to the history that `backends` hold, or all that are online.
    pub(crate) async fn catch_up(&self, backends: Option<&[Arc<Backend>]>) -> Result<History> {
        let (mut tries, mut afresh) = (1, false);
        loop {
            let backends = backends.map_or_else(|| self.pool.labelled(), <[_]>::to_vec);
            match self.catch_up_once(backends, afresh).await {
                // Nothing mends the records before the checkpoint, and a new index needs none.
                Err(Error::Failed(_)) if tries < READ_TRIES => afresh = tries + 1 == READ_TRIES,
                Err(Error::Unavailable(_)) if tries < READ_TRIES => {}
                result => return result,
            }
            tries += 1;
            sleep(READ_PAUSE).await;
            if self.pool.labelled().len() < self.pool.geometry().data() && tries == READ_TRIES {
                self.pool.probe_all().await;
            }
        }
    }

    async fn catch_up_once(&self, backends: Vec<Arc<Backend>>, afresh: bool) -> Result<History> {
        let known = self.with(|state| Ok(state.tx.index.check().map(|()| state.position)?));
        let known = known.ok().filter(|_| !afresh);
        let history = History::read(&self.pool, backends, known).await?;
        self.pool.set_members(history.header.members.clone());
        if let Some(mut records) = known.and_then(|known| history.replay_from(known)) {
            while let Some((Key::Record(position), record)) = records.try_next().await? {
                let changes = record.changes()?;
                self.with(|state| {
                    state.tx.index_mut().apply(&changes)?;
                    state.position = position;
                    Ok(())
                })?;
            }
        } else {
            // The new index is consistent only at the end, so the old one serves until then.
            let (index, tip) = (self.rebuild_index(&history).await?, history.tip);
            let _old = match &mut *self.state.lock() {
                Some(state) => {
                    state.position = tip;
                    Some(std::mem::replace(state.tx.index_mut(), index))
                }
                empty => empty.replace(State::new(index, tip)).map(|state| state.tx.view.index),
            };
        }
        self.with(|state| Ok(state.holdings.replace(history.holdings())))?;
        Ok(history)
    }

    async fn rebuild_index(&self, history: &History) -> Result<Index> {
        tracing::info!("building the index from the backends");
        let (state_dir, cache_bytes) = (self.state_dir()?, self.limits.index_cache_bytes);
        let mut index = Index::empty(&state_dir, self.pool.geometry(), cache_bytes)?;
        let mut records = history.replay_all();
        while let Some(record) = records.try_next().await? {
            let apply = move || -> Result<Index> {
                index.apply(&record.changes()?)?;
                Ok(index)
            };
            index = spawn_blocking(apply).await??;
        }
        Ok(index)
    }

    /// Becomes the writer if the write quorum is there, and otherwise notes why not.
    async fn try_to_write(
        self: &Arc<Self>,
        journal: &mut Option<Journal>,
        history: &History,
    ) -> Result<()> {
        let result = async {
            self.require_quorum()?;
            self.become_writer(journal, history, None).await
        };
        let result = result.await;
        if let Err(error) = &result {
            self.with(|state| Ok(state.refusal.replace(Error::ReadOnly(error.to_string()))))?;
        }
        result
    }

    /// Claims the volume. A `newcomer` takes its slot with the epoch's first record, and counts
    /// towards that record's quorum: this is how `replace` works with r backends gone.
    pub(crate) async fn become_writer(
        self: &Arc<Self>,
        journal: &mut Option<Journal>,
        history: &History,
        newcomer: Option<&Member>,
    ) -> Result<()> {
        let me = self.state_dir()?.writer()?;
        let prepare = |history: &History| {
            newcomer.inspect(|member| self.seat((*member).clone()));
            if self.options.force { Ok(()) } else { history.header.require_free(&me) }
        };
        prepare(history)?;
        let members = history.header.members.clone();
        let bid = Bid::place(&self.pool, history.tip.epoch).await?;
        let latest = self.catch_up(Some(&bid.backends)).await.and_then(|history| {
            prepare(&history)?;
            if history.header.members != members {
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
        let begun = journal.insert(Journal::begin(self.pool.clone(), bid, &history, me).await?);
        self.with(|state| {
            state.tx.begin_epoch(begun.epoch());
            state.log = Some(Log::new(begun.epoch(), state.tx.index.totals().stripes));
            (state.holdings, state.refusal) = (None, None);
            self.is_writer.store(true, Ordering::Release);
            self.adopt_carried(state)
        })?;
        tracing::info!(epoch = begun.epoch().0, "the volume is ours to write");
        self.signals.reap.notify_one();
        self.spawn(self.clone().commit_on_time());
        self.spawn(self.clone().checkpoint_when_due());
        self.spawn(self.clone().reap_when_due());
        if self.options.background {
            self.spawn(self.clone().scrub_in_background());
            self.spawn(self.clone().collect_in_background());
        }
        Ok(())
    }

    /// Commits all that is left and lets the volume go. It fails only if an edit is not durable.
    pub(crate) async fn resign(self: &Arc<Self>) -> Result<()> {
        let refusal = self.with(|state| Ok(state.refusal.replace(Error::Closed)))?;
        let unsaved = || self.with(|state| Ok(state.log.as_ref().and_then(Log::unsaved_edit)));
        let committed = match (&refusal, unsaved()?, self.require_quorum()) {
            (Some(refusal), ..) => Err(refusal.clone()),
            (None, None, Err(error)) => Err(error),
            _ => self.commit(Cut::Sealed).await,
        };
        if let (Err(error), Some(_)) = (&committed, unsaved()?) {
            return self.with(|state| {
                state.refusal.take_if(|now| *now == Error::Closed);
                state.refusal = state.refusal.take().or(refusal);
                Err(error.clone())
            });
        }
        let Some(mut journal) = self.journal.lock().await.take() else { return Ok(()) };
        if refusal.is_some() {
            return Ok(());
        }
        match self.mark(&mut journal, true).await {
            Ok(()) => self.with(|state| {
                // An index with rows that no record has would not be kept.
                if state.log.take_if(|log| committed.is_ok() || log.is_empty()).is_some() {
                    state.position = journal.tip();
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
