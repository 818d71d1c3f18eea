//! The Clay code of clay-codes, with all n − 1 helpers, through its zero-copy calls.

use std::hint::black_box;

use clay_codes::ClayCode;
use mendfs_code::Geometry;

use crate::harness::{Pages, buffers, shard_bytes};

pub struct Clay<'a> {
    code: ClayCode,
    shard_bytes: usize,
    data: &'a [Pages],
    shards: Vec<Pages>,
}

/// What the helpers send for one repair, gathered ahead of the timing.
pub struct Helpers {
    lost: usize,
    sent: Vec<Option<Vec<u8>>>,
}

impl<'a> Clay<'a> {
    pub fn new(geometry: Geometry, data: &'a [Pages]) -> Self {
        let code = ClayCode::new_default(geometry.data(), geometry.parity()).unwrap();
        let shards = buffers(geometry, geometry.shards());
        Clay { code, shard_bytes: shard_bytes(geometry), data, shards }
    }

    /// This also copies the data into its shards: the crate has no call that does not.
    pub fn encode(&mut self, stripe: usize) {
        let mut shards: Vec<_> = self.shards[stripe].chunks_mut(self.shard_bytes).collect();
        self.code.encode_into(&self.data[stripe], &mut shards).unwrap();
    }

    pub fn helpers(&self, stripe: usize, lost: usize) -> Helpers {
        let others: Vec<_> = (0..self.code.n).filter(|&shard| shard != lost).collect();
        let bytes = self.shard_bytes / self.code.sub_chunk_no;
        let mut sent = vec![None; self.code.n];
        for (helper, positions) in self.code.minimum_to_repair(lost, &others).unwrap() {
            let shard = self.shard(stripe, helper);
            let symbols: Vec<_> = positions.iter().map(|i| &shard[i * bytes..][..bytes]).collect();
            sent[helper] = Some(symbols.concat());
        }
        Helpers { lost, sent }
    }

    pub fn repair(&self, stripe: usize, helpers: &Helpers, verify: bool) {
        let sent: Vec<_> = helpers.sent.iter().map(Option::as_deref).collect();
        let rebuilt =
            black_box(self.code.repair_rows(helpers.lost, &sent, self.shard_bytes).unwrap());
        assert!(!verify || rebuilt == self.shard(stripe, helpers.lost), "wrong bytes");
    }

    fn shard(&self, stripe: usize, shard: usize) -> &[u8] {
        &self.shards[stripe][shard * self.shard_bytes..][..self.shard_bytes]
    }
}
