//! Finding a collector's addresses by its name.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use crate::sink::interrupt::{INTERRUPT_CHECK_EVERY, is_interrupted};

/// How long a name may take to resolve, and a server to answer.
pub const CONNECT_TIME: Duration = Duration::from_secs(5);
/// How long a name may take to resolve while there are earlier addresses to fall back on.
const REFRESH_TIME: Duration = Duration::from_secs(1);

type Lookup = Receiver<io::Result<Vec<SocketAddr>>>;

/// A `HOST:PORT`, and the addresses that it last had.
#[derive(Debug)]
pub struct Server {
    name: String,
    known: Vec<SocketAddr>,
    /// A look-up cannot be cancelled, so it has a thread, and a slow one is taken up again.
    lookup: Option<Lookup>,
    failures: usize,
}

impl Server {
    pub fn new(name: String) -> Self {
        Self { name, known: Vec::new(), lookup: None, failures: 0 }
    }

    /// Has the next call of [`address`](Self::address) give another of its addresses.
    pub fn try_next_address(&mut self) {
        self.failures += 1;
    }

    /// Looks the name up, and gives one of its addresses.
    pub fn address(&mut self) -> io::Result<SocketAddr> {
        self.refresh(CONNECT_TIME)?;
        self.known.sort_by_key(SocketAddr::is_ipv6);
        Ok(self.known[self.failures % self.known.len()])
    }

    /// What the last look-up that succeeded has found.
    pub fn known_addresses(&self) -> &[SocketAddr] {
        &self.known
    }

    /// Looks the name up, for `patience` at most. It fails only if that leaves no address known.
    pub fn refresh(&mut self, patience: Duration) -> io::Result<()> {
        // The rest of the caller's time is for connecting to the earlier addresses.
        let patience = if self.known.is_empty() { patience } else { REFRESH_TIME.min(patience / 2) };
        match self.look_up(patience) {
            Ok(found) if !found.is_empty() => self.known = found,
            _ if !self.known.is_empty() => {}
            Ok(_) => return Err(io::Error::other("the host has no address")),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn look_up(&mut self, patience: Duration) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = self.name.parse() {
            return Ok(vec![address]);
        }
        let lookup = self.lookup.take().map_or_else(|| self.start_lookup(), Ok)?;
        let start = Instant::now();
        while start.elapsed() < patience && !is_interrupted() {
            match lookup.recv_timeout(patience.min(INTERRUPT_CHECK_EVERY)) {
                Ok(found) => return found,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other("the look-up of the host broke off"));
                }
            }
        }
        self.lookup = Some(lookup);
        Err(io::Error::new(ErrorKind::TimedOut, "the name server does not answer"))
    }

    fn start_lookup(&self) -> io::Result<Lookup> {
        let (sender, receiver) = mpsc::channel();
        let name = self.name.clone();
        let look_up = move || drop(sender.send(name.to_socket_addrs().map(Iterator::collect)));
        match thread::Builder::new().name("shmq-lookup".into()).spawn(look_up) {
            Ok(_) => Ok(receiver),
            Err(error) => Err(io::Error::other(format!(
                "cannot start a thread to look the host up: {error}; raise the limit on threads, or give an IP address"
            ))),
        }
    }
}
