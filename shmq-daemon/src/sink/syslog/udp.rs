//! Syslog over UDP: RFC 5426.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, poll};

use super::encode::Encoder;
use crate::sink::datagram::{self, uninterrupted};
use crate::sink::server::Server;
use crate::sink::{Failure, Receipt, Sink};
use crate::transform::Events;

/// How many milliseconds a refusal may take to come back.
const REFUSAL_TIME: u16 = 200;

/// A socket on any free port, connected to `address`.
pub fn connect_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(address)?;
    Ok(socket)
}

pub struct Udp {
    server: Server,
    socket: Option<UdpSocket>,
    encoder: Encoder,
}

impl Udp {
    pub fn new(server: String, encoder: Encoder) -> Self {
        Self { server: Server::new(server), socket: None, encoder }
    }

    fn connect(&mut self) -> io::Result<UdpSocket> {
        let socket = connect_udp(self.server.address()?)?;
        socket.set_write_timeout(Some(datagram::WRITE_TIMEOUT))?;
        Ok(socket)
    }

    /// A host with no receiver answers with a refusal. The first datagram of a socket waits for
    /// one, so that retries do not pour the backlog into a closed port.
    fn send_one(&mut self, message: &[u8]) -> io::Result<()> {
        let is_first = self.socket.is_none();
        let socket = self.socket.take().map_or_else(|| self.connect(), Ok)?;
        socket.send(message)?;
        if is_first {
            uninterrupted(|| Ok(poll(&mut [PollFd::new(socket.as_fd(), PollFlags::empty())], REFUSAL_TIME)?))?;
        }
        if let Some(error) = socket.take_error()? {
            return Err(error);
        }
        self.socket = Some(socket);
        Ok(())
    }
}

impl Sink for Udp {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        let mut message = Vec::new();
        datagram::send_each(entries, receipt, |event| {
            self.encoder.encode(event).clone_into(&mut message);
            let outcome = self.send_one(&message);
            if outcome.is_err() {
                self.server.try_next_address();
            }
            outcome
        })
    }
}
