//! TLS on a connection to a syslog receiver: RFC 5425.

use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};

use crate::sink::datagram::uninterrupted;
use crate::sink::server::CONNECT_TIME;

/// How long a receiver may take to turn a client away, beyond the time that the handshake took.
const REFUSAL_TIME: Duration = Duration::from_millis(500);

/// What it takes to begin a session.
pub struct Client {
    pub config: Arc<ClientConfig>,
    pub server_name: ServerName<'static>,
}

pub struct Session {
    tls: ClientConnection,
    /// The frames that are encrypted, but not yet all in the socket. Nothing may go before them.
    begun: Vec<u8>,
}

impl Session {
    /// Shakes hands, and waits to see whether the receiver objects.
    pub fn begin(client: &Client, stream: &mut TcpStream) -> io::Result<Self> {
        let mut tls =
            ClientConnection::new(client.config.clone(), client.server_name.clone()).map_err(io::Error::other)?;
        // The caller bounds what it writes at once.
        tls.set_buffer_limit(None);
        let mut session = Self { tls, begun: Vec::new() };
        let start = Instant::now();
        session.flush(stream)?;
        while session.tls.is_handshaking() {
            if !session.receive_before(start + CONNECT_TIME, stream)? {
                return Err(io::Error::other("the TLS handshake got no answer; see whether that port speaks TLS"));
            }
            session.flush(stream)?;
        }
        // In TLS 1.3 the client's handshake ends before the server has judged its certificate, and
        // rsyslog judges after the handshake in any version. Records sent before that would be lost.
        let deadline = Instant::now() + start.elapsed() + REFUSAL_TIME;
        while session.receive_before(deadline, stream)? {}
        Ok(session)
    }

    fn flush(&mut self, stream: &mut TcpStream) -> io::Result<()> {
        while self.tls.wants_write() {
            uninterrupted(|| self.tls.write_tls(stream))?;
        }
        Ok(())
    }

    /// Makes one read, and tells whether the receiver is still there.
    fn receive(&mut self, stream: &mut TcpStream) -> io::Result<bool> {
        let length = self.tls.read_tls(stream)?;
        let state = self.tls.process_new_packets().map_err(io::Error::other)?;
        // Syslog has no replies, so any text is dropped. The copy ends with an error when none is left.
        let _ = io::copy(&mut self.tls.reader(), &mut io::sink());
        Ok(length != 0 && !state.peer_has_closed())
    }

    /// Tells whether anything came before `deadline`. The end of a new connection is an error.
    fn receive_before(&mut self, deadline: Instant, stream: &mut TcpStream) -> io::Result<bool> {
        let outcome = uninterrupted(|| {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Err(ErrorKind::WouldBlock.into());
            }
            stream.set_read_timeout(Some(left))?;
            self.receive(stream)
        });
        match outcome {
            Ok(true) => Ok(true),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) if error.kind() != ErrorKind::ConnectionReset => Err(error),
            _ => Err(io::Error::other(
                "the receiver hung up on a new connection; see whether it speaks TLS, and accepts `cert_file`",
            )),
        }
    }

    /// Takes in what the receiver has sent, such as session tickets or its goodbye, without waiting.
    pub fn is_open(&mut self, stream: &mut TcpStream) -> io::Result<bool> {
        /// A receiver that never stops talking must not hold the sink.
        const MOST_READS: usize = 16;
        stream.set_nonblocking(true)?;
        let end = (0..MOST_READS).map(|_| self.receive(stream)).find(|outcome| !matches!(outcome, Ok(true)));
        stream.set_nonblocking(false)?;
        match end {
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => Ok(true),
            end => end.unwrap_or(Ok(true)),
        }
    }

    /// Tells how many of `frames`, which end at `ends`, are now in the socket.
    pub fn write(&mut self, stream: &mut TcpStream, frames: &[u8], ends: &[usize]) -> io::Result<usize> {
        if self.begun.is_empty() {
            self.tls.writer().write_all(frames)?;
            self.begun = frames.to_vec();
        }
        self.flush(stream)?;
        // After a stall, the caller may have come back with other frames than those that were begun.
        let sent = std::mem::take(&mut self.begun);
        let is_same = frames.starts_with(&sent) || sent.starts_with(frames);
        Ok(if is_same { ends.partition_point(|&end| end <= sent.len()) } else { 0 })
    }

    /// Says goodbye, as RFC 5425 requires of a sender.
    pub fn end(&mut self, stream: &mut TcpStream) -> io::Result<()> {
        // To close a socket with unread bytes would reset it, and discard what it has yet to send.
        if self.is_open(stream)? && self.begun.is_empty() {
            self.tls.send_close_notify();
            self.flush(stream)?;
        }
        Ok(())
    }
}
