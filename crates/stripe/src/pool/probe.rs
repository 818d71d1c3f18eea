//! Noticing that a backend has come back, or that a disk has gone.
//!
//! A healthy bucket is never probed, because requests cost money. Folders are, because it is free.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Pool, Site};
use crate::backend::{Ability, await_most};
use crate::{Backend, BackendId, Location, Outage, Reason};

const FOLDER_INTERVAL: Duration = Duration::from_secs(2);
/// How long [`Pool::probe_all`] waits for the rest once k backends have answered.
const PROBE_GRACE: Duration = Duration::from_secs(2);
/// How long it then waits for backends to show that they can read or write again.
const TRIAL_GRACE: Duration = Duration::from_secs(5);

impl Site {
    fn probe_due(&self, folders_due: Instant) -> Option<Instant> {
        match &self.found {
            Ok(backend) => {
                backend.health.probe_due().or(self.location.directory.as_ref().map(|_| folders_due))
            }
            Err(_) => Some(self.backoff.due),
        }
    }
}

impl Pool {
    /// Probes each location when it is due, for ever. A hung one holds up no other.
    pub async fn watch(&self) {
        let mut running = FuturesUnordered::new();
        let mut busy = BTreeSet::new();
        let mut folders_due = Instant::now() + FOLDER_INTERVAL;
        loop {
            let (now, changed) = (Instant::now(), self.changes.listen());
            let mut wake = now + FOLDER_INTERVAL;
            for site in &self.roster.read().sites {
                let name = site.location.name();
                match site.probe_due(folders_due).filter(|_| !busy.contains(name)) {
                    Some(due) if due <= now => {
                        busy.insert(name.to_owned());
                        let location = site.location.clone();
                        running.push(async move {
                            if let Some(backend) = self.look_at(&location).await {
                                self.try_out(&backend).await;
                            }
                            location
                        });
                    }
                    Some(due) => wake = wake.min(due),
                    None => {}
                }
            }
            if folders_due <= now {
                folders_due = now + FOLDER_INTERVAL;
            }
            tokio::select! {
                biased;
                Some(location) = running.next() => { busy.remove(location.name()); }
                () = changed => {}
                () = sleep_until(wake) => {}
            }
        }
    }

    /// Looks at every location now, however long it has been refusing.
    pub async fn probe_all(&self) {
        let locations: Vec<_> =
            self.roster.read().sites.iter().map(|s| s.location.clone()).collect();
        let mut probes = Vec::new();
        for location in &locations {
            probes.push(async move { self.look_at(location).await.ok_or(()) });
        }
        let results = await_most(probes, self.read_quorum(), PROBE_GRACE).await;
        let mut trials = Vec::new();
        for (location, result) in std::iter::zip(&locations, results) {
            match result {
                Some(Ok(backend)) => trials.push(async move { self.try_out(&backend).await }),
                Some(Err(())) => {}
                // It may be waiting behind our own transfers, and their watchdogs will tell.
                None if location.is_busy() => {}
                None => {
                    self.settle(location, Err(Reason::Unreachable.because("it does not answer")));
                }
            }
        }
        let _ = timeout(TRIAL_GRACE, join_all(trials)).await;
    }

    /// The backend whose label is at `location`.
    async fn look_at(&self, location: &Location) -> Option<Arc<Backend>> {
        let head = location.head().await.map_err(Outage::from);
        self.settle(location, head.and_then(|head| head.identify(self.volume())))
    }

    /// Has a backend that answers do again whatever it last failed at.
    async fn try_out(&self, backend: &Arc<Backend>) {
        self.check_history_of(backend).await;
        if backend.is_set_aside() || backend.is_unchecked() {
            return backend.health.probed();
        }
        backend.measure().await;
        // Not `is_online`: it may have stopped answering meanwhile, and a follower must not write.
        if backend.health.has_lost(Ability::Write) && !backend.is_mounted_read_only() {
            Box::pin(backend.try_writing()).await;
        }
        if !backend.is_readable() {
            Box::pin(backend.try_reading()).await;
        }
        backend.retry_slow_read(self.pace.longest_patience()).await;
        backend.health.probed();
    }

    /// Records what a probe found.
    fn settle(
        &self,
        location: &Location,
        found: Result<BackendId, Outage>,
    ) -> Option<Arc<Backend>> {
        let mut roster = self.roster.write();
        // By store, not by name: `replace` may have put another location under that name since.
        let same = |site: &Site| {
            site.location.name() == location.name()
                && Arc::ptr_eq(site.location.object_store(), location.object_store())
        };
        let at = roster.sites.iter().position(same)?;
        let holds = |site: &Site| site.found.as_ref().is_ok_and(|b| Ok(b.id()) == found);
        let holder = roster.sites.iter().position(holds);
        let found = match holder.filter(|holder| *holder != at).map(|h| &mut roster.sites[h]) {
            Some(other) if other.found.as_ref().is_ok_and(|backend| backend.is_readable()) => {
                let other = other.location.name();
                Err(Reason::Duplicate.because(format!("it is the same backend as {other}")))
            }
            Some(other) => {
                let moved = format!("its disk has moved to {}", location.name());
                other.found = Err(Reason::Unlabelled.because(moved));
                found
            }
            None => found,
        };
        let site = &mut roster.sites[at];
        match (found, &site.found) {
            (Ok(id), Ok(backend)) if backend.id() == id => {
                if !backend.answers() {
                    self.note_return(backend);
                }
                backend.health.regain(Ability::Answer);
            }
            (Ok(id), old) => {
                if let Ok(old) = old {
                    old.displace();
                }
                let new = Backend::new(location.clone(), self.volume(), id, self.changes.clone());
                self.note_return(&new);
                site.found = Ok(new);
                tracing::info!(backend = location.name(), "backend is online");
                self.changes.ring_for_return();
            }
            (Err(outage), Ok(backend)) => {
                backend.fail(outage);
                backend.health.probed();
                return None;
            }
            (Err(outage), Err(_)) => {
                if site.backoff.due <= Instant::now() {
                    site.backoff.failed(outage.reason, location.directory.is_some());
                }
                site.found = Err(outage);
            }
        }
        site.found.as_ref().ok().cloned()
    }
}
