//! Volumes on real S3 servers, one process for each backend.
#![allow(clippy::unwrap_used)]

mod diagnosis;
mod life;
mod mixed;
mod reads;
mod wire;
