//! What the volume reports, put into words. Lines are made safe where they are shown.

mod advice;
mod overview;
mod results;
mod table;
pub mod words;

pub use advice::{Invocation, quote};
pub use overview::Overview;
pub use results::{creation, fsck, gc, inspection, removal, scrub};
pub use table::Table;
