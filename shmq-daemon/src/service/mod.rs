//! The daemon's life: starting, watching the queues' files, reloading and stopping.
//!
//! The main thread decides all of that and never calls a sink, so no sink can make it deaf.

mod fleet;
mod life;
mod notify;
mod post;
mod station;
mod stranded;

pub use life::{Job, run};
