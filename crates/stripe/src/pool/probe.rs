//! Noticing that a backend has come back, or that a disk has gone.
//!
//! A healthy bucket is never probed, because requests cost money. Folders are, because it is free.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until};

use super::{Pool, Site};
use crate::backend::await_most;
use crate::{Backend, BackendId, Location};

const FOLDER_INTERVAL: Duration = Duration::from_secs(2);
/// How long [`Pool::probe_all`] waits for the rest once k backends have answered.
const PROBE_GRACE: Duration = Duration::from_secs(2);

impl Site {
    fn probe_due(&self, folders_due: Instant) -> Option<Instant> {
        match &self.found {
            Ok(backend) => {
                backend.probe_due().or(self.location.directory.as_ref().map(|_| folders_due))
            }
            Err(_) => Some(self.backoff.due),
        }
    }
}

impl Pool {
    /// Probes each location when it is due, for ever. A hung one holds up no other.
    pub async fn watch(&self) {
        let mut changes = self.changes();
        let mut running = FuturesUnordered::new();
        let mut busy = BTreeSet::new();
        let mut folders_due = Instant::now() + FOLDER_INTERVAL;
        loop {
            let now = Instant::now();
            let mut wake = now + FOLDER_INTERVAL;
            for site in &self.roster.read().sites {
                let name = site.location.name();
                match site.probe_due(folders_due).filter(|_| !busy.contains(name)) {
                    Some(due) if due <= now => {
                        busy.insert(name.to_owned());
                        let location = site.location.clone();
                        running.push(async move {
                            self.probe(&location).await;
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
                _ = changes.changed() => {}
                () = sleep_until(wake) => {}
            }
        }
    }

    /// Looks at every location now.
    pub async fn probe_all(&self) {
        let locations: Vec<_> =
            self.roster.read().sites.iter().map(|s| s.location.clone()).collect();
        let mut probes = Vec::new();
        for location in &locations {
            probes.push(async move { self.probe(location).await.ok_or(()) });
        }
        let results = await_most(probes, self.geometry().data(), PROBE_GRACE).await;
        for (location, _) in std::iter::zip(&locations, results).filter(|(_, r)| r.is_none()) {
            self.settle(location, Err("it does not answer".into()));
        }
    }

    async fn probe(&self, location: &Location) -> Option<Arc<Backend>> {
        let head = location.head().await.map_err(|fault| fault.to_string());
        let backend = self.settle(location, head.and_then(|head| head.identity(self.volume())))?;
        backend.measure().await;
        backend.retry_slow_read(self.pace.longest_patience()).await;
        if backend.is_slow() {
            backend.postpone_probe();
        }
        Some(backend)
    }

    /// Records what a probe found.
    fn settle(
        &self,
        location: &Location,
        found: Result<BackendId, String>,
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
            Some(other) if other.found.as_ref().is_ok_and(|backend| backend.is_online()) => {
                Err(format!("it is the same backend as {}", other.location.name()))
            }
            Some(other) => {
                other.found = Err(format!("its disk has moved to {}", location.name()));
                found
            }
            None => found,
        };
        let site = &mut roster.sites[at];
        let (backend, returned) = match (found, &site.found) {
            (Ok(id), Ok(backend)) if backend.id() == id => (backend.clone(), backend.restore()),
            (Ok(id), old) => {
                if let Ok(old) = old {
                    old.fail("another backend has taken its place".into());
                }
                (Backend::new(location.clone(), self.volume(), id, self.changes.clone()), true)
            }
            (Err(reason), Ok(backend)) => {
                if !backend.is_online() {
                    backend.postpone_probe();
                }
                backend.fail(reason);
                return None;
            }
            (Err(reason), Err(_)) => {
                site.found = Err(reason);
                site.backoff.failed();
                return None;
            }
        };
        site.found = Ok(backend.clone());
        if returned {
            tracing::info!(backend = location.name(), "backend is online");
            self.changes.send_modify(|returns| *returns += 1);
        }
        Some(backend)
    }
}
