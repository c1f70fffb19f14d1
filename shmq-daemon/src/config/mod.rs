//! The configuration: which queues to serve, on which threads, into which sinks.

mod document;
mod input;
mod plan;
mod sink;

pub use input::InputAddress;
pub use plan::{Config, MAX_SINKS, QueueConfig, Worker, WorkerConfig};
pub use sink::{DumpConfig, SinkConfig};
