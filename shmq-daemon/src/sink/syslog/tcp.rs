//! Syslog over TCP, each message behind its length: RFC 6587's octet counting.

use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, setsockopt, sockopt};

use super::address::{CONNECT_TIME, Server};
use super::encode::Encoder;
use crate::sink::event::Event;
use crate::sink::{Failure, Receipt, Selection, Sink, datagram};

/// How many bytes go out between two looks at whether the receiver is still there.
const WRITE_SIZE: usize = 64 << 10;

pub struct Tcp {
    server: Server,
    connection: Option<Connection>,
    encoder: Encoder,
}

struct Connection {
    stream: TcpStream,
    /// A frame that went out in part, and how many of its bytes. Nothing else may go before the rest.
    begun: Option<(Vec<u8>, usize)>,
}

impl Tcp {
    pub fn new(server: String, encoder: Encoder) -> Self {
        Self { server: Server::new(server), connection: None, encoder }
    }

    fn connection(&mut self) -> io::Result<Connection> {
        match self.connection.take() {
            Some(connection) if connection.is_open()? => return Ok(connection),
            _ => {}
        }
        let stream = TcpStream::connect_timeout(&self.server.address()?, CONNECT_TIME);
        let stream = stream.inspect_err(|_| self.server.move_on())?;
        stream.set_write_timeout(Some(datagram::STALL))?;
        stream.set_nodelay(true)?;
        setsockopt(&stream, sockopt::KeepAlive, &true)?;
        setsockopt(&stream, sockopt::TcpKeepIdle, &30)?;
        setsockopt(&stream, sockopt::TcpKeepInterval, &10)?;
        Ok(Connection { stream, begun: None })
    }

    /// The frames of one write, and where each ends.
    fn frames(&mut self, entries: Selection<'_>) -> (Vec<u8>, Vec<usize>) {
        let (mut frames, mut ends) = (Vec::new(), Vec::new());
        for entry in entries {
            let message = self.encoder.encode(&Event::of(entry));
            let _ = write!(frames, "{} ", message.len());
            frames.extend_from_slice(message);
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
    fn is_open(&self) -> io::Result<bool> {
        match recv(self.stream.as_raw_fd(), &mut [0; 512], MsgFlags::MSG_DONTWAIT) {
            Err(Errno::EAGAIN | Errno::EINTR) => Ok(true),
            read => Ok(read? != 0),
        }
    }

    /// Makes one write, and tells how many of the frames are now out in full.
    fn write(&mut self, frames: &[u8], ends: &[usize]) -> io::Result<usize> {
        if let Some((frame, written)) = &mut self.begun {
            *written += self.stream.write(&frame[*written..])?;
            // A best-effort sink has gone on to other entries.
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
    fn send(&mut self, entries: Selection<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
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
        outcome.map(|whole| receipt.accept(whole)).map_err(explain)
    }
}

fn explain(error: io::Error) -> Failure {
    match error.kind() {
        ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            Failure::new(format_args!("{error}; what the receiver had not read by then is lost"))
        }
        _ => datagram::explain(&error),
    }
}
