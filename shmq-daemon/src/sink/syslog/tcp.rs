//! Syslog over TCP, with or without TLS.

use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, setsockopt, sockopt};

use super::encode::Encoder;
use super::session::{Client, Session};
use crate::sink::event::Event;
use crate::sink::server::{CONNECT_TIME, Server};
use crate::sink::{Failure, Receipt, Sink, datagram, tls};
use crate::transform::Events;

/// How many bytes go out between two looks at whether the receiver is still there.
const WRITE_SIZE: usize = 64 << 10;

/// How the receiver tells where a message ends: the two ways of RFC 6587.
#[derive(Clone, Copy, Debug)]
pub enum Framing {
    /// Its length and a space go before it.
    Octets,
    /// A line feed follows it. The encoder leaves none within a message.
    Newline,
}

pub struct Tcp {
    server: Server,
    tls: Option<Client>,
    framing: Framing,
    connection: Option<Connection>,
    encoder: Encoder,
}

struct Connection {
    stream: TcpStream,
    /// With TLS, every read and write goes through this.
    session: Option<Session>,
    /// A frame that went out in part, and how many of its bytes. Nothing else may go before the rest.
    begun: Option<(Vec<u8>, usize)>,
}

impl Tcp {
    pub fn new(server: String, tls: Option<Client>, framing: Framing, encoder: Encoder) -> Self {
        Self { server: Server::new(server), tls, framing, connection: None, encoder }
    }

    fn connection(&mut self) -> io::Result<Connection> {
        if let Some(mut connection) = self.connection.take()
            && connection.is_open()?
        {
            return Ok(connection);
        }
        let address = self.server.address()?;
        let outcome = self.connect(address);
        if outcome.is_err() {
            self.server.try_next_address();
        }
        outcome
    }

    fn connect(&self, address: SocketAddr) -> io::Result<Connection> {
        let mut stream = TcpStream::connect_timeout(&address, CONNECT_TIME)?;
        stream.set_write_timeout(Some(datagram::WRITE_TIMEOUT))?;
        stream.set_nodelay(true)?;
        setsockopt(&stream, sockopt::KeepAlive, &true)?;
        setsockopt(&stream, sockopt::TcpKeepIdle, &30)?;
        setsockopt(&stream, sockopt::TcpKeepInterval, &10)?;
        let session = self.tls.as_ref().map(|client| Session::begin(client, &mut stream)).transpose()?;
        Ok(Connection { stream, session, begun: None })
    }

    /// The frames of one write, and where each ends.
    fn frames(&mut self, entries: Events<'_>) -> (Vec<u8>, Vec<usize>) {
        let mut frames = Vec::new();
        let mut ends = Vec::new();
        for entry in entries {
            let message = self.encoder.encode(&Event::of(entry));
            match self.framing {
                Framing::Octets => {
                    let _ = write!(frames, "{} ", message.len());
                    frames.extend_from_slice(message);
                }
                Framing::Newline => {
                    frames.extend_from_slice(message);
                    frames.push(b'\n');
                }
            }
            ends.push(frames.len());
            if frames.len() >= WRITE_SIZE {
                break;
            }
        }
        (frames, ends)
    }
}

impl Connection {
    /// The first write after the receiver has closed would succeed, and be lost.
    fn is_open(&mut self) -> io::Result<bool> {
        if let Some(session) = &mut self.session {
            return session.is_open(&mut self.stream);
        }
        match recv(self.stream.as_raw_fd(), &mut [0; 512], MsgFlags::MSG_DONTWAIT) {
            Err(Errno::EAGAIN | Errno::EINTR) => Ok(true),
            read => Ok(read? != 0),
        }
    }

    /// Makes one write, and tells how many of the frames are now out in full.
    fn write(&mut self, frames: &[u8], ends: &[usize]) -> io::Result<usize> {
        if let Some(session) = &mut self.session {
            return session.write(&mut self.stream, frames, ends);
        }
        if let Some((frame, written)) = &mut self.begun {
            *written += self.stream.write(&frame[*written..])?;
            // The finished frame counts only if it is still the first: a best-effort sink may have gone on.
            let finished = self.begun.take_if(|(frame, written)| *written == frame.len());
            return Ok(usize::from(finished.is_some_and(|(frame, _)| frames.starts_with(&frame))));
        }
        let written = self.stream.write(frames)?;
        let whole = ends.partition_point(|&end| end <= written);
        let start = ends[..whole].last().copied().unwrap_or(0);
        self.begun = (written > start).then(|| (frames[start..ends[whole]].to_vec(), written - start));
        Ok(whole)
    }
}

impl Sink for Tcp {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        let (frames, ends) = self.frames(entries);
        let mut connection = self.connection().map_err(explain)?;
        let outcome = loop {
            match datagram::uninterrupted(|| connection.write(&frames, &ends)) {
                Ok(0) => {}
                outcome => break outcome,
            }
        };
        let is_sound = outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::WouldBlock);
        self.connection = is_sound.then_some(connection);
        receipt.accept(outcome.map_err(explain)?);
        Ok(())
    }

    fn close(&mut self) {
        if let Some(Connection { mut stream, session: Some(mut session), .. }) = self.connection.take() {
            // Every settled record is in the socket already, so a failed goodbye changes nothing.
            let _ = session.end(&mut stream);
        }
    }
}

fn explain(error: io::Error) -> Failure {
    match error.kind() {
        ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            Failure::new(format_args!("{error}; what the receiver had not read by then is lost"))
        }
        _ => tls::explain(&error).unwrap_or_else(|| datagram::explain(&error)),
    }
}
