//! An encoded stripe to check plans against.

use mendfs_code::{Code, Geometry, Plan, ShardSet, Symbol};

pub struct Stripe {
    pub geometry: Geometry,
    pub shards: Vec<Vec<u8>>,
}

impl Stripe {
    pub fn encode(code: &Code, data: &[Vec<u8>]) -> Self {
        let geometry = code.geometry();
        // Not zeros, so that a kernel that adds to its output is caught.
        let mut parity = vec![vec![0xA5; data[0].len()]; geometry.parity()];
        code.encode(&slices(data), &mut slices_mut(&mut parity)).unwrap();
        Stripe { geometry, shards: [data, &parity].concat() }
    }

    pub fn random(code: &Code, symbol_bytes: usize) -> Self {
        let geometry = code.geometry();
        let mut rng = fastrand::Rng::with_seed(symbol_bytes as u64);
        let mut data = vec![vec![0; geometry.alpha() * symbol_bytes]; geometry.data()];
        data.iter_mut().for_each(|shard| rng.fill(shard));
        Self::encode(code, &data)
    }

    pub fn symbol(&self, symbol: Symbol) -> &[u8] {
        let bytes = self.shards[0].len() / self.geometry.alpha();
        &self.shards[symbol.shard][symbol.position * bytes..][..bytes]
    }

    /// Asserts that `plan` reads only `present` shards, and gets its outputs right.
    pub fn check(&self, plan: &Plan, present: ShardSet) {
        let context = format!("{} from {present:?} by {plan:?}", self.geometry);
        assert!(plan.inputs().iter().all(|input| present.contains(input.shard)), "{context}");
        assert!(plan.inputs().is_sorted() && plan.outputs().is_sorted(), "{context}");
        let inputs: Vec<_> = plan.inputs().iter().map(|&input| self.symbol(input)).collect();
        let mut outputs = vec![vec![0xA5; inputs[0].len()]; plan.outputs().len()];
        plan.run(&inputs, &mut slices_mut(&mut outputs)).unwrap();
        for (&symbol, output) in plan.outputs().iter().zip(&outputs) {
            assert!(output == self.symbol(symbol), "{symbol:?} of {context}");
        }
    }

    pub fn without(&self, lost: ShardSet) -> Vec<Option<Vec<u8>>> {
        let keep = |(i, shard): (usize, &Vec<u8>)| (!lost.contains(i)).then(|| shard.clone());
        self.shards.iter().enumerate().map(keep).collect()
    }
}

pub fn slices(buffers: &[Vec<u8>]) -> Vec<&[u8]> {
    buffers.iter().map(Vec::as_slice).collect()
}

pub fn slices_mut(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Vec::as_mut_slice).collect()
}

pub fn set(shards: &[usize]) -> ShardSet {
    shards.iter().copied().collect()
}

/// Every symbol of `shards`, in order.
pub fn whole(geometry: Geometry, shards: ShardSet) -> Vec<Symbol> {
    let symbols = |shard| (0..geometry.alpha()).map(move |position| Symbol { shard, position });
    shards.iter().flat_map(symbols).collect()
}
