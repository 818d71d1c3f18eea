use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

/// A set of shard numbers below 32. Larger numbers are never members, and adding one does nothing.
///
/// ```
/// use mendfs_code::ShardSet;
///
/// let lost: ShardSet = [1, 4].into_iter().collect();
/// let present = ShardSet::all(6) - lost;
/// assert_eq!(present.iter().collect::<Vec<_>>(), [0, 2, 3, 5]);
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardSet(u32);

const CAPACITY: usize = u32::BITS as usize;

const fn bit(shard: usize) -> u32 {
    if shard < CAPACITY { 1 << shard } else { 0 }
}

impl ShardSet {
    /// No shards.
    pub const EMPTY: Self = Self(0);

    /// The shards `0..count`.
    pub const fn all(count: usize) -> Self {
        Self(bit(count).wrapping_sub(1))
    }

    /// The set that holds shard i if bit i is set.
    pub const fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    /// The inverse of [`ShardSet::from_bits`].
    pub const fn bits(self) -> u32 {
        self.0
    }

    /// This set with `shard` added.
    #[must_use]
    pub const fn with(self, shard: usize) -> Self {
        Self(self.0 | bit(shard))
    }

    /// This set with `shard` removed.
    #[must_use]
    pub const fn without(self, shard: usize) -> Self {
        Self(self.0 & !bit(shard))
    }

    /// Whether `shard` is a member.
    pub const fn contains(self, shard: usize) -> bool {
        self.0 & bit(shard) != 0
    }

    /// The number of members.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there are no members.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The members in rising order.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = usize> + Clone {
        (0..CAPACITY).filter(move |&shard| self.contains(shard))
    }
}

impl FromIterator<usize> for ShardSet {
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> Self {
        shards.into_iter().fold(Self::EMPTY, Self::with)
    }
}

impl BitOr for ShardSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for ShardSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for ShardSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Debug for ShardSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}
