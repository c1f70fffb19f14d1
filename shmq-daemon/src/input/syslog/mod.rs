//! Syslog inputs: sockets whose datagrams the daemon appends to a queue, as one more producer.
//!
//! Each has a thread, which waits for nothing but its socket. So no sink can hold up a sender.

mod access;
#[expect(unsafe_code, reason = "it receives many datagrams in one call, with their senders")]
mod datagrams;
mod intake;
mod lanes;
mod listener;
mod parsing;
mod record;
mod routes;
mod socket;
mod sockets;

pub use listener::Listener;
pub use routes::check;
pub use socket::Socket;
pub use sockets::{Bound, Sockets};
