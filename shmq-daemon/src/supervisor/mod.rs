//! Keeping what runs equal to what is configured.
//!
//! `decide` says what is to be done, `pipeline` does it to one queue's tasks, and `daemon` goes between the two.
//! All of that is the main thread's, which never calls a sink, so no sink can make it deaf.

mod command;
mod daemon;
mod decide;
mod main_loop;
mod metrics_server;
mod notify;
mod pipeline;
mod probes;
mod setup;

pub use command::CommandJob;
pub use main_loop::{Job, run};
