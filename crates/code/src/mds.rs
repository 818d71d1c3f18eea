//! Proves that any k shards determine the data, by rank, for every supported geometry.
//!
//! The checker shares nothing with the decoder. It reads the generator matrix off the encoder.

use crate::planner::Planner;
use crate::{Error, Geometry, Kernel, Kind, ShardSet, base, field};

struct Generator {
    alpha: usize,
    /// `rows[parity symbol][data symbol]`, both numbered shard by shard.
    rows: Vec<Vec<u8>>,
    /// The data symbols in each row whose factor is not zero.
    supports: Vec<Vec<usize>>,
}

impl Generator {
    fn of(planner: &Planner) -> Self {
        let encoder = planner.encode();
        // Data symbol i is 1 at byte i alone, so byte i of a parity symbol is its factor there.
        let count = encoder.inputs().len();
        let mut impulse = vec![0; 2 * count];
        impulse[count] = 1;
        let inputs: Vec<_> = (0..count).map(|i| &impulse[count - i..][..count]).collect();
        let mut rows = vec![vec![0; count]; encoder.outputs().len()];
        encoder
            .run(&inputs, &mut rows.iter_mut().map(|row| &mut row[..]).collect::<Vec<_>>())
            .unwrap();
        let supports =
            rows.iter().map(|row| (0..count).filter(|&i| row[i] != 0).collect()).collect();
        Generator { alpha: planner.geometry.alpha(), rows, supports }
    }

    /// Whether the square part that takes the `lost` data shards to `parities` has full rank.
    /// It is block triangular, and has full rank exactly if each block on its diagonal has.
    fn determines(&self, lost: &[usize], parities: &[usize]) -> bool {
        let symbols = |shards: &[usize], positions: &[usize]| -> Vec<usize> {
            positions.iter().flat_map(|p| shards.iter().map(move |s| s * self.alpha + p)).collect()
        };
        self.blocks(lost, parities).iter().all(|block| {
            let columns = symbols(lost, block);
            let row = |&i: &usize| columns.iter().map(|&j| self.rows[i][j]).collect();
            has_full_rank(symbols(parities, block).iter().map(row).collect())
        })
    }

    /// The strongly connected sets of positions, where each leads to those its equations use.
    fn blocks(&self, lost: &[usize], parities: &[usize]) -> Vec<Vec<usize>> {
        let alpha = self.alpha;
        let mut reach = vec![[0_u64; 4]; alpha];
        for (from, set) in reach.iter_mut().enumerate() {
            let used = parities.iter().flat_map(|x| &self.supports[x * alpha + from]);
            for to in used.filter(|&i| lost.contains(&(i / alpha))).map(|i| i % alpha).chain([from])
            {
                set[to / 64] |= 1 << (to % 64);
            }
        }
        for via in 0..alpha {
            let onward = reach[via];
            for set in reach.iter_mut().filter(|set| set[via / 64] & (1 << (via % 64)) != 0) {
                *set = std::array::from_fn(|word| set[word] | onward[word]);
            }
        }
        let mut positions: Vec<usize> = (0..alpha).collect();
        positions.sort_by_key(|&position| reach[position]);
        positions.chunk_by(|&a, &b| reach[a] == reach[b]).map(<[usize]>::to_vec).collect()
    }
}

fn has_full_rank(mut rows: Vec<Vec<u8>>) -> bool {
    while let Some(pivot) = rows.pop() {
        let Some(column) = pivot.iter().position(|&factor| factor != 0) else { return false };
        for row in rows.iter_mut().filter(|row| row[column] != 0) {
            let scale = field::mul(row[column], field::inv(pivot[column]));
            row.iter_mut().zip(&pivot).for_each(|(a, &b)| *a ^= field::mul(scale, b));
        }
    }
    true
}

/// Every loss of r shards. A smaller loss is part of one of these.
fn losses(geometry: Geometry) -> impl Iterator<Item = ShardSet> {
    let sets = (0..1 << geometry.shards()).map(ShardSet::from_bits);
    sets.filter(move |lost| lost.len() == geometry.parity())
}

fn fatal_losses(planner: &Planner) -> Vec<ShardSet> {
    let (k, r) = (planner.geometry.data(), planner.geometry.parity());
    let generator = Generator::of(planner);
    let is_fatal = |lost: &ShardSet| {
        let data: Vec<_> = (0..k).filter(|&j| lost.contains(j)).collect();
        let parities: Vec<_> = (0..r).filter(|&x| !lost.contains(k + x)).collect();
        !generator.determines(&data, &parities)
    };
    losses(planner.geometry).filter(is_fatal).collect()
}

fn assert_mds(kind: Kind) {
    for geometry in Geometry::supported().filter(|geometry| geometry.kind() == kind) {
        let planner = Planner::new(geometry, Kernel::best(), base::tie_factor(geometry.parity()));
        assert_eq!(fatal_losses(&planner), [], "{geometry}");
    }
}

#[test]
fn every_base_geometry_survives_every_loss() {
    assert_mds(Kind::Base);
}

#[test]
fn every_layered_geometry_survives_every_loss() {
    assert_mds(Kind::Layered);
}

#[test]
fn the_checker_and_the_decoder_both_reject_a_bad_constant() {
    for kind in [Kind::Base, Kind::Layered] {
        let geometry = Geometry::new(9, 3, kind).unwrap();
        let planner = Planner::new(geometry, Kernel::best(), 55);
        let fatal = fatal_losses(&planner);
        assert!(fatal.contains(&[3, 5, 8].into_iter().collect()), "{fatal:?}");
        for lost in losses(geometry) {
            let refusal = planner.decode(ShardSet::all(12) - lost, lost).err();
            assert_eq!(refusal, fatal.contains(&lost).then_some(Error::Singular), "{lost:?}");
        }
    }
}
