//! Dropping a member that has been drained.
//!
//! It may still have old copies of shards whose rows name other members. Erasing it deletes those,
//! so each of the shards must first be intact in its new place.

use std::collections::BTreeSet;
use std::sync::Arc;

use mendfs_backend::Backend;
use mendfs_format::{Area, Key, Member, StripeId};
use mendfs_stripe::ShardCheck;

use super::Mover;
use crate::log::CommitMode;
use crate::{Error, Result};

impl Mover {
    /// A repair can be paused, so the caller must not hold the membership lock.
    pub(super) async fn repair_before_removal(&self, members: &[Member]) -> Result<()> {
        for backend in members.iter().filter_map(|member| self.readable_backend(member)) {
            for id in self.stripes_that_need(&backend).await? {
                let _guard = self.context.runner.shard_lock.lock_cancellable().await;
                self.repairer.repair_one(id).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn remove_member(&self, member: &Member) -> Result<()> {
        self.context.committer.commit(CommitMode::All).await?;
        // A backend that cannot be read is removed without being erased.
        let backend = self.readable_backend(member);
        if let Some(backend) = &backend
            && !self.stripes_that_need(backend).await?.is_empty()
        {
            return Err(Error::Unavailable(format!(
                "{} has a copy of a shard that is damaged in its new place, and cannot be repaired \
                 there now; a scrub says why",
                backend.name()
            )));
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

    fn readable_backend(&self, member: &Member) -> Option<Arc<Backend>> {
        self.context.pool.backend(member.slot).filter(|backend| backend.is_readable())
    }

    /// The stripes with a shard that is damaged in its new place, and still has a copy on `backend`.
    /// It records that damage, and fails if one of the new places is offline.
    async fn stripes_that_need(&self, backend: &Backend) -> Result<BTreeSet<StripeId>> {
        let (health, name) = (&self.context.health, backend.name());
        let objects = backend.list(Area::Shards, None).await.map_err(|fault| {
            Error::Unavailable(format!(
                "{name} cannot be listed, so it stays: {fault}; mend that, or unplug it and remove \
                 it again"
            ))
        })?;
        let mut ids = BTreeSet::new();
        for object in objects {
            let Key::Shard(id, shard) = object.key else { continue };
            let Some(stripe) = health.live_stripe(id)?.filter(|it| shard < it.slots.len()) else {
                continue;
            };
            match health.check_block(&stripe, shard, 0).await {
                ShardCheck::Intact if !health.damaged(id).contains(shard) => {}
                ShardCheck::Offline => {
                    return Err(Error::Unavailable(format!(
                        "a backend that took shards from {name} is offline; bring it back or \
                         replace it"
                    )));
                }
                _ => _ = ids.insert(id),
            }
        }
        Ok(ids)
    }
}
