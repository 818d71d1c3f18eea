//! Symbolic sums of symbols, and the recipes in which the planners write them down.

use std::collections::{BTreeSet, HashSet};
use std::ops::{Add, Mul};

use crate::{Error, Symbol, field, program::MAX_OUTPUTS};

/// Something that a recipe reads or computes: one symbol's worth of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Value {
    Stored { shard: u8, position: u8 },
    Temporary(u16),
}

impl Value {
    fn symbol(self) -> Option<Symbol> {
        let Value::Stored { shard, position } = self else { return None };
        Some(Symbol { shard: shard.into(), position: position.into() })
    }
}

impl From<Symbol> for Value {
    fn from(symbol: Symbol) -> Self {
        Value::Stored { shard: symbol.shard as u8, position: symbol.position as u8 }
    }
}

/// A linear combination of values. Terms are sorted, distinct and have nonzero factors.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sum(Vec<(Value, u8)>);

impl Sum {
    pub(crate) fn terms(&self) -> &[(Value, u8)] {
        &self.0
    }

    pub(crate) fn factor(&self, value: Value) -> u8 {
        self.0.binary_search_by_key(&value, |term| term.0).map_or(0, |i| self.0[i].1)
    }

    /// The terms whose value passes `keep`.
    pub(crate) fn filter(&self, keep: impl Fn(&Value) -> bool) -> Sum {
        Sum(self.0.iter().copied().filter(|(value, _)| keep(value)).collect())
    }
}

impl From<Value> for Sum {
    fn from(value: Value) -> Self {
        Sum(vec![(value, 1)])
    }
}

impl FromIterator<(Value, u8)> for Sum {
    fn from_iter<I: IntoIterator<Item = (Value, u8)>>(terms: I) -> Self {
        let mut terms = Vec::from_iter(terms);
        terms.sort_by_key(|term| term.0);
        terms.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            if same {
                kept.1 ^= next.1;
            }
            same
        });
        terms.retain(|term| term.1 != 0);
        Sum(terms)
    }
}

impl<T: Into<Sum>> Add<T> for Sum {
    type Output = Sum;

    fn add(self, other: T) -> Sum {
        self.0.into_iter().chain(other.into().0).collect()
    }
}

impl Mul<u8> for Sum {
    type Output = Sum;

    fn mul(self, scale: u8) -> Sum {
        self.0.into_iter().map(|(value, factor)| (value, field::mul(scale, factor))).collect()
    }
}

/// Values that are computed together, so that what they have in common is loaded once.
pub(crate) type Batch = Vec<(Value, Sum)>;

/// Definitions in the order of their computation. Each value is defined once, before its use.
///
/// A planner may define more than is wanted: compiling drops what no output depends on.
#[derive(Default)]
pub(crate) struct Recipe {
    batches: Vec<Batch>,
    temporaries: u16,
}

impl Recipe {
    pub(crate) fn temporary(&mut self) -> Value {
        self.temporaries += 1;
        Value::Temporary(self.temporaries)
    }

    pub(crate) fn define(&mut self, batch: impl IntoIterator<Item = (Value, Sum)>) {
        self.batches.push(batch.into_iter().collect());
    }

    /// Computes each sum into a temporary of its own.
    pub(crate) fn evaluate(&mut self, sums: impl IntoIterator<Item = Sum>) -> Vec<Sum> {
        let batch: Batch = sums.into_iter().map(|sum| (self.temporary(), sum)).collect();
        let results = batch.iter().map(|&(value, _)| value.into()).collect();
        self.batches.push(batch);
        results
    }

    /// Defines the `unknowns` from as many equations, each a sum that is zero.
    ///
    /// The equations come grouped by row, since those of one row read the same symbols.
    pub(crate) fn solve(&mut self, rows: &[Vec<Sum>], unknowns: &[Value]) -> Result<(), Error> {
        let factors = |equation: &Sum| unknowns.iter().map(|&u| equation.factor(u)).collect();
        let matrix = rows.iter().flatten().map(factors).collect();
        let inverse = field::invert(matrix).ok_or(Error::Singular)?;

        let mut known_sides = Vec::new();
        for row in rows {
            let sides = row.iter().map(|equation| equation.filter(|v| !unknowns.contains(v)));
            // A small system takes one pass. A large one would read every symbol several times.
            if unknowns.len() <= MAX_OUTPUTS {
                known_sides.extend(sides);
            } else {
                known_sides.extend(self.evaluate(sides));
            }
        }
        let solution = |weights: &Vec<u8>| {
            let scaled = known_sides.iter().zip(weights).flat_map(|(side, &weight)| {
                side.0.iter().map(move |&(value, factor)| (value, field::mul(weight, factor)))
            });
            scaled.collect()
        };
        self.define(unknowns.iter().copied().zip(inverse.iter().map(solution)));
        Ok(())
    }

    /// The stored symbols that are read and never defined, in order.
    pub(crate) fn inputs(&self) -> Vec<Symbol> {
        let definitions = self.batches.iter().flatten();
        let defined: HashSet<Value> = definitions.clone().map(|&(value, _)| value).collect();
        let read = definitions.flat_map(|(_, sum)| &sum.0).map(|term| term.0);
        let inputs: BTreeSet<Value> = read.filter(|value| !defined.contains(value)).collect();
        inputs.into_iter().filter_map(Value::symbol).collect()
    }

    /// Removes and returns the definitions that `wanted` depends on.
    pub(crate) fn take_needed(&mut self, wanted: impl Iterator<Item = Value>) -> Vec<Batch> {
        let mut needed: HashSet<Value> = wanted.collect();
        let mut batches = std::mem::take(&mut self.batches);
        for batch in batches.iter_mut().rev() {
            batch.retain(|(value, _)| needed.contains(value));
            needed.extend(batch.iter().flat_map(|(_, sum)| &sum.0).map(|term| term.0));
        }
        batches
    }

    pub(crate) fn into_batches(self) -> Vec<Batch> {
        self.batches
    }
}
