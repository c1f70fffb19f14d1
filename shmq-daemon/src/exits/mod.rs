//! Reporting how a queue's producers end.
//!
//! Lanes name their processes, and say which have left in order. A `Watch` follows each process with a pidfd, or
//! else by its lease. It notes an end in the lane first and then appends the record, so that whatever one daemon
//! leaves undone, the next finds. The main thread's tick is enough for that. The `Waiter`'s thread and the
//! queue's own task only make it prompt.

#[allow(unsafe_code)]
mod pidfd;
mod process;
mod reporter;
mod waiter;
mod watch;

pub use waiter::Waiter;
pub use watch::{Depth, Watch};
