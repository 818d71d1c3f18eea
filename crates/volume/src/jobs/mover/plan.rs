//! Which shards should go where. A plan is advice: each move is checked again when its turn comes.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_stripe::format::{Area, Key};
use mendfs_stripe::{Member, Placement, Slot, Stripe, StripeId};

use super::{Goal, Mover};
use crate::jobs::size;
use crate::log::Cut;
use crate::tree::FIRST_STRIPE;
use crate::{Error, Result};

/// In a replacement the slot stays the same, and the shard comes from a source.
#[derive(Clone, Copy)]
pub(super) struct Move {
    pub id: StripeId,
    pub shard: usize,
    pub from: Slot,
    pub to: Slot,
    pub bytes: u64,
    /// The new place lists an object of this name and size, which only reading can vouch for.
    pub is_listed: bool,
}

#[derive(Default)]
pub(super) struct Plan {
    pub moves: Vec<Move>,
    /// Why these moves will not be enough.
    pub obstacle: Option<Error>,
}

impl Plan {
    fn push(&mut self, stripe: &Stripe, shard: usize, to: Slot) {
        let (id, from, bytes) = (stripe.id, stripe.slots[shard], stripe.shard_bytes());
        self.moves.push(Move { id, shard, from, to, bytes, is_listed: false });
    }
}

impl Mover {
    pub(super) async fn plan(&self, goal: Goal, marked: &[Member]) -> Result<Plan> {
        // Stripes that were placed before the members were marked must land first.
        match goal {
            Goal::Replace => {
                self.log.seal_if_possible().await;
                self.plan_replacement(marked).await
            }
            Goal::Drain => {
                self.log.commit(Cut::Sealed).await?;
                self.plan_drain(marked).await
            }
            Goal::Balance => self.plan_balance().await,
        }
    }

    pub(super) fn placement(&self) -> Result<Placement> {
        self.log.look(|now| {
            Ok(self.pool.placement(&now.index().totals().usage).expecting(&now.usage()))
        })
    }

    /// Shows `visit` each stripe, and whether any file has bytes in it.
    pub(super) async fn each_stripe(&self, mut visit: impl FnMut(Stripe, bool)) -> Result<()> {
        let scan = self.log.scan(FIRST_STRIPE, |now, row, stripe| {
            if stripe.is_sound() {
                visit(stripe, now.is_live(row.id)?);
            }
            Ok(())
        });
        scan.await
    }

    async fn plan_replacement(&self, members: &[Member]) -> Result<Plan> {
        let mut plan = Plan::default();
        // Only stripes that landed before a listing began can be expected in it.
        let scan = self.each_stripe(|stripe, is_live| {
            for (shard, slot) in stripe.slots.iter().enumerate() {
                if is_live && members.iter().any(|member| member.slot == *slot) {
                    plan.push(&stripe, shard, *slot);
                }
            }
        });
        scan.await?;
        for member in members {
            let away = |why| Error::Unavailable(format!("{} cannot be listed: {why}", member.name));
            let backend =
                self.pool.backend(member.slot).ok_or_else(|| away("it is offline".into()))?;
            let mut there = BTreeMap::new();
            let listed = backend.visit(Area::Shards, None, |o| _ = there.insert(o.key, o.bytes));
            listed.await.map_err(|fault| away(fault.to_string()))?;
            let (spares, proven) = (self.spares(member.slot).await, self.proven.lock());
            plan.moves.retain_mut(|it| {
                if it.to != member.slot {
                    return true;
                }
                let key = Key::Shard(it.id, it.shard);
                it.is_listed = there.get(&key) == Some(&it.bytes);
                let has_spare = spares.as_ref().is_none_or(|spares| spares.contains(&key));
                !it.is_listed || has_spare && !proven.contains(&(member.id, key))
            });
        }
        Ok(plan)
    }

    /// The shards that would go with a slot's sources. `None` if any of those cannot be listed.
    async fn spares(&self, slot: Slot) -> Option<BTreeSet<Key>> {
        let (holders, mut keys) = (self.pool.holders(slot), BTreeSet::new());
        for source in holders.sources() {
            source.visit(Area::Shards, None, |object| _ = keys.insert(object.key)).await.ok()?;
        }
        (!self.pool.awaits_source(slot)).then_some(keys)
    }

    /// The members need not be draining yet, so this is also the check before they begin to.
    pub(super) async fn plan_drain(&self, members: &[Member]) -> Result<Plan> {
        let (mut plan, mut placement) = (Plan::default(), self.placement()?);
        let leaving: Vec<Slot> = members.iter().map(|member| member.slot).collect();
        let (mut held_bytes, mut placed_bytes, mut needs_absentee) = (0, 0, false);
        let scan = self.each_stripe(|stripe, is_live| {
            let (mut taken, bytes) = ([&stripe.slots[..], &leaving].concat(), stripe.shard_bytes());
            for shard in (0..stripe.slots.len()).filter(|&i| leaving.contains(&stripe.slots[i])) {
                let Some(room) = placement.beside(&taken, bytes).next() else {
                    needs_absentee = true;
                    continue;
                };
                // Of a dead stripe only the record changes.
                if is_live {
                    held_bytes += bytes;
                    needs_absentee |= !room.open;
                    if !room.open || !room.fits(bytes) {
                        continue;
                    }
                    placed_bytes += bytes;
                    placement.take(room.slot, bytes);
                }
                plan.push(&stripe, shard, room.slot);
                taken.push(room.slot);
            }
        });
        scan.await?;
        let names = members.iter().map(|m| &*m.name).collect::<Vec<_>>().join(" and ");
        if needs_absentee {
            plan.obstacle = Some(Error::Unavailable(format!(
                "a backend that must take shards from {names} is offline; bring it back or replace it"
            )));
        } else if placed_bytes < held_bytes {
            plan.obstacle = Some(Error::Refused(format!(
                "{} must move off {names}, and the other backends have room for {} of that; \
                 delete files and run `mendfs gc`, or add a backend",
                size(held_bytes),
                size(placed_bytes)
            )));
        }
        Ok(plan)
    }

    /// Each shard goes straight from a member above its share to one below, so none moves twice.
    async fn plan_balance(&self) -> Result<Plan> {
        self.require_everyone()?;
        let (mut plan, mut surplus) = (Plan::default(), self.placement()?.surplus());
        let scan = self.each_stripe(|stripe, is_live| {
            let (mut slots, bytes) = (stripe.slots.clone(), stripe.shard_bytes() as i64);
            let mut taken = slots.clone();
            while is_live
                && let Some((&from, &over)) =
                    surplus.iter().filter(|(slot, _)| slots.contains(slot)).max_by_key(|it| it.1)
                && let Some((&to, &under)) =
                    surplus.iter().filter(|(slot, _)| !taken.contains(slot)).min_by_key(|it| it.1)
                && over > 0
                && under < 0
                && over - under > bytes + bytes / 4
                && let Some(shard) = stripe.slots.iter().position(|slot| *slot == from)
            {
                plan.push(&stripe, shard, to);
                surplus.extend([(from, over - bytes), (to, under + bytes)]);
                slots.retain(|slot| *slot != from);
                taken.push(to);
            }
        });
        scan.await?;
        Ok(plan)
    }

    /// Shares that left a member out would have to be undone at its return.
    pub(super) fn require_everyone(&self) -> Result<()> {
        let mut seats = self.pool.seats().into_iter();
        match seats.find(|s| s.problem.is_some() && s.member.as_ref().is_some_and(|m| !m.draining))
        {
            Some(seat) => Err(Error::Unavailable(format!(
                "a rebalance needs every backend, and {} is offline; bring it back, or replace or \
                 remove it",
                seat.name
            ))),
            None => Ok(()),
        }
    }
}
