//! TCP under ureq. Its own looks the host up for every request, and its waits cannot be interrupted.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrStorage};
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport};
use ureq::{Error, Timeout};

use crate::mutex::lock;
use crate::sink::Server;
use crate::sink::interrupt::{INTERRUPT_CHECK_EVERY, is_interrupted};

/// New connections use the same addresses for this long, unless none of them answers.
const LOOK_UP_EVERY: Duration = Duration::from_secs(30);

/// ureq asks its resolver even when it has a connection, so the look-up is left to [`Dialer`].
#[derive(Debug)]
pub struct NoResolver;

impl Resolver for NoResolver {
    fn resolve(&self, _: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        Ok(self.empty())
    }
}

/// Makes the connections to one endpoint.
#[derive(Debug)]
pub struct Dialer(Mutex<Host>);

#[derive(Debug)]
struct Host {
    server: Server,
    looked_up_at: Option<Instant>,
}

impl Dialer {
    pub fn new(endpoint: &Uri) -> Self {
        let port = endpoint.port_u16().unwrap_or(if endpoint.scheme_str() == Some("https") { 443 } else { 80 });
        let server = Server::new(format!("{}:{port}", endpoint.host().unwrap_or_default()));
        Self(Mutex::new(Host { server, looked_up_at: None }))
    }
}

impl Connector for Dialer {
    type Out = Connection;

    fn connect(&self, details: &ConnectionDetails<'_>, _: Option<()>) -> Result<Option<Connection>, Error> {
        let deadline = deadline_of(details.timeout);
        let mut host = lock(&self.0);
        if host.looked_up_at.is_none_or(|at| at.elapsed() >= LOOK_UP_EVERY) {
            host.server.refresh(time_until(deadline))?;
            host.looked_up_at = Some(Instant::now());
        }
        let stream =
            connect_to_any(host.server.known_addresses(), deadline).inspect_err(|_| host.looked_up_at = None)?;
        let buffers = LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size());
        Ok(Some(Connection { stream, buffers }))
    }
}

/// Each address but the last gets half of the time that is left.
fn connect_to_any(addresses: &[SocketAddr], deadline: Instant) -> Result<TcpStream, Error> {
    let (&last, others) = addresses.split_last().ok_or(Error::HostNotFound)?;
    let stream = others.iter().find_map(|&address| connect(address, deadline - time_until(deadline) / 2).ok());
    stream.map_or_else(|| connect(last, deadline), Ok)
}

fn connect(address: SocketAddr, deadline: Instant) -> Result<TcpStream, Error> {
    let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let stream = TcpStream::from(socket::socket(family, SockType::Stream, flags, None).map_err(io::Error::from)?);
    match socket::connect(stream.as_raw_fd(), &SockaddrStorage::from(address)) {
        Ok(()) | Err(Errno::EINPROGRESS) => wait(&stream, PollFlags::POLLOUT, deadline)?,
        Err(errno) => return Err(Error::Io(errno.into())),
    }
    if let Some(error) = stream.take_error()? {
        return Err(error.into());
    }
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Every request has the sink's `timeout`, so `timeout` is never endless.
fn deadline_of(timeout: NextTimeout) -> Instant {
    Instant::now() + (*timeout.after).min(Duration::from_secs(u32::MAX.into()))
}

fn time_until(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}

/// Waits until `stream` is ready for `events`, or has failed.
fn wait(stream: &TcpStream, events: PollFlags, deadline: Instant) -> Result<(), Error> {
    loop {
        if is_interrupted() {
            // Not `ErrorKind::Interrupted`, on which the callers would try again.
            return Err(io::Error::other("the request was cut short by a stop").into());
        }
        let left = time_until(deadline);
        if left.is_zero() {
            return Err(Error::Timeout(Timeout::Global));
        }
        let milliseconds = left.min(INTERRUPT_CHECK_EVERY).as_millis() as u16 + 1;
        match poll(&mut [PollFd::new(stream.as_fd(), events)], milliseconds) {
            Ok(0) | Err(Errno::EINTR) => {}
            Ok(_) => return Ok(()),
            Err(errno) => return Err(Error::Io(errno.into())),
        }
    }
}

/// Does one read or write, as soon as `stream` is ready for it.
fn when_ready(
    stream: &TcpStream,
    events: PollFlags,
    deadline: Instant,
    mut transfer: impl FnMut(&TcpStream) -> io::Result<usize>,
) -> Result<usize, Error> {
    loop {
        wait(stream, events, deadline)?;
        match transfer(stream) {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            outcome => return Ok(outcome?),
        }
    }
}

#[derive(Debug)]
pub struct Connection {
    /// It does not block.
    stream: TcpStream,
    buffers: LazyBuffers,
}

impl Transport for Connection {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, length: usize, timeout: NextTimeout) -> Result<(), Error> {
        let deadline = deadline_of(timeout);
        let mut rest = &self.buffers.output()[..length];
        while !rest.is_empty() {
            let written = when_ready(&self.stream, PollFlags::POLLOUT, deadline, |mut stream| stream.write(rest))?;
            rest = &rest[written..];
        }
        Ok(())
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        let room = self.buffers.input_append_buf();
        let length = when_ready(&self.stream, PollFlags::POLLIN, deadline_of(timeout), |mut stream| stream.read(room))?;
        self.buffers.input_appended(length);
        Ok(length != 0)
    }

    /// Between requests there is nothing to read from a sound connection.
    fn is_open(&mut self) -> bool {
        self.stream.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}
