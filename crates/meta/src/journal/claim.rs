//! Becoming the one writer, with put and list alone.
//!
//! A bidder puts its claim and then lists, on a quorum. Two quorums share a backend, so of two
//! bidders at least one sees the other. A writer in turn puts each record and then lists. So
//! either it sees a later claim and acknowledges nothing, or the later bidder sees its record.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use mendfs_stripe::format::{Claim, Key, envelope};
use mendfs_stripe::{Backend, Epoch, Outcome, Pool, fan_out};

use crate::{Error, Header, Result, Writer};

const BID_TRIES: u32 = 4;

/// A claim that has won its epoch, and has no record yet.
pub struct Bid {
    pub(super) claim: Claim,
    /// Where it stands. Only what these list from now on is sure to be the whole history.
    pub backends: Vec<Arc<Backend>>,
}

impl Header {
    /// Fails if another state directory has the volume, as of this record.
    pub fn require_free(&self, me: &Writer) -> Result<()> {
        if self.released || self.writer.id == me.id {
            return Ok(());
        }
        Err(Error::Held(format!(
            "the volume is in use by a writer on host {:?}; unmount it there, open it read-only, \
             or, if that writer is gone, take it over with --force",
            self.writer.host
        )))
    }
}

impl Bid {
    /// Claims an epoch above `above` and above every claim in sight.
    pub async fn place(pool: &Pool, above: Epoch) -> Result<Self> {
        let quorum = pool.journal_quorum(pool.least_write_quorum());
        for _ in 0..BID_TRIES {
            let seen = fan_out(pool.online(), quorum, |b| async move { b.claims().await }).await;
            pool.require(&seen, quorum)?;
            let highest = claims(&seen).map(|claim| claim.epoch).fold(above, Ord::max);
            let epoch = highest.0.checked_add(1).map(Epoch);
            let epoch = epoch
                .ok_or_else(|| Error::Damaged("a claim has the last possible epoch".into()))?;
            let claim = Claim { epoch, nonce: uuid::Uuid::new_v4().as_u64_pair().1 };

            let key = Key::Claim(claim);
            let bytes = &envelope::seal(pool.volume(), &key.to_string(), &[]);
            let placed = fan_out(pool.online(), quorum, |backend| async move {
                backend.put(key, bytes.clone()).await?;
                backend.claims().await
            });
            let placed = placed.await;
            let rivalled = claims(&placed).any(|other| *other != claim && other.epoch >= epoch);
            let enough = pool.require(&placed, quorum);
            let backends =
                placed.into_iter().filter_map(|(b, result)| result.ok().map(|_| b)).collect();
            let bid = Self { claim, backends };
            if enough.is_ok() && !rivalled {
                return Ok(bid);
            }
            bid.withdraw().await;
            enough?;
            tokio::time::sleep(Duration::from_millis(fastrand::u64(20..300))).await;
        }
        Err(Error::Held("another host is claiming the volume at this moment".into()))
    }

    /// Takes the claim back, so that it fences no one. Safe, because it has written no record.
    pub async fn withdraw(self) {
        join_all(self.backends.iter().map(|backend| backend.delete(vec![Key::Claim(self.claim)])))
            .await;
    }
}

fn claims(outcomes: &[Outcome<Vec<Claim>>]) -> impl Iterator<Item = &Claim> {
    outcomes.iter().flat_map(|(_, claims)| claims).flatten()
}
