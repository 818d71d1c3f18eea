//! The code through its public interface.

#![allow(clippy::unwrap_used)]

mod memory;
mod refusals;
mod round_trips;
mod salvage;
mod stripe;
mod vectors;
