//! How a verb reaches the volume. Whichever process has the volume open is its [`Host`], be it a
//! mount or the verb's own process, and every [`Request`] is carried out by [`Host::execute`].
//! Other processes send theirs through the control socket.

mod client;
mod host;
mod pool;
mod protocol;
mod reshape;
mod route;
mod server;
mod socket;

pub use client::Connection;
pub use host::Host;
pub use protocol::{Added, NewBackend, Replaced, Request, SnapshotRequest, Stage, StatusReply};
pub use reshape::{Reshaped, Wish};
pub use route::{Reached, ask, reach};
pub use server::Server;
pub use socket::{Address, Listener};
