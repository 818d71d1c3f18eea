//! All that a volume takes from its surroundings: chance, the date and other threads.
//!
//! The simulation scripts them for its thread, so that a seed replays exactly.

use std::cell::RefCell;
use std::time::{Duration, SystemTime};

use tokio::task::JoinError;

/// Where the scripted date starts, in Unix seconds.
const SCRIPTED_START: u64 = 1_800_000_000;

struct Script {
    rng: fastrand::Rng,
    looks_at_the_clock: u64,
}

thread_local! {
    static SCRIPT: RefCell<Option<Script>> = const { RefCell::new(None) };
}

/// For tests only: from now on, all of this follows from `seed` on the calling thread.
pub fn script(seed: u64) {
    fastrand::seed(seed);
    SCRIPT.set(Some(Script { rng: fastrand::Rng::with_seed(seed), looks_at_the_clock: 0 }));
}

/// From the kernel each time, so that copies of a running process draw different numbers.
pub fn random() -> u64 {
    SCRIPT.with_borrow_mut(|script| match script {
        Some(script) => script.rng.u64(..),
        None => {
            // Each half of a UUID has a few fixed bits, in different places.
            let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
            high ^ low
        }
    })
}

pub fn random_id() -> [u8; 16] {
    (u128::from(random()) << 64 | u128::from(random())).to_be_bytes()
}

pub fn now() -> SystemTime {
    SCRIPT.with_borrow_mut(|script| match script {
        Some(script) => {
            script.looks_at_the_clock += 1;
            let passed = Duration::from_micros(script.looks_at_the_clock);
            SystemTime::UNIX_EPOCH + Duration::from_secs(SCRIPTED_START) + passed
        }
        None => SystemTime::now(),
    })
}

pub fn unix_seconds() -> u64 {
    now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// Runs work that blocks, off the runtime's threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, JoinError> {
    if SCRIPT.with_borrow(Option::is_some) {
        return Ok(work());
    }
    tokio::task::spawn_blocking(work).await
}
