//! The daemon's life: starting, watching the queues' files, reloading and stopping.
//!
//! The main thread decides all of that and never calls a sink, so no sink can make it deaf.

mod command;
mod histories;
mod main_loop;
mod metrics_server;
mod notify;
mod prepared_queue;
mod reconcile;
mod relays;
mod served_queue;
mod stranded;

pub use command::CommandJob;
pub use main_loop::{Job, run};
