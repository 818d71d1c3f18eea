//! Checking and rebuilding whole shards.

use bytes::Bytes;
use mendfs_code::ShardSet;

use super::gather::{Cost, Gather, Recipe, Step};
use super::thrift::Aim;
use super::{Flaw, Flaws, Stripe};
use crate::buffer::Buffer;
use crate::format::Checker;
use crate::{Backend, Error, Fault, Pool, Result};

/// What came of a rebuild. It has a cost and findings even if it failed.
pub struct Rebuilt {
    /// Each shard with its index: the very bytes that were lost.
    pub shards: Result<Vec<(usize, Bytes)>>,
    /// Of the helpers.
    pub flaws: Flaws,
    pub cost: Cost,
}

/// What reading a whole shard showed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    Whole,
    Flawed(Flaw),
    /// Its backend cannot be read, so nothing was learned.
    Away,
}

impl Stripe {
    /// Stamps a rebuilt shard, and lets it out only if it is the one in the record.
    pub(super) fn finish(
        &self,
        checker: &Checker,
        shard: usize,
        mut buffer: Buffer,
    ) -> Result<(usize, Bytes)> {
        checker.stamp(shard, &mut buffer);
        if !self.has_shard(checker, shard, &buffer) {
            let why =
                format!("rebuilt shard {shard} of stripe {} does not match its record", self.id);
            return Err(Error::Inconsistent(why));
        }
        Ok((shard, buffer.freeze()))
    }
}

impl Pool {
    pub async fn check_shard(&self, stripe: &Stripe, shard: usize) -> Finding {
        let Err(fault) = self.read_shard(stripe, shard).await else { return Finding::Whole };
        let backend = stripe.slots.get(shard).and_then(|slot| self.backend(*slot));
        let serves = backend.is_some_and(|backend| backend.is_readable());
        if fault.is_damage() || serves { Finding::Flawed(fault.into()) } else { Finding::Away }
    }

    /// Reads one block to see whether a flaw has gone, as when a shard is put back by hand.
    /// Only [`Pool::check_shard`] can say that it has.
    pub async fn may_have_healed(&self, stripe: &Stripe, shard: usize, flaw: &Flaw) -> bool {
        let backend = stripe.slots.get(shard).and_then(|slot| self.backend(*slot));
        let (Ok(checker), Some(backend)) = (self.checker(stripe), backend) else { return false };
        let number = match flaw {
            Flaw::Corrupt { blocks, .. } => blocks.first().copied(),
            Flaw::Missing | Flaw::Withheld(_) => Some(0),
        };
        let Some(number) = number.filter(|_| backend.is_readable()) else { return false };
        let block = checker.layout.block(number);
        let read = backend.get_range(stripe.key(shard), block.clone()).await;
        match flaw {
            Flaw::Corrupt { .. } => {
                read.is_ok_and(|read| checker.verify(shard, block.start, &read))
            }
            Flaw::Missing => matches!(read, Ok(_) | Err(Fault::Corrupt)),
            Flaw::Withheld(_) => read.err().is_none_or(|fault| fault.is_damage()),
        }
    }

    /// Reads a whole shard and checks every byte, and the length, against the stripe's record.
    pub async fn read_shard(&self, stripe: &Stripe, shard: usize) -> Result<Bytes, Fault> {
        let holders = stripe.slots.get(shard).map(|slot| self.holders(*slot)).unwrap_or_default();
        let readable: Vec<_> = holders.iter().filter(|backend| backend.is_readable()).collect();
        holders
            .read(readable.into_iter(), |backend| self.read_shard_on(backend, stripe, shard))
            .await
    }

    /// The same for the copy on one backend, whatever the slot's other holders have.
    pub async fn read_shard_on(
        &self,
        backend: &Backend,
        stripe: &Stripe,
        shard: usize,
    ) -> Result<Bytes, Fault> {
        let checker =
            self.checker(stripe).map_err(|error| Fault::Unreachable(error.to_string()))?;
        let (key, len) = (stripe.key(shard), checker.layout.shard_bytes());
        // One byte more, to notice an object that is too long.
        let bytes = backend.fetch(key, 0..len + 1, len).await?;
        let intact = bytes.len() == len
            && checker.verify(shard, 0, &bytes)
            && stripe.has_shard(&checker, shard, &bytes);
        if intact { Ok(bytes) } else { Err(backend.found_corrupt(key)) }
    }

    /// What [`Pool::rebuild`] will read if no more than the `unusable` shards turn out to be so.
    pub fn rebuild_bytes(
        &self,
        stripe: &Stripe,
        wanted: ShardSet,
        unusable: ShardSet,
        full_decode: bool,
    ) -> u64 {
        let helpers = ShardSet::all(stripe.slots.len()) - wanted - unusable;
        let planner = |helpers| self.rebuild_recipe(stripe, wanted, helpers, full_decode);
        let recipe = self.prices(stripe).cheapest(Aim::Bytes, helpers, planner);
        recipe.map_or(stripe.geometry.data() as u64 * stripe.shard_bytes(), |recipe| {
            let needs = recipe.needs(stripe.layout().symbol_bytes());
            needs.iter().map(|(_, range)| range.len() as u64).sum()
        })
    }

    fn rebuild_recipe(
        &self,
        stripe: &Stripe,
        wanted: ShardSet,
        helpers: ShardSet,
        full_decode: bool,
    ) -> Option<Recipe> {
        let code = self.code(stripe.geometry);
        let all_help = helpers.len() + 1 == stripe.slots.len() && !full_decode;
        let repair = wanted.iter().next().filter(|_| all_help);
        let repair = repair.and_then(|shard| code.repair_plan(shard));
        let plan = repair.or_else(|| code.decode_plan(helpers, wanted).ok())?;
        let step = Step { plan, columns: 0..stripe.layout().symbol_bytes() };
        Some(Recipe { direct: Vec::new(), steps: vec![step] })
    }

    /// Rebuilds the `wanted` shards from those that are neither wanted nor `damaged`.
    ///
    /// One shard with all its helpers at hand is repaired from 1/r of each, unless `full_decode`
    /// is set, the code has no such repair for it, or a decode takes less from buckets. All else is
    /// decoded from the k cheapest shards.
    pub async fn rebuild(
        &self,
        stripe: &Stripe,
        wanted: ShardSet,
        damaged: ShardSet,
        full_decode: bool,
    ) -> Rebuilt {
        let checker = match self.checker(stripe) {
            Ok(checker) => checker,
            Err(error) => {
                return Rebuilt {
                    shards: Err(error),
                    flaws: Flaws::default(),
                    cost: Cost::default(),
                };
            }
        };
        let planner = |usable: ShardSet| {
            self.rebuild_recipe(stripe, wanted, usable - wanted - damaged, full_decode)
        };
        let mut gather = Gather::new(self, stripe, checker, Aim::Bytes);
        let shards = gather.run(ShardSet::EMPTY, planner).await.and_then(|(recipe, fetched)| {
            let mut shards = Vec::new();
            for step in &recipe.steps {
                for (shard, _, buffer) in step.run(&fetched)? {
                    shards.push(stripe.finish(&checker, shard, buffer)?);
                }
            }
            Ok(shards)
        });
        Rebuilt { shards, flaws: gather.flaws, cost: gather.cost }
    }
}
