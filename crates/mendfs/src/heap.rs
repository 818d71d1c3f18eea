//! Keeping glibc's heap close to the size of what is in use.
#![expect(unsafe_code, reason = "these calls have no safe wrapper")]

use std::time::Duration;

const TRIM_INTERVAL: Duration = Duration::from_secs(5);

/// glibc gives threads heaps of their own. The caches are filled by one thread and emptied by
/// another, so each heap would grow to hold them. Call it before any thread is started.
pub fn share_one() {
    // SAFETY: it takes no pointers.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
}

/// By itself glibc gives back only the end of the heap. sled's aligned buffers leave holes in the
/// middle, each slightly too small for the next such buffer.
pub async fn trim_periodically() {
    loop {
        tokio::time::sleep(TRIM_INTERVAL).await;
        // SAFETY: it takes no pointers, and locks the heap.
        unsafe { libc::malloc_trim(0) };
    }
}
