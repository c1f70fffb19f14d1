//! A sink's buffer: relays that the daemon fills from a queue, so that the sink can go at its own pace.
//!
//! To the queue a buffer is a sink, its *inlet*, which takes each entry exactly once. The real sink
//! drains a relay as it would any queue. A relay on the disk is a *spool*.
//!
//! A buffer is a chain of relays, and mostly of one: the first is drained and the last is filled.

mod chain;
mod closing;
mod file;
mod hand_over;
mod inlet;
mod opening;
mod orphans;
mod paths;
mod renewal;
mod rescue;
mod sync;

pub use chain::{Buffer, Site};
pub use closing::Closed;
pub use orphans::Orphans;
pub use paths::{RelayPaths, is_spool};
pub use sync::Syncer;
