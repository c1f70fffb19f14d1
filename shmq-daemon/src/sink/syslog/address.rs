//! Where a syslog receiver is.

use std::io::{self, ErrorKind};
use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{fmt, thread};

/// How long a name may take to resolve, and a server to answer.
pub const CONNECT_TIME: Duration = Duration::from_secs(5);

/// The network variants hold `HOST:PORT`.
#[derive(Clone, Debug)]
pub enum Address {
    Unix(PathBuf),
    Udp(String),
    Tcp(String),
    Tls(String),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let address = match text.split_once("://") {
            None => text.contains('/').then(|| Self::Unix(text.strip_prefix("unix:").unwrap_or(text).into())),
            Some((scheme, rest)) => match scheme.to_ascii_lowercase().as_str() {
                "unix" if !rest.is_empty() => Some(Self::Unix(rest.into())),
                "udp" => host_and_port(rest, "514").map(Self::Udp),
                "tcp" => host_and_port(rest, "514").map(Self::Tcp),
                "tls" => host_and_port(rest, "6514").map(Self::Tls),
                _ => None,
            },
        };
        let expected = "a socket's path such as /dev/log, udp://HOST:PORT, tcp://HOST:PORT or tls://HOST:PORT";
        address.ok_or_else(|| format!("{text:?} is not an address; expected {expected}"))
    }
}

fn host_and_port(text: &str, default_port: &str) -> Option<String> {
    let text = text.trim_end_matches('/');
    let (host, port) = text.rsplit_once(':').filter(|_| !text.ends_with(']')).unwrap_or((text, default_port));
    let is_host = match host.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']')?.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
    };
    port.parse::<u16>().ok().filter(|&port| is_host && port != 0).map(|port| format!("{host}:{port}"))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Udp(server) => write!(f, "udp://{server}"),
            Self::Tcp(server) => write!(f, "tcp://{server}"),
            Self::Tls(server) => write!(f, "tls://{server}"),
        }
    }
}

/// A `HOST:PORT`, looked up anew for each connection.
pub struct Server {
    name: String,
    /// A look-up cannot be cancelled, so it has a thread, and a slow one is taken up again.
    lookup: Option<Receiver<io::Result<Vec<SocketAddr>>>>,
    failures: usize,
}

impl Server {
    pub fn new(name: String) -> Self {
        Self { name, lookup: None, failures: 0 }
    }

    /// Has the next connection try another of its addresses.
    pub fn try_next_address(&mut self) {
        self.failures += 1;
    }

    pub fn address(&mut self) -> io::Result<SocketAddr> {
        if let Ok(address) = self.name.parse() {
            return Ok(address);
        }
        let lookup = self.lookup.take().map_or_else(|| self.start_lookup(), Ok)?;
        let Ok(found) = lookup.recv_timeout(CONNECT_TIME) else {
            self.lookup = Some(lookup);
            return Err(io::Error::new(ErrorKind::TimedOut, "the name server does not answer"));
        };
        let mut addresses = found?;
        addresses.sort_by_key(SocketAddr::is_ipv6);
        let chosen = addresses.get(self.failures % addresses.len().max(1)).copied();
        chosen.ok_or_else(|| io::Error::other("the host has no address"))
    }

    fn start_lookup(&self) -> io::Result<Receiver<io::Result<Vec<SocketAddr>>>> {
        let (sender, receiver) = mpsc::channel();
        let name = self.name.clone();
        let look_up = move || drop(sender.send(name.to_socket_addrs().map(Iterator::collect)));
        thread::Builder::new().name("shmq-lookup".into()).spawn(look_up).map(|_| receiver)
    }
}
