//! Dropping a member that has been drained.
//!
//! It may still have old copies of shards whose rows name other members. Erasing it deletes those,
//! so each of the shards must first be intact in its new place.

use std::sync::Arc;

use mendfs_backend::Backend;
use mendfs_code::ShardSet;
use mendfs_format::{Area, Key, Member, StripeId};
use mendfs_stripe::ShardCheck;

use super::Mover;
use crate::log::{CommitMode, Pinned};
use crate::{Error, Result};

impl Mover {
    /// Reads in full each shard of which these members have an old copy, and repairs it if it is
    /// damaged. That can be paused, so the caller must not hold the membership lock.
    pub(super) async fn repair_before_removal(
        &self,
        members: &[Member],
        is_wanted: &(impl Fn() -> bool + Sync),
    ) -> Result<()> {
        let (health, runner) = (&self.context.health, &self.context.runner);
        for backend in members.iter().filter_map(|member| self.readable_backend(member)) {
            for (id, shard) in listed_shards(&backend).await? {
                if !is_wanted() {
                    return Ok(());
                }
                let Some(stripe) = self.stripe_with(id, shard)? else { continue };
                let check = health.check(&stripe, ShardSet::EMPTY.with(shard));
                let findings = runner.throttled(stripe.shard_bytes(), check).await;
                findings
                    .iter()
                    .try_for_each(|(_, finding)| require_reachable(finding, &backend))?;
                drop(stripe);
                if health.damaged(id).contains(shard) {
                    let _guard = runner.shard_lock.lock_cancellable().await;
                    self.repairer.repair_one(id).await?;
                }
            }
        }
        Ok(())
    }

    pub(super) async fn remove_member(&self, member: &Member) -> Result<()> {
        self.context.committer.commit(CommitMode::All).await?;
        // A backend that cannot be read is removed without being erased.
        let backend = self.readable_backend(member);
        if let Some(backend) = &backend {
            self.require_no_needed_shards(backend).await?;
        }
        let id = member.id;
        let removed = self.context.committer.change_header(move |header| {
            header.members.retain(|it| it.id != id);
            Ok(())
        });
        removed.await?;
        if let Some(backend) = backend.filter(|backend| backend.is_online())
            && let Err(fault) = backend.erase().await
        {
            tracing::warn!(backend = backend.name(), %fault, "could not empty the removed backend");
        }
        Ok(())
    }

    /// Fails if a backend still has a copy of a shard that is offline or damaged in its new place.
    /// The shards were read before, so one block of each shows whether it has gone since.
    async fn require_no_needed_shards(&self, backend: &Backend) -> Result<()> {
        let health = &self.context.health;
        for (id, shard) in listed_shards(backend).await? {
            let Some(stripe) = self.stripe_with(id, shard)? else { continue };
            require_reachable(&health.check_block(&stripe, shard, 0).await, backend)?;
            if health.damaged(id).contains(shard) {
                return Err(Error::Unavailable(format!(
                    "{} has a copy of a shard that is damaged in its new place, and cannot be \
                     repaired there; scrub, and deal with the full backends or the lost files that \
                     this names",
                    backend.name()
                )));
            }
        }
        Ok(())
    }

    fn readable_backend(&self, member: &Member) -> Option<Arc<Backend>> {
        self.context.pool.backend(member.slot).filter(|backend| backend.is_readable())
    }

    /// The stripe, if a file uses it and it has such a shard.
    fn stripe_with(&self, id: StripeId, shard: usize) -> Result<Option<Pinned>> {
        Ok(self.context.health.live_stripe(id)?.filter(|stripe| shard < stripe.slots.len()))
    }
}

async fn listed_shards(backend: &Backend) -> Result<Vec<(StripeId, usize)>> {
    let objects = backend.list(Area::Shards, None).await.map_err(|fault| {
        Error::Unavailable(format!(
            "{} cannot be listed, so it stays: {fault}; mend that, or unplug it and remove it again",
            backend.name()
        ))
    })?;
    let shard = |key| match key {
        Key::Shard(id, shard) => Some((id, shard)),
        _ => None,
    };
    Ok(objects.into_iter().filter_map(|object| shard(object.key)).collect())
}

fn require_reachable(new_place: &ShardCheck, leaving: &Backend) -> Result<()> {
    match new_place {
        ShardCheck::Offline => Err(Error::Unavailable(format!(
            "a backend that took shards from {} is offline; bring it back or replace it",
            leaving.name()
        ))),
        _ => Ok(()),
    }
}
