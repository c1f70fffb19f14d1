//! Relays: queues that the daemon fills from another, so that a sink can go at its own pace.
//!
//! To the first queue a relay is a sink, its *inlet*, which takes each entry exactly once. The real
//! sink drains the relay as it would any queue.

mod file;
mod inlet;
mod paths;

pub use file::{OpenRelay, RelayFile};
pub use inlet::{Inlet, WhenFull};
pub use paths::{RelayPaths, is_spool, spools_in};
