//! Inputs: what the daemon appends to a queue itself, as one more producer.

mod file;
mod syslog;

pub use file::{FileInput, FileSetup, catch_up, check as check_files};
pub use syslog::{Bound, Listener, Socket, Sockets};

/// Finds the faults of a configuration's inputs. It opens none of them.
pub fn check(config: &crate::config::Config) -> Result<(), String> {
    syslog::check(config).and_then(|()| check_files(config))
}
