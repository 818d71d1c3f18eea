//! Asking how a volume is, and running its jobs now.

use futures::future::BoxFuture;
use mendfs_stripe::Location;

use super::{Parts, Volume};
use crate::jobs::{Checker, inspect};
use crate::{FsckReport, GcReport, Inspection, Result, ScrubReport, Space, Status};

impl Volume {
    /// What is known now. It asks no backend.
    pub fn status(&self) -> Status {
        let Parts { health, runner, repairer, .. } = &*self.0;
        Status { repair: runner.progress(), repaired: repairer.totals(), ..health.status() }
    }

    pub fn space(&self) -> Space {
        self.0.health.space()
    }

    /// Looks at each backend's label now. [`Volume::status`] then knows which are offline.
    pub fn probe(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.0.pool.probe_all())
    }

    /// Lists the backends, so that [`Volume::status`] is current. It repairs nothing.
    pub fn survey(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.0.health.survey())
    }

    /// The stripes and shards of the file at a path inside the volume.
    pub fn inspect<'a>(&'a self, path: &'a [u8]) -> BoxFuture<'a, Result<Inspection>> {
        Box::pin(inspect(&self.0.pool, &self.0.log, path))
    }

    /// Checks all metadata and every shard, and repairs nothing.
    pub fn fsck(&self) -> BoxFuture<'_, Result<FsckReport>> {
        let Parts { pool, log, health, runner, .. } = &*self.0;
        let checker = Checker::new(pool.clone(), log.clone(), health.clone(), runner.clone());
        Box::pin(async move { checker.fsck().await })
    }

    /// One pass now, which repairs what it finds. A deep one reads every byte.
    pub fn scrub(&self, deep: bool) -> BoxFuture<'_, Result<ScrubReport>> {
        Box::pin(self.0.scrubber.scrub(deep, None))
    }

    /// Reclaims space now.
    pub fn gc(&self) -> BoxFuture<'_, Result<GcReport>> {
        Box::pin(self.0.collector.gc())
    }

    /// Puts an empty backend in the place of the one with its name. [`Volume::rebuild`] fills it.
    /// It works below the write quorum, as long as k other backends are online.
    pub fn replace(&self, location: Location) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.0.mover.replace(location))
    }

    /// Rebuilds what [`Volume::replace`] left missing. The report covers all repairs since then.
    pub fn rebuild(&self) -> BoxFuture<'_, Result<ScrubReport>> {
        let Parts { scrubber, mover, .. } = &*self.0;
        Box::pin(async move { scrubber.scrub(false, mover.take_totals_at_replace()).await })
    }

    /// Makes an empty backend a member. New stripes favour it until it has its share.
    pub fn add(&self, location: Location) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.0.mover.add(location))
    }

    /// Moves a backend's shards to the others, then drops it from the pool and empties it.
    pub fn remove<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<ScrubReport>> {
        Box::pin(self.0.mover.remove(name))
    }
}
