//! A cross-process shared-memory queue that no crash can jam.
//!
//! Any number of processes append records to a [`Queue`], wait-free. One [`Consumer`] drains them
//! in batches, in the order of appending. Any of them may be paused or killed at any instruction.
//!
//! ```
//! use shmq_core::{Limit, Options, Queue};
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("app");
//! let queue = Queue::open_or_create(&path, &Options::new())?;
//! queue.producer("web")?.append(b"hello")?;
//!
//! let mut consumer = queue.consumer()?;
//! let batch = consumer.take(Limit::default())?;
//! for record in batch.records() {
//!     assert_eq!((record.origin().tag(), record.message()), (&b"web"[..], &b"hello"[..]));
//! }
//! batch.ack();
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An [`Inspector`] looks into a queue without changing it. [`list`] and [`dispatch`] offer the
//! lists and the daemon queues that the queue and its daemon run on.

#[cfg(not(target_os = "linux"))]
compile_error!("shmq runs on Linux only");

// Each floor imports from those above it only.
mod error;
mod sys;

mod layout;
pub mod list;

mod file;

mod ownership;

mod consumer;
mod deferred;
mod inspect;
mod producer;
mod reader;

mod queue;

pub mod dispatch;
mod history;
#[doc(hidden)]
pub mod internal;
#[cfg(any(feature = "log", feature = "tracing"))]
pub mod logging;
#[cfg(feature = "macros")]
mod macros;

pub use consumer::{Batch, Consumer, Waker};
pub use error::{AppendError, Error, ErrorKind};
pub use file::name::{locate, search_folders};
pub use file::options::Options;
pub use inspect::{Inspector, Peek, ProducerStatus, Status};
pub use layout::frame::Level;
pub use layout::geometry::Order;
pub use layout::origin::Origin;
pub use layout::value::{FieldType, Value};
pub use producer::{Draft, Log, Producer, Reservation, SharedProducer, WhenFull, catch_panics};
#[cfg(feature = "macros")]
pub use producer::{default_producer, set_default_producer};
pub use queue::Queue;
pub use reader::contents::Entries;
pub use reader::entry::{Cause, Entry, Loss, Record};
pub use reader::limit::Limit;
pub use reader::times::Mark;
pub use sys::sigbus::survive_truncation;

#[cfg(all(test, shmq_loom))]
mod models;
