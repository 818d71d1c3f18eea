//! Stripes that do not fit the caches, and a way to time several contenders on them.
//! `integration/code-peers` shares this file.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use mendfs_code::{Code, Geometry, Plan, ShardSet, Symbol};
use rustix::time::{ClockId, clock_gettime};

pub const SHAPES: [(usize, usize); 3] = [(4, 2), (6, 3), (8, 4)];
pub const STRIPES: usize = 16;
const ROUNDS: usize = 7;
const PAGE_BYTES: usize = 4096;

/// Zeroed bytes that start on a page.
pub struct Pages {
    memory: Vec<u8>,
    start: usize,
}

impl Pages {
    pub fn new(bytes: usize) -> Self {
        let mut memory = vec![0; bytes + PAGE_BYTES];
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        memory.truncate(start + bytes);
        Pages { memory, start }
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..]
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..]
    }
}

/// The shard length nearest to 4 MiB whose symbols are multiples of 16 KiB.
pub fn shard_bytes(geometry: Geometry) -> usize {
    let unit = geometry.alpha() << 14;
    ((4 << 20) + unit / 2) / unit * unit
}

/// Random data, [`STRIPES`] times k shards.
pub fn random_data(geometry: Geometry) -> Vec<Pages> {
    let mut rng = fastrand::Rng::with_seed(1);
    let stripe = |_| {
        let mut data = Pages::new(geometry.data() * shard_bytes(geometry));
        rng.fill(&mut data);
        data
    };
    (0..STRIPES).map(stripe).collect()
}

/// [`STRIPES`] buffers of `count` shards.
pub fn buffers(geometry: Geometry, count: usize) -> Vec<Pages> {
    (0..STRIPES).map(|_| Pages::new(count * shard_bytes(geometry))).collect()
}

/// r data shards of one group, whose rows are tied together: the dearest loss to decode.
pub fn adjacent_loss(geometry: Geometry) -> ShardSet {
    ShardSet::all(geometry.parity())
}

/// r data shards, dealt in turn to the two groups that each of the [`SHAPES`] has.
pub fn spread_loss(geometry: Geometry) -> ShardSet {
    (0..geometry.parity()).map(|i| i % 2 * geometry.parity() + i / 2).collect()
}

/// mendfs-code at work on numbered stripes.
pub struct Mendfs<'a> {
    code: Code,
    shard_bytes: usize,
    data: &'a [Pages],
    parity: Vec<Pages>,
    rebuilt: Vec<Pages>,
}

impl<'a> Mendfs<'a> {
    pub fn new(code: Code, data: &'a [Pages]) -> Self {
        let geometry = code.geometry();
        let [parity, rebuilt] = [(); 2].map(|()| buffers(geometry, geometry.parity()));
        Mendfs { code, shard_bytes: shard_bytes(geometry), data, parity, rebuilt }
    }

    pub fn encode(&mut self, stripe: usize) {
        let data: Vec<_> = self.data[stripe].chunks(self.shard_bytes).collect();
        let mut parity: Vec<_> = self.parity[stripe].chunks_mut(self.shard_bytes).collect();
        self.code.encode(&data, &mut parity).unwrap();
    }

    pub fn repair(&mut self, stripe: usize, shard: usize, verify: bool) {
        self.run(stripe, &self.code.repair_plan(shard).unwrap(), verify);
    }

    pub fn decode(&mut self, stripe: usize, lost: ShardSet, verify: bool) {
        let present = ShardSet::all(self.code.geometry().shards()) - lost;
        self.run(stripe, &self.code.decode_plan(present, lost).unwrap(), verify);
    }

    fn run(&mut self, stripe: usize, plan: &Plan, verify: bool) {
        let geometry = self.code.geometry();
        let bytes = self.shard_bytes / geometry.alpha();
        let stored = |symbol: &Symbol| {
            let (area, index) = match symbol.shard.checked_sub(geometry.data()) {
                None => (&self.data[stripe], symbol.shard),
                Some(index) => (&self.parity[stripe], index),
            };
            &area[index * self.shard_bytes + symbol.position * bytes..][..bytes]
        };
        let inputs: Vec<_> = plan.inputs().iter().map(stored).collect();
        let mut outputs: Vec<_> =
            self.rebuilt[stripe].chunks_mut(bytes).take(plan.outputs().len()).collect();
        plan.run(&inputs, &mut outputs).unwrap();
        assert!(!verify || plan.outputs().iter().map(stored).eq(outputs), "wrong bytes");
    }
}

/// Works on the stripe with the given number, and checks its result if asked to.
pub type Contender<'a> = &'a mut dyn FnMut(usize, bool);

/// The median seconds that each contender takes for a stripe.
///
/// They take turns, and only this thread's processor time counts, so that other work on the
/// machine does not favour one. The first round checks results and is not timed.
pub fn race<const N: usize>(mut contenders: [Contender; N]) -> [f64; N] {
    let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap();
    let mut times = [[Duration::ZERO; ROUNDS]; N];
    for contender in &mut contenders {
        (0..STRIPES).for_each(|stripe| contender(stripe, true));
    }
    for round in 0..ROUNDS {
        for (contender, times) in contenders.iter_mut().zip(&mut times) {
            let start = now();
            (0..STRIPES).for_each(|stripe| contender(stripe, false));
            times[round] = now() - start;
        }
    }
    times.map(|mut times| {
        times.sort();
        times[ROUNDS / 2].as_secs_f64() / STRIPES as f64
    })
}

/// GB/s, when `shards` shards took `seconds`.
pub fn rate(geometry: Geometry, shards: usize, seconds: f64) -> f64 {
    (shards * shard_bytes(geometry)) as f64 / seconds / 1e9
}
