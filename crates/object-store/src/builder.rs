//! Opening and creating volumes.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use mendfs_config::Config;
use mendfs_volume::{Access, Error, Geometry, Kind, Location, Options, Volume};
use object_store::{ObjectStore, Result};

use crate::MendStore;
use crate::error::generic;

/// Says where a volume is and how to run it. The scrubber and collector run in the tokio runtime that opens it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    locations: Vec<Location>,
    /// Backends that are folders, which only `create` may make.
    folders: Vec<PathBuf>,
    geometry: Option<Geometry>,
    options: Options,
}

impl Builder {
    /// Takes the backends and all settings from the config file that the `mendfs` command reads.
    pub fn from_config(path: impl AsRef<Path>) -> Result<Self> {
        let config = Config::load(path.as_ref()).map_err(generic)?;
        for warning in &config.warnings {
            tracing::warn!("{warning}");
        }
        Ok(Self {
            locations: config.locations().map_err(generic)?,
            folders: config
                .backends
                .iter()
                .filter_map(|backend| backend.directory().map(Path::to_owned))
                .collect(),
            geometry: Some(config.geometry),
            options: config.options,
        })
    }

    /// Uses any stores as backends, named `backend1`, `backend2` and so on. Each must be the volume's alone, and make
    /// a put durable before it returns. `state_dir` holds the index, which can always be rebuilt from the backends.
    pub fn from_stores(
        stores: impl IntoIterator<Item = Arc<dyn ObjectStore>>,
        state_dir: impl Into<PathBuf>,
    ) -> Self {
        let locations = stores
            .into_iter()
            .zip(1..)
            .map(|(store, number)| location(format!("backend{number}"), store));
        let options = Options::new(state_dir.into());
        Self { locations: locations.collect(), folders: Vec::new(), geometry: None, options }
    }

    /// The code of a new volume: 4+2 `base` unless the config says otherwise. An existing volume keeps its own.
    pub fn with_geometry(mut self, geometry: Geometry) -> Self {
        self.geometry = Some(geometry);
        self
    }

    /// Where the index is kept.
    pub fn with_state_dir(mut self, state_dir: impl Into<PathBuf>) -> Self {
        self.options.state_dir = state_dir.into();
        self
    }

    /// The budget for buffers and caches: 256 MiB by default, and at least 32 MiB.
    pub fn with_memory_bytes(mut self, bytes: u64) -> Self {
        self.options.memory_bytes = bytes;
        self
    }

    /// How many backends must hold a change before it counts as durable: k + 1 by default.
    pub fn with_write_quorum(mut self, backends: usize) -> Self {
        self.options.write_quorum = Some(backends);
        self
    }

    /// How often a follower looks for changes: every second by default.
    pub fn with_follow_interval(mut self, interval: Duration) -> Self {
        self.options.follow_interval = interval;
        self
    }

    /// Takes the volume from a writer that has another state directory and did not close it.
    pub fn with_force(mut self, force: bool) -> Self {
        self.options.force = force;
        self
    }

    /// Makes a new volume and opens it as its writer. Fails if a backend belongs to a volume.
    pub async fn create(self) -> Result<MendStore> {
        let geometry =
            self.geometry.map_or_else(|| Geometry::new(4, 2, Kind::Base), Ok).map_err(generic)?;
        for folder in &self.folders {
            let made = tokio::fs::create_dir_all(folder).await;
            made.map_err(|error| {
                generic(format!("cannot create the backend {folder:?}: {error}"))
            })?;
        }
        Volume::create(&self.locations, geometry).await.map_err(generic)?;
        self.open().await
    }

    /// Opens the volume as its one writer. Below the write quorum it serves reads, and refuses changes until enough
    /// backends are back.
    pub async fn open(self) -> Result<MendStore> {
        self.start(Access::Write).await.map_err(generic)
    }

    /// Opens the volume as its writer, and first creates it if no backend belongs to one.
    pub async fn open_or_create(self) -> Result<MendStore> {
        match self.clone().start(Access::Write).await {
            Err(Error::NoVolume(_)) => self.create().await,
            opened => opened.map_err(generic),
        }
    }

    /// Opens the volume read-only and keeps up with its writer, here or on another host. Writes nothing to a backend.
    pub async fn follow(self) -> Result<MendStore> {
        self.start(Access::Read).await.map_err(generic)
    }

    async fn start(mut self, access: Access) -> Result<MendStore, Error> {
        self.options.access = access;
        Volume::open(self.locations, self.options).await.map(MendStore::new)
    }
}

pub(crate) fn location(name: String, store: Arc<dyn ObjectStore>) -> Location {
    Location::store(name, store.to_string(), store).with_host_link()
}
