//! What can be wrong with a shard, and which of a stripe's data that puts out of reach.
//!
//! The code works on the blocks that lie at the same place in every symbol: a *column*. Each
//! column is decoded by itself, so damage in many shards loses nothing unless it meets in one.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use mendfs_code::{Code, Plan, ShardSet, Symbol};
use serde::{Deserialize, Serialize};

use super::Stripe;
use crate::{Fault, Pool};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Flaw {
    #[error("missing")]
    Missing,
    /// The numbers of the blocks that are known to be bad. Unless `exact`, others may be too.
    #[error("corrupt")]
    Corrupt { blocks: BTreeSet<usize>, exact: bool },
    /// Its backend serves other objects, and not this one. The bytes may well be intact.
    #[error("unreadable: {0}")]
    Withheld(String),
}

impl Flaw {
    /// Corrupt, no one knows where.
    pub const SOMEWHERE: Self = Self::Corrupt { blocks: BTreeSet::new(), exact: false };

    /// Of a shard whose object has the wrong size.
    pub fn of_size(stripe: &Stripe, bytes: u64) -> Self {
        let layout = stripe.layout();
        let cut_off = |block: &usize| layout.block(*block).end as u64 > bytes;
        Self::Corrupt { blocks: (0..layout.shard_blocks()).filter(cut_off).collect(), exact: false }
    }
}

impl From<Fault> for Flaw {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Missing => Self::Missing,
            Fault::Corrupt => Self::SOMEWHERE,
            other => Self::Withheld(other.to_string()),
        }
    }
}

/// The flaws of one stripe, in the order of its shards.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flaws(Vec<(usize, Flaw)>);

impl Flaws {
    pub fn iter(&self) -> impl Iterator<Item = (usize, &Flaw)> {
        self.0.iter().map(|(shard, flaw)| (*shard, flaw))
    }

    pub fn get(&self, shard: usize) -> Option<&Flaw> {
        self.iter().find_map(|(other, flaw)| (other == shard).then_some(flaw))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn shards(&self) -> ShardSet {
        self.such_as(|_| true)
    }

    pub fn such_as(&self, test: impl Fn(&Flaw) -> bool) -> ShardSet {
        self.iter().filter(|(_, flaw)| test(flaw)).map(|(shard, _)| shard).collect()
    }

    pub fn withheld(&self) -> ShardSet {
        self.such_as(|flaw| matches!(flaw, Flaw::Withheld(_)))
    }

    pub fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        self.0.retain(|(shard, _)| keep(*shard));
    }

    /// A later finding replaces an earlier one, but a look at part of a shard only adds to it.
    pub fn add(&mut self, shard: usize, flaw: Flaw) {
        match self.0.binary_search_by_key(&shard, |(shard, _)| *shard) {
            Err(at) => self.0.insert(at, (shard, flaw)),
            Ok(at) => match (&mut self.0[at].1, flaw) {
                (Flaw::Corrupt { blocks, .. }, Flaw::Corrupt { blocks: more, exact: false }) => {
                    blocks.extend(more);
                }
                (known, flaw) => *known = flaw,
            },
        }
    }

    pub fn merge(&mut self, later: &Self) {
        later.iter().for_each(|(shard, flaw)| self.add(shard, flaw.clone()));
    }
}

/// The plan that brings back what it can of a column's data, in which the `gone` shards and the
/// `bad` symbols are lost. `None` if there is nothing to bring back, or no hope.
pub(super) fn column_plan(code: &Code, gone: ShardSet, bad: &[Symbol]) -> Option<Arc<Plan>> {
    let geometry = code.geometry();
    let touched = gone | bad.iter().map(|symbol| symbol.shard).collect();
    let wanted = touched & ShardSet::all(geometry.data());
    if wanted.is_empty() || gone.len() > geometry.parity() {
        return None;
    }
    if touched.len() <= geometry.parity() {
        return code.decode_plan(ShardSet::all(geometry.shards()) - touched, wanted).ok();
    }
    let lost: Vec<Symbol> = symbols(gone, geometry.alpha()).chain(bad.iter().copied()).collect();
    code.salvage_plan(&lost).ok().filter(|plan| !plan.outputs().is_empty())
}

fn symbols(shards: ShardSet, alpha: usize) -> impl Iterator<Item = Symbol> {
    shards.iter().flat_map(move |shard| (0..alpha).map(move |position| Symbol { shard, position }))
}

/// Joins those of some sorted ranges that touch.
fn joined(mut ranges: Vec<Range<usize>>) -> impl Iterator<Item = Range<usize>> {
    ranges.dedup_by(|next, kept| (next.start <= kept.end).then(|| kept.end = next.end).is_some());
    ranges.into_iter()
}

impl Pool {
    /// The ranges of a stripe's data that no read can give, in order, if the `out` shards cannot
    /// be had and the others have these flaws. A withheld shard counts only if it is `out`.
    /// The ranges may run into the padding after the data.
    pub fn beyond_reach(&self, stripe: &Stripe, flaws: &Flaws, out: ShardSet) -> Vec<Range<usize>> {
        let (geometry, layout) = (stripe.geometry, stripe.layout());
        if (flaws.shards() | out).len() <= geometry.parity() {
            return Vec::new();
        }
        let (code, columns) = (self.code(geometry), layout.symbol_blocks());
        let gone = out | flaws.such_as(|flaw| *flaw == Flaw::Missing);
        let mut bad: BTreeMap<usize, Vec<Symbol>> = BTreeMap::new();
        for (shard, flaw) in flaws.iter().filter(|(shard, _)| !gone.contains(*shard)) {
            let Flaw::Corrupt { blocks, .. } = flaw else { continue };
            for block in blocks.range(..layout.shard_blocks()) {
                let symbol = Symbol { shard, position: block / columns };
                bad.entry(block % columns).or_default().push(symbol);
            }
        }
        let mut ranges = Vec::new();
        for column in 0..columns {
            let bad = bad.get(&column).map_or(&[][..], Vec::as_slice);
            let plan = column_plan(&code, gone, bad);
            let back = plan.as_ref().map_or(&[][..], |plan| plan.outputs());
            let lost = symbols(gone, geometry.alpha()).chain(bad.iter().copied());
            let lost = lost.filter(|s| s.shard < geometry.data() && back.binary_search(s).is_err());
            ranges.extend(lost.map(|s| layout.data_of(s.shard, s.position * columns + column)));
        }
        ranges.sort_unstable_by_key(|range| range.start);
        joined(joined(ranges).filter_map(|stored| stripe.data_needing(stored)).collect()).collect()
    }
}
