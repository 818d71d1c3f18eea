//! Choosing among the recipes that would do: folders before buckets, near buckets before far ones.
//!
//! Like backends cost the same, and then the planner's own recipe stands.

use std::cmp::Reverse;
use std::time::Duration;

use mendfs_code::ShardSet;

use super::Stripe;
use super::gather::Recipe;
use crate::{Location, Pool};

/// A bucket is far if it takes this many times as long to answer as the nearest, and this much more.
const FAR_TIMES: u32 = 4;
const FAR_MARGIN: Duration = Duration::from_millis(30);

/// What matters most.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Aim {
    /// Someone waits. Bytes may be spent to go round a backend that is far or late.
    Time,
    /// No one does, and buckets charge for what they send.
    Bytes,
}

/// Which of a stripe's shards are dear to fetch.
pub(super) struct Prices {
    remote: ShardSet,
    /// Some of the remote ones.
    far: ShardSet,
    symbol_bytes: usize,
}

impl Pool {
    pub(super) fn prices(&self, stripe: &Stripe) -> Prices {
        let first_holder = |slot: &_| self.holders(*slot).iter().next().cloned();
        let holders: Vec<_> = stripe.slots.iter().map(first_holder).collect();
        let remote = || {
            let all = holders.iter().enumerate().filter_map(|(i, it)| Some((i, it.as_ref()?)));
            all.map(|(shard, it)| (shard, it.location())).filter(|(_, it)| !it.is_folder())
        };
        let nearest = remote().filter_map(|(_, it)| it.least_delay()).min().unwrap_or_default();
        let is_far = |it: &Location| it.always_takes(nearest * FAR_TIMES + FAR_MARGIN);
        Prices {
            remote: remote().map(|(shard, _)| shard).collect(),
            far: remote().filter(|(_, it)| is_far(it)).map(|(shard, _)| shard).collect(),
            symbol_bytes: stripe.layout().symbol_bytes(),
        }
    }

    /// Whether reads of a stripe decode some data shard though it is there, because others are
    /// cheaper.
    pub fn reads_round(&self, stripe: &Stripe) -> bool {
        let (Prices { remote, far, .. }, geometry) = (self.prices(stripe), stripe.geometry);
        let is_avoided = |dear: ShardSet| {
            dear.len() <= geometry.parity() && !(dear & ShardSet::all(geometry.data())).is_empty()
        };
        is_avoided(remote) || is_avoided(far)
    }
}

impl Prices {
    /// The planner's recipe for the `usable` shards, or a cheaper one that does without some.
    pub(super) fn cheapest(
        &self,
        aim: Aim,
        mut usable: ShardSet,
        planner: impl Fn(ShardSet) -> Option<Recipe>,
    ) -> Option<Recipe> {
        let rank = |shard: usize| (self.remote.contains(shard), self.far.contains(shard));
        let lowest = usable.iter().map(rank).min();
        let mut dear: Vec<usize> = usable.iter().filter(|it| Some(rank(*it)) > lowest).collect();
        // Among equals parity goes first, since data can be used as it is.
        dear.sort_unstable_by_key(|shard| Reverse((rank(*shard), *shard)));
        let mut best = planner(usable)?;
        for shard in dear {
            let price = self.of(aim, &best);
            usable = usable.without(shard);
            match (price > (0, 0)).then(|| planner(usable)).flatten() {
                Some(other) if self.of(aim, &other) < price => best = other,
                Some(_) => {}
                None => break,
            }
        }
        Some(best)
    }

    fn of(&self, aim: Aim, recipe: &Recipe) -> (usize, usize) {
        let needs = recipe.needs(self.symbol_bytes);
        let bytes_from = |shards: ShardSet| {
            needs.iter().filter(|(shard, _)| shards.contains(*shard)).map(|it| it.1.len()).sum()
        };
        match aim {
            Aim::Time => (bytes_from(self.far), bytes_from(self.remote)),
            Aim::Bytes => (bytes_from(self.remote), bytes_from(self.far)),
        }
    }
}
