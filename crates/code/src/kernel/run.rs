//! Runs a program a tile at a time: all its steps on the same short range of every symbol.
//!
//! So each byte comes from memory once, however many steps read it.

use std::ptr;

use super::{Job, Kernel};
use crate::plan::lengths;
use crate::program::{MAX_OUTPUTS, MAX_TERMS, Program, Slot};

/// Tiles are whole pages, and long ones, because prefetching starts afresh in each.
const PAGE_BYTES: usize = 4 << 10;
const MAX_TILE_PAGES: usize = 16;
/// What one tile of all inputs may take, so that it stays in the last-level cache.
const CACHE_PAGES: usize = (8 << 20) / PAGE_BYTES;
/// What one tile of all scratch slots may take, so that it stays in the core's own cache.
const SCRATCH_PAGES: usize = 64;
/// Scratch on the stack. Every encoder fits, since encoding must not allocate.
const STACK_PAGES: usize = 16;
const STACK_SLOTS: usize = 8;
/// Outputs of this size would not stay in the core's cache, so they are written past it.
const STREAM_BYTES: usize = 2 << 20;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Page(#[expect(dead_code, reason = "reached through pointers")] [u8; PAGE_BYTES]);

impl Kernel {
    /// Runs `program` on buffers of one length, each holding `symbols_per_buffer` slots in a row.
    pub(crate) fn run(
        self,
        program: &Program,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        symbols_per_buffer: usize,
    ) {
        let symbol_bytes = lengths(inputs, outputs).min().unwrap_or(0) / symbols_per_buffer;
        let slots = program.scratch_slots;
        let scratch_pages = if slots <= STACK_SLOTS { STACK_PAGES } else { SCRATCH_PAGES };
        let tile_pages = (CACHE_PAGES / (inputs.len() * symbols_per_buffer).max(1))
            .min(scratch_pages / slots.max(1))
            .min(symbol_bytes.div_ceil(PAGE_BYTES))
            .clamp(1, MAX_TILE_PAGES);
        let mut run = Run { inputs, outputs, symbols_per_buffer, symbol_bytes, tile_pages };
        let blank = Page([0; PAGE_BYTES]);
        match slots {
            0 => run.all_tiles(self, program, &mut []),
            1..=STACK_SLOTS => run.all_tiles(self, program, &mut [blank; STACK_PAGES]),
            _ => run.all_tiles(self, program, &mut vec![blank; slots * tile_pages]),
        }
    }
}

struct Run<'a, 'b> {
    inputs: &'a [&'a [u8]],
    outputs: &'a mut [&'b mut [u8]],
    symbols_per_buffer: usize,
    /// No buffer is shorter than `symbols_per_buffer` times this.
    symbol_bytes: usize,
    tile_pages: usize,
}

impl Run<'_, '_> {
    fn all_tiles(&mut self, kernel: Kernel, program: &Program, scratch: &mut [Page]) {
        let scratch = scratch[..program.scratch_slots * self.tile_pages].as_mut_ptr();
        let tile_bytes = self.tile_pages * PAGE_BYTES;
        let stream =
            self.outputs.len() * self.symbols_per_buffer * self.symbol_bytes >= STREAM_BYTES;
        let mut sources = [ptr::null(); MAX_TERMS];
        let mut targets = [ptr::null_mut(); MAX_OUTPUTS];
        for offset in (0..self.symbol_bytes).step_by(tile_bytes) {
            let bytes = tile_bytes.min(self.symbol_bytes - offset);
            for step in &program.steps {
                for (source, term) in sources.iter_mut().zip(&step.terms) {
                    *source = self.address(term.source, offset, scratch);
                }
                for (target, &slot) in targets.iter_mut().zip(&step.targets) {
                    *target = self.address(slot, offset, scratch);
                }
                let streamed = step.never_read.map(|never_read| stream && never_read);
                let job = Job { step, sources: &sources, targets, streamed, bytes };
                // SAFETY: only available kernels are handed out. Each address has `bytes` within
                // its slot, slots are disjoint, and no step writes an input or a slot it reads.
                unsafe { (kernel.sweep)(&job) };
            }
        }
        #[cfg(target_arch = "x86_64")]
        if stream {
            // SAFETY: every x86-64 processor has SSE. Streamed stores are unordered until this.
            unsafe { std::arch::x86_64::_mm_sfence() };
        }
    }

    /// Where the tile that starts at `offset` lies in `slot`.
    fn address(&mut self, slot: Slot, offset: usize, scratch: *mut Page) -> *mut u8 {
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
            Slot::Scratch(index) => {
                scratch.wrapping_add(usize::from(index) * self.tile_pages).cast()
            }
        }
    }
}
