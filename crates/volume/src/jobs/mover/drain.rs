//! Moving the shards of a draining member to the others.

use futures::{StreamExt, TryStreamExt, stream};
use mendfs_stripe::{Member, ShardSet, StripeId};

use super::Mover;
use crate::jobs::runner::Turn;
use crate::log::{Cut, Need};
use crate::tree::FIRST_STRIPE;
use crate::{Error, Result};

impl Mover {
    /// Empties a draining member's slot and drops it. The caller holds both turns.
    pub(super) async fn drain(&self, turn: &Turn<'_>, member: &Member) -> Result<()> {
        // Stripes that were placed before it began to drain must land first.
        self.log.commit(Cut::Sealed).await?;
        let mut moves = Vec::new();
        self.log
            .scan(FIRST_STRIPE, |_, row, stripe| {
                if let Some(shard) = stripe.slots.iter().position(|slot| *slot == member.slot) {
                    let bytes = stripe.shard_bytes();
                    turn.expect(1, bytes);
                    moves.push((row.id, shard, bytes));
                }
                Ok(())
            })
            .await?;
        let one = |(id, shard, bytes)| async move {
            self.move_shard(id, shard).await.map(|()| turn.done(1, bytes))
        };
        let moved = stream::iter(moves).map(one).buffer_unordered(self.runner.parallel_stripes());
        moved.try_collect::<()>().await?;
        self.log.commit(Cut::All).await?;

        let departed = self.pool.backend(member.slot).filter(|backend| backend.is_online());
        self.log.expel(member).await?;
        if let Some(backend) = departed
            && let Err(fault) = backend.erase().await
        {
            tracing::warn!(backend = backend.name(), %fault, "could not empty the removed backend");
        }
        Ok(())
    }

    /// Copies a shard to another member if it can still be read, and rebuilds it there if not.
    async fn move_shard(&self, id: StripeId, shard: usize) -> Result<()> {
        let one = ShardSet::EMPTY.with(shard);
        let Some(mut stripe) = self.log.look(|now| now.stripe(id))? else { return Ok(()) };
        let len = stripe.shard_bytes();
        let rooms = self.pool.preference(&self.log.look(|now| Ok(now.usage()))?, len);
        let target = rooms.iter().find(|room| room.open && !stripe.slots.contains(&room.slot));
        let none = || Error::Unavailable("a backend that must take shards is offline".into());
        let target = target.ok_or_else(none)?;
        let backend = self.pool.backend(target.slot).ok_or_else(none)?;

        let (mut bytes, live) = (None, self.health.live_stripe(id)?.is_some());
        if live {
            bytes = self.runner.paced(len, self.pool.read_shard(&stripe, shard)).await.ok();
            if bytes.is_some() {
                self.repairer.count_copy(&stripe);
            } else {
                match self.repairer.rebuild(&stripe, one).await {
                    Ok(mut shards) => bytes = shards.pop().map(|(_, bytes)| bytes),
                    Err(_) if self.is_beyond_repair(&stripe, one).await => {}
                    Err(error) => return Err(error),
                }
            }
        }
        let whole = bytes.is_some() || !live;
        if let Some(bytes) = bytes {
            if !target.fits(len) {
                return Err(Error::NoSpace);
            }
            let put = self.repairer.store(&stripe, shard, bytes, &backend).await;
            self.pool.require(&[(backend, put)], 1)?;
        }
        stripe.slots[shard] = target.slot;
        self.log.edit(Need::Metadata, |edit| edit.put_stripe(&stripe)).await?;
        match whole {
            true => self.health.note_whole(&stripe, one),
            false => self.health.note_missing(&stripe, one),
        }
        Ok(())
    }

    /// Whether this shard and r others are seen to be missing or corrupt.
    async fn is_beyond_repair(&self, stripe: &mendfs_stripe::Stripe, one: ShardSet) -> bool {
        let bad = self.health.examine(stripe, ShardSet::all(stripe.slots.len())).await;
        bad.len() > self.pool.geometry().parity()
            && bad.iter().any(|(shard, _)| one.contains(*shard))
    }
}
