//! Rust's logging into a queue: a `Layer` with the feature `tracing`, and a `Logger` with `log`.
//!
//! An event becomes a record with its level (trace counts as debug), its message, its fields, and
//! a field `target`. A full queue counts the event as dropped, and nothing waits but the
//! [move](crate::SharedProducer::following) to a queue that has replaced this one. An event of up to
//! about 2 KiB allocates nothing. One beyond the queue's record limit is cut, and a field
//! `truncated_from` gives its size. One below the [queue's level](crate::Queue::set_min_level) is not formatted.

mod event;
#[cfg(feature = "tracing")]
mod layer;
#[cfg(feature = "log")]
mod logger;

#[cfg(feature = "tracing")]
pub use layer::Layer;
#[cfg(feature = "log")]
pub use logger::Logger;
