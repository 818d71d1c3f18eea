//! Runs a program a tile at a time: all its steps on the same few KiB of every symbol.
//!
//! So each byte comes from memory once, however many steps read it.

use std::ptr;

use super::{Job, Kernel};
use crate::program::{MAX_OUTPUTS, MAX_TERMS, Program, Slot, Term};

const TILE_BYTES: usize = 4096;

/// Enough for every encoder, which must not allocate.
const STACK_TILES: usize = 12;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Tile(#[expect(dead_code, reason = "reached through pointers")] [u8; TILE_BYTES]);

impl Kernel {
    /// Each buffer holds `symbols_per_buffer` consecutive slots of `symbol_bytes` each.
    pub(crate) fn run(
        self,
        program: &Program,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        symbols_per_buffer: usize,
        symbol_bytes: usize,
    ) {
        let mut buffers = Buffers { inputs, outputs, symbols_per_buffer, symbol_bytes };
        let blank = Tile([0; TILE_BYTES]);
        match program.scratch_slots {
            0 => self.run_tiles(program, &mut buffers, &mut []),
            1..=STACK_TILES => self.run_tiles(program, &mut buffers, &mut [blank; STACK_TILES]),
            slots => self.run_tiles(program, &mut buffers, &mut vec![blank; slots]),
        }
    }

    fn run_tiles(self, program: &Program, buffers: &mut Buffers, scratch: &mut [Tile]) {
        let mut terms = [Term { source: ptr::null(), factors: [0; MAX_OUTPUTS] }; MAX_TERMS];
        let mut targets = [ptr::null_mut(); MAX_OUTPUTS];
        let scratch = scratch[..program.scratch_slots].as_mut_ptr();
        for offset in (0..buffers.symbol_bytes).step_by(TILE_BYTES) {
            let bytes = TILE_BYTES.min(buffers.symbol_bytes - offset);
            for step in &program.steps {
                for (term, planned) in terms.iter_mut().zip(&step.terms) {
                    let source = buffers.address(planned.source, offset, scratch).cast_const();
                    *term = Term { source, factors: planned.factors };
                }
                for (target, &slot) in targets.iter_mut().zip(&step.targets) {
                    *target = buffers.address(slot, offset, scratch);
                }
                let job = Job {
                    terms: &terms[..step.terms.len()],
                    ends: step.ends,
                    targets: &targets[..step.targets.len()],
                    bytes,
                };
                // SAFETY: only available kernels are handed out.
                unsafe { (self.sweep)(&job) };
            }
        }
    }
}

struct Buffers<'a, 'b> {
    inputs: &'a [&'a [u8]],
    outputs: &'a mut [&'b mut [u8]],
    symbols_per_buffer: usize,
    symbol_bytes: usize,
}

impl Buffers<'_, '_> {
    fn address(&mut self, slot: Slot, offset: usize, scratch: *mut Tile) -> *mut u8 {
        let locate = |index: u16| {
            let index = usize::from(index);
            let start = index % self.symbols_per_buffer * self.symbol_bytes;
            (index / self.symbols_per_buffer, start + offset)
        };
        match slot {
            Slot::Input(index) => {
                let (buffer, start) = locate(index);
                self.inputs[buffer].as_ptr().wrapping_add(start).cast_mut()
            }
            Slot::Output(index) => {
                let (buffer, start) = locate(index);
                self.outputs[buffer].as_mut_ptr().wrapping_add(start)
            }
            Slot::Scratch(index) => scratch.wrapping_add(index.into()).cast(),
        }
    }
}
