//! Inputs: what the daemon appends to a queue itself, as one more producer.

mod syslog;

pub use syslog::{Bound, Listener, Socket, Sockets, check};
