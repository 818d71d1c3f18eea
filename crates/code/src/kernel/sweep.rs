//! The one loop that every kernel shares, generic over its vector.

use crate::field::{self, PRODUCTS};
use crate::program::{MAX_OUTPUTS, Term};

/// A step with its addresses filled in.
///
/// To be swept, every source must be readable and every target writable for `bytes`, and no
/// target may overlap a source or another target.
pub(super) struct Job<'a> {
    pub(super) terms: &'a [Term<*const u8>],
    pub(super) ends: [usize; MAX_OUTPUTS + 1],
    pub(super) targets: &'a [*mut u8],
    pub(super) bytes: usize,
}

/// A register of field elements. Every method needs the processor features of its kernel.
pub(super) trait Vector: Copy {
    const BYTES: usize = size_of::<Self>();

    unsafe fn add(self, other: Self) -> Self;
    unsafe fn mul(self, factor: u8) -> Self;
}

/// For each factor, its products with the 16 low nibbles and with the 16 high nibbles.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (factor, nibble) = (i / 16, i % 16);
        table[factor][0][nibble] = PRODUCTS[factor][nibble];
        table[factor][1][nibble] = PRODUCTS[factor][nibble << 4];
        i += 1;
    }
    table
};

impl Vector for u8 {
    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        self ^ other
    }

    #[inline(always)]
    unsafe fn mul(self, factor: u8) -> Self {
        field::mul(factor, self)
    }
}

pub(super) unsafe fn portable(job: &Job) {
    // SAFETY: the caller vouches for the job, and bytes need no processor feature.
    unsafe { sweep::<u8, 4>(job) }
}

/// Runs a valid job, `WIDTH` vectors at a time. It is inlined into a function that enables the
/// features of `V`.
#[inline(always)]
pub(super) unsafe fn sweep<V: Vector, const WIDTH: usize>(job: &Job) {
    // SAFETY: the caller's promises are passed on.
    unsafe {
        match job.targets.len() {
            _ if job.bytes < V::BYTES => portable(job),
            1 => sweep_sums::<V, WIDTH, 1>(job),
            2 => sweep_sums::<V, WIDTH, 2>(job),
            3 => sweep_sums::<V, WIDTH, 3>(job),
            _ => sweep_sums::<V, WIDTH, MAX_OUTPUTS>(job),
        }
    }
}

#[inline(always)]
unsafe fn sweep_sums<V: Vector, const WIDTH: usize, const SUMS: usize>(job: &Job) {
    let mut offset = 0;
    while offset + WIDTH * V::BYTES <= job.bytes {
        // SAFETY: the column ends within `job.bytes`.
        unsafe { column::<V, WIDTH, SUMS>(job, offset) };
        offset += WIDTH * V::BYTES;
    }
    while offset < job.bytes {
        // SAFETY: the job is at least a vector long. The last vector steps back to fit, and only
        // writes some bytes a second time, since no target is a source.
        unsafe { column::<V, 1, SUMS>(job, offset.min(job.bytes - V::BYTES)) };
        offset += V::BYTES;
    }
}

/// Computes `WIDTH` vectors of every sum in registers, loading each term once.
#[inline(always)]
#[expect(clippy::needless_range_loop, reason = "constant bounds unroll into registers")]
unsafe fn column<V: Vector, const WIDTH: usize, const SUMS: usize>(job: &Job, offset: usize) {
    // SAFETY: the caller keeps the column inside the job. Any bytes are a valid vector.
    unsafe {
        let mut sums: [[V; WIDTH]; SUMS] = std::mem::zeroed();
        for term in &job.terms[..job.ends[0]] {
            let vectors = term.source.add(offset).cast::<[V; WIDTH]>().read_unaligned();
            for i in 0..SUMS {
                for w in 0..WIDTH {
                    sums[i][w] = sums[i][w].add(vectors[w].mul(term.factors[i]));
                }
            }
        }
        for i in 0..SUMS {
            for term in &job.terms[job.ends[i]..job.ends[i + 1]] {
                let vectors = term.source.add(offset).cast::<[V; WIDTH]>().read_unaligned();
                for w in 0..WIDTH {
                    sums[i][w] = sums[i][w].add(vectors[w].mul(term.factors[i]));
                }
            }
            job.targets[i].add(offset).cast::<[V; WIDTH]>().write_unaligned(sums[i]);
        }
    }
}
