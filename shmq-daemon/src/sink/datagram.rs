//! A datagram for each entry, to a Unix socket.

use std::io::{self, ErrorKind};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::event::Event;
use super::{Failure, Receipt};
use crate::transform::Events;

/// How long a receiver may take nothing before that counts as a failure.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long one call goes on sending, so that a slow receiver does not delay a stop.
const SEND_TIME: Duration = Duration::from_millis(100);

/// Makes `path` absolute as from `folder`, and checks that a socket can have it.
pub fn resolve(path: &mut PathBuf, folder: &Path) -> Result<(), String> {
    *path = folder.join(&path);
    let address = SocketAddr::from_pathname(&path);
    address.map(drop).map_err(|_| format!("{path:?} cannot be a socket; expected a path of 107 bytes at most"))
}

/// A socket that stays unconnected: each datagram goes to whoever has the path by then, so a
/// receiver that has restarted is found at once.
pub fn socket() -> Result<UnixDatagram, String> {
    let socket =
        UnixDatagram::unbound().and_then(|socket| socket.set_write_timeout(Some(WRITE_TIMEOUT)).map(|()| socket));
    socket.map_err(|error| format!("cannot make a socket: {error}"))
}

/// Passes entries to `send` for `SEND_TIME` at most, and settles those that it takes.
pub fn send_each(
    entries: Events<'_>,
    receipt: &mut Receipt,
    mut send: impl FnMut(&Event<'_>) -> io::Result<()>,
) -> Result<(), Failure> {
    let start = Instant::now();
    for event in entries.map(Event::of) {
        match uninterrupted(|| send(&event)) {
            Ok(()) => receipt.accept(1),
            Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => {
                receipt.reject(1, "the datagram is larger than the system allows; lower `max_size`");
            }
            Err(error) => return Err(explain(&error)),
        }
        if start.elapsed() > SEND_TIME {
            break;
        }
    }
    Ok(())
}

/// A call that has a timeout is not restarted after a signal.
pub fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

/// A socket's error, with what to look at.
pub fn explain(error: &io::Error) -> Failure {
    Failure::new(match error.kind() {
        ErrorKind::WouldBlock => "the receiver has stopped reading; see whether it is stuck".into(),
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
            format!("{error}; start the receiver, or fix its address")
        }
        _ if error.raw_os_error() == Some(libc::EPROTOTYPE) => "it is a stream socket; name a datagram socket".into(),
        _ => error.to_string(),
    })
}
