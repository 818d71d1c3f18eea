//! ISA-L's Reed-Solomon code, with a Cauchy matrix and the kernel that it picks itself.

use erasure_isa_l_sys::{ec_encode_data, ec_init_tables, gf_gen_cauchy1_matrix, gf_invert_matrix};
use mendfs_code::{Geometry, ShardSet};

use crate::harness::{Pages, buffers, shard_bytes};

pub struct Isal<'a> {
    geometry: Geometry,
    /// n rows of k factors.
    generator: Vec<u8>,
    encoder: Tables,
    data: &'a [Pages],
    parity: Vec<Pages>,
    rebuilt: Vec<Pages>,
}

/// Prepared ahead of the timing, as mendfs-code's plans are.
pub struct Decoder {
    sources: Vec<usize>,
    lost: ShardSet,
    tables: Tables,
}

impl<'a> Isal<'a> {
    pub fn new(geometry: Geometry, data: &'a [Pages]) -> Self {
        let (k, n) = (geometry.data(), geometry.shards());
        let mut generator = vec![0; n * k];
        // SAFETY: the matrix has n rows of k.
        unsafe { gf_gen_cauchy1_matrix(generator.as_mut_ptr(), n as i32, k as i32) };
        let encoder = Tables::new(k, generator[k * k..].to_vec());
        let [parity, rebuilt] = [(); 2].map(|()| buffers(geometry, geometry.parity()));
        Isal { geometry, generator, encoder, data, parity, rebuilt }
    }

    pub fn encode(&mut self, stripe: usize) {
        let bytes = shard_bytes(self.geometry);
        self.encoder.apply(self.data[stripe].chunks(bytes), &mut self.parity[stripe], bytes);
    }

    /// The decoder for `lost` data shards.
    pub fn decoder(&self, lost: ShardSet) -> Decoder {
        let k = self.geometry.data();
        let sources: Vec<_> =
            (ShardSet::all(self.geometry.shards()) - lost).iter().take(k).collect();
        let mut matrix: Vec<u8> =
            sources.iter().flat_map(|shard| &self.generator[shard * k..][..k]).copied().collect();
        let mut inverse = vec![0; k * k];
        // SAFETY: both matrices have k rows of k.
        let status =
            unsafe { gf_invert_matrix(matrix.as_mut_ptr(), inverse.as_mut_ptr(), k as i32) };
        assert_eq!(status, 0, "singular matrix");
        let rows = lost.iter().flat_map(|shard| &inverse[shard * k..][..k]).copied().collect();
        Decoder { sources, lost, tables: Tables::new(k, rows) }
    }

    pub fn decode(&mut self, stripe: usize, decoder: &Decoder, verify: bool) {
        let bytes = shard_bytes(self.geometry);
        let shards: Vec<_> =
            self.data[stripe].chunks(bytes).chain(self.parity[stripe].chunks(bytes)).collect();
        let rebuilt = &mut self.rebuilt[stripe][..decoder.lost.len() * bytes];
        decoder.tables.apply(decoder.sources.iter().map(|&shard| shards[shard]), rebuilt, bytes);
        let expected = decoder.lost.iter().map(|shard| shards[shard]);
        assert!(!verify || expected.eq(rebuilt.chunks(bytes)), "wrong bytes");
    }
}

/// A matrix in the form that ISA-L's kernels take.
struct Tables(Vec<u8>);

const TABLE_BYTES_PER_FACTOR: usize = 32;

impl Tables {
    fn new(columns: usize, mut matrix: Vec<u8>) -> Self {
        let rows = matrix.len() / columns;
        let mut tables = vec![0; matrix.len() * TABLE_BYTES_PER_FACTOR];
        // SAFETY: the tables have the documented size.
        unsafe {
            ec_init_tables(columns as i32, rows as i32, matrix.as_mut_ptr(), tables.as_mut_ptr())
        };
        Tables(tables)
    }

    fn apply<'a>(&self, inputs: impl Iterator<Item = &'a [u8]>, outputs: &mut [u8], bytes: usize) {
        let mut inputs: Vec<_> = inputs.map(|input| input[..bytes].as_ptr().cast_mut()).collect();
        let mut outputs: Vec<_> = outputs.chunks_exact_mut(bytes).map(<[u8]>::as_mut_ptr).collect();
        assert_eq!(self.0.len(), inputs.len() * outputs.len() * TABLE_BYTES_PER_FACTOR);
        // SAFETY: every buffer has `bytes`, and ISA-L writes only to the outputs.
        unsafe {
            ec_encode_data(
                bytes as i32,
                inputs.len() as i32,
                outputs.len() as i32,
                self.0.as_ptr().cast_mut(),
                inputs.as_mut_ptr(),
                outputs.as_mut_ptr(),
            );
        }
    }
}
