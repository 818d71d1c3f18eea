//! `replace`, `add` and `remove`, which change the volume and the config in step.
//!
//! The config names every member at every moment: it changes before a backend joins and after one
//! has left. After a crash in between, the same command finishes the job.

use std::path::PathBuf;

use mendfs_config::Draft;
use mendfs_volume::{BackendState, BackendStatus, Error, Location, ScrubReport, Volume};
use tokio::sync::{Mutex, MutexGuard};

use super::protocol::NewBackend;
use crate::failure::{Context, Failure, Result};
use crate::folders::NewFolders;
use crate::target;

pub struct Pool {
    volume: Volume,
    config_path: PathBuf,
    editing: Mutex<()>,
}

impl Pool {
    pub fn new(volume: Volume, config_path: PathBuf) -> Self {
        Self { volume, config_path, editing: Mutex::default() }
    }

    /// Waits for an edit under way, and holds off others.
    pub async fn settled(&self) -> MutexGuard<'_, ()> {
        self.editing.lock().await
    }

    /// Also returns how many shards the new backend still lacks.
    pub async fn replace(&self, new: &NewBackend) -> Result<(ScrubReport, u64)> {
        let name = new.written.name();
        self.find(name)?;
        self.admit(new, |location| self.volume.replace(location)).await?;
        let report = self.volume.rebuild().await?;
        Ok((report, self.find(name)?.missing_shards))
    }

    pub async fn add(&self, new: &NewBackend) -> Result<()> {
        let name = new.written.name();
        if let Ok(member) = self.find(name)
            && member.state != BackendState::Unused
            && member.url != new.written.url()
        {
            return Err(Failure::usage(format!(
                "there is already a backend named {name}, at {}; choose another name, or use \
                 `mendfs replace`",
                member.url
            )));
        }
        self.admit(new, |location| self.volume.add(location)).await
    }

    pub async fn remove(&self, name: &str) -> Result<ScrubReport> {
        let config = Draft::open(&self.config_path)?.config()?;
        if !config.backends.iter().any(|backend| backend.name() == name) {
            self.find(name)?;
        }
        let report = self.volume.remove(name).await?;
        let _editing = self.settled().await;
        let edited = Draft::open(&self.config_path).and_then(|mut draft| {
            draft.remove_backend(name);
            draft.save()
        });
        edited.context(format!("{name} has left the volume, but is still in the config"))?;
        Ok(report)
    }

    async fn admit<Joined: Future<Output = Result<(), Error>>>(
        &self,
        new: &NewBackend,
        join: impl FnOnce(Location) -> Joined,
    ) -> Result<()> {
        let _editing = self.settled().await;
        let before = Draft::open(&self.config_path)?;
        // Before anything here touches the path, which may lead into this process's own mount.
        target::check_place(&before.config()?, &new.written)?;
        let mut after = Draft::open(&self.config_path)?;
        after.set_backend(&new.written);
        after.config()?;
        let location = new.resolved.location()?;

        let mut folders = NewFolders::default();
        if let Some(dir) = new.written.directory() {
            folders.make(dir)?;
        }
        new.resolved.probe().await.map_err(Failure::new)?;
        after.save().map_err(Failure::new)?;
        if let Err(error) = join(location).await {
            before.save().context(format!("{error}; nor can the config be restored"))?;
            return Err(error.into());
        }
        folders.keep();
        Ok(())
    }

    fn find(&self, name: &str) -> Result<BackendStatus> {
        let backends = self.volume.status().backends;
        backends.iter().find(|backend| backend.name == name).cloned().ok_or_else(|| {
            let names: Vec<_> = backends.iter().map(|backend| backend.name.as_str()).collect();
            Failure::usage(format!("no backend is named {name}; there are {}", names.join(", ")))
        })
    }
}
