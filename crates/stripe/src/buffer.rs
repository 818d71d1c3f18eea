//! Page-aligned buffers, recycled: faulting in fresh pages costs more than encoding them.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use parking_lot::Mutex;

/// The alignment that direct I/O needs of addresses, offsets and lengths.
pub(crate) const PAGE_BYTES: usize = 4096;
/// The allocator recycles smaller ones well enough.
const SMALLEST_KEPT_BYTES: usize = 128 << 10;
const MOST_KEPT_BYTES: usize = 64 << 20;

static SPARE: Mutex<VecDeque<Vec<u8>>> = Mutex::new(VecDeque::new());

/// Starts out holding whatever its last user left: write every byte that you hand on.
pub(crate) struct Buffer {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    pub(crate) fn new(len: usize) -> Self {
        let memory = if len < SMALLEST_KEPT_BYTES {
            vec![0; len + PAGE_BYTES]
        } else {
            let size = len.next_power_of_two() + PAGE_BYTES;
            let mut spare = SPARE.lock();
            let found = spare.iter().rposition(|memory| memory.len() == size);
            found.and_then(|at| spare.remove(at)).unwrap_or_else(|| vec![0; size])
        };
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        Self { memory, start, len }
    }

    pub(crate) fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.len >= SMALLEST_KEPT_BYTES {
            let mut spare = SPARE.lock();
            spare.push_back(std::mem::take(&mut self.memory));
            while spare.iter().map(Vec::len).sum::<usize>() > MOST_KEPT_BYTES {
                spare.pop_front();
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
