//! The configuration: which queues to serve, on which threads, into which sinks.

mod document;
mod expand;
mod fault;
mod include;
mod input;
mod queue;
mod root;
mod sink;
mod sources;
mod text_file;
mod transforms;
mod tree;
mod wildcards;
mod worker;

pub use input::{FileInputConfig, InputAddress, Inputs, SocketAccess, SyslogInput};
pub use queue::{DEFAULT_MAX_DELAY, MAX_SINKS, QueueConfig, state_prefix};
pub use root::{Config, DEFAULT_STOP_TIMEOUT};
pub use sink::{DumpConfig, SinkConfig};
pub use worker::{Worker, WorkerConfig};
