//! Daemon queues, after XNU's `mpsc_daemon_queue`: a list with a callback for each item, served by
//! a thread, a pool or another daemon queue.
//!
//! ```
//! use shmq_core::dispatch::{DaemonQueue, Target, ThreadOptions};
//!
//! let pool = Target::pool(&ThreadOptions::named("pool"), 2)?;
//! let (sender, squares) = std::sync::mpsc::channel();
//! let queue = DaemonQueue::new(&pool, move |n: u32| sender.send(n * n).unwrap());
//! queue.enqueue(7).unwrap();
//! assert_eq!(squares.recv()?, 49);
//! assert_eq!(queue.cancel_and_wait()?, []);
//! assert_eq!(queue.enqueue(8).unwrap_err().0, 8);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Served`] plugs a shared-memory queue's consumer into any of these, and [`Pollable`] into
//! epoll or an async runtime. Threads do not survive a fork, so none of this works in the child.

mod mailbox;
mod pollable;
mod pool;
mod queue;
mod queue_core;
pub(crate) mod readiness;
mod release;
mod served;
mod spin;
mod target;
mod thread;
mod timer;
mod turn;
mod unwind;
mod watcher;

pub use pollable::Pollable;
pub use queue::{Cancelled, DaemonQueue};
pub use release::release_worker;
pub(crate) use served::Place;
pub use served::{Flow, Served};
pub use target::Target;
pub use thread::ThreadOptions;
