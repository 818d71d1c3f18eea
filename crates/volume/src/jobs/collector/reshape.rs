//! `reshape` and `cancel`: checking a new geometry, putting it in force, and taking it back.

use std::ops::Range;

use mendfs_stripe::{Geometry, Scheme, Usage};

use super::{Collector, Memory};
use crate::jobs::size;
use crate::log::Cut;
use crate::tree::FIRST_STRIPE;
use crate::{Error, ReshapePlan, ReshapeSide, Result};

/// The live data of all stripes, in bytes after compression.
#[derive(Default)]
struct Weights {
    /// In stripes of the target geometry.
    staying: u64,
    moving: u64,
    /// What `moving` comes to once it is written again.
    moved: u64,
    moving_stripes: u64,
}

impl Collector {
    /// What a reshape would do. It fails if that cannot be done, and changes nothing.
    pub(crate) async fn plan_reshape(&self, target: Geometry) -> Result<ReshapePlan> {
        let now = self.pool.scheme();
        let during = now.towards(target);
        if during.is_mixed() {
            self.pool.probe_all().await;
            self.require_backends(&during)?;
        }
        let (weights, status) = (self.weigh_for(target).await?, self.health.status());
        let usage = self.log.look(|now| Ok(now.usage()))?;
        let data_bytes = weights.staying + weights.moved + self.log.buffered_bytes();
        let placement = self.pool.placement(&usage).shaped(target);
        let (spare_bytes, total_bytes) =
            (placement.collector_bytes(), placement.emptied().data_bytes());
        // An old stripe gives its room back only once all of it has been copied.
        let least_spare_bytes = weights.moved / weights.moving_stripes.max(1);
        let advice = "delete files and run `mendfs gc`, or add a backend";
        if during.is_mixed() && data_bytes > total_bytes {
            return Err(Error::Refused(format!(
                "the volume holds {}, and as {target} its backends have room for {}; {advice}",
                size(data_bytes),
                size(total_bytes)
            )));
        } else if spare_bytes < least_spare_bytes {
            return Err(Error::Refused(format!(
                "a reshape needs spare room for a stripe of {}, and the backends have {}; {advice}",
                size(least_spare_bytes),
                size(spare_bytes)
            )));
        }
        let before = ReshapeSide {
            geometry: Vec::from_iter(now.all().map(|it| it.to_string())).join(" and "),
            may_fail: status.may_fail,
            domains_may_fail: status.domains_may_fail,
            backends_to_write: status.backends_to_write,
            stored_bytes: usage.values().sum(),
            free_bytes: status.space.free_bytes,
        };
        let after = ReshapeSide {
            geometry: target.to_string(),
            may_fail: target.parity().min(self.pool.online().len().saturating_sub(target.data())),
            domains_may_fail: self.pool.placement(&usage).shaped(target).domains_to_spare(),
            backends_to_write: self.log.backends_to_write(&target.into()),
            stored_bytes: data_bytes / target.data() as u64 * target.shards() as u64,
            free_bytes: total_bytes.saturating_sub(data_bytes),
        };
        let (move_bytes, is_needed) = (weights.moving, during.is_mixed());
        Ok(ReshapePlan { before, after, move_bytes, is_needed })
    }

    /// Every new stripe must get all its shards, well spread, or converting would cost redundancy.
    pub(super) fn require_backends(&self, scheme: &Scheme) -> Result<()> {
        let (target, mut members) = (scheme.geometry(), self.pool.members());
        members.retain(|member| !member.draining);
        if members.len() < target.shards() {
            return Err(Error::Refused(format!(
                "{target} needs {} backends, and the volume has {}; give it more with `mendfs add`",
                target.shards(),
                members.len()
            )));
        }
        let online = self.pool.online();
        members.retain(|member| online.iter().any(|backend| backend.id() == member.id));
        if members.len() < target.shards() {
            return Err(self.pool.too_few(members.len(), target.shards()).into());
        }
        if !self.pool.placement(&Usage::new()).shaped(target).spreads_fully() {
            let mut seats = self.pool.seats();
            seats.retain(|seat| seat.member.is_some() && seat.problem.is_some());
            return Err(Error::Unavailable(format!(
                "without {}, new stripes could lose fewer domains; bring the backends back or \
                 replace them",
                Vec::from_iter(seats.into_iter().map(|seat| seat.name)).join(", ")
            )));
        }
        self.log.require_quorum_of(scheme)?;
        Ok(self.pool.require_one_history()?)
    }

    async fn weigh_for(&self, target: Geometry) -> Result<Weights> {
        let (mut weights, is_blind) = (Weights::default(), self.pool.is_locked());
        let compresses = self.pool.compresses() || is_blind;
        let scan = self.log.scan(FIRST_STRIPE, |now, row, stripe| {
            let len = u64::from(stripe.len);
            let live = match is_blind {
                true => len,
                false => now.live_ranges(row.id)?.iter().map(Range::len).sum::<usize>() as u64,
            };
            let stored = live * stripe.compressed_len() as u64 / len.max(1);
            if stripe.geometry == target {
                weights.staying += stored;
            } else {
                weights.moving += stored;
                weights.moving_stripes += 1;
                weights.moved += if compresses { stored } else { live };
            }
            Ok(())
        });
        scan.await.map(|()| weights)
    }

    /// Has new stripes take a geometry, and starts to convert the others.
    pub(crate) async fn begin_reshape(&self, target: Geometry) -> Result<()> {
        self.plan_reshape(target).await?;
        self.log.require_writer()?;
        self.change_scheme(|scheme| scheme.towards(target)).await.map(drop)
    }

    /// Converts stripes until all have the geometry that was asked for.
    pub(crate) async fn finish_reshape(&self, target: Geometry) -> Result<()> {
        loop {
            let scheme = self.pool.scheme();
            match scheme.origin() {
                _ if scheme == target.into() => {
                    // The background may be in the middle of the last record.
                    drop(self.runner.stripe_turn().await);
                    return self.log.commit(Cut::All).await;
                }
                None => return Err(Error::Failed("it was cancelled".into())),
                Some(_) if scheme.geometry() != target => {
                    let other = scheme.geometry();
                    return Err(Error::Failed(format!("a reshape to {other} has taken its place")));
                }
                Some(_) => _ = self.advance().await?,
            }
        }
    }

    /// Returns, once the conversion has stopped, the geometry that it was heading for.
    pub(crate) async fn cancel_reshape(&self) -> Result<Option<Geometry>> {
        if self.pool.scheme().origin().is_none() {
            return Ok(None);
        }
        let before = self.change_scheme(Scheme::cancelled).await?;
        let _turn = self.runner.stripe_turn().await;
        if let Err(error) = self.log.prune_scheme().await {
            tracing::warn!(%error, "the journal keeps the quorum of both geometries for now");
        }
        Ok(before.origin().map(|_| before.geometry()))
    }

    /// Returns the scheme that was in force.
    async fn change_scheme(&self, change: impl Fn(&Scheme) -> Scheme) -> Result<Scheme> {
        let before = self.pool.scheme();
        if change(&before) == before {
            return Ok(before);
        }
        std::mem::take(&mut *self.interruption.lock()).cancel();
        let _turn = self.runner.stripe_turn().await;
        let before = self.pool.scheme();
        let changed = self.log.change_scheme(change(&before)).await;
        // Stripes were weighed against another size, and those to be converted not at all.
        *self.memory.lock() = Memory::default();
        *self.conversion.lock() = None;
        self.health.conclude();
        self.reshaped.notify_one();
        changed.map(|()| before)
    }
}
