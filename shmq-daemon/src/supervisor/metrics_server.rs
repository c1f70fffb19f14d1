//! Serving `/metrics` and `/healthz`.
//!
//! One thread polls all connections and never waits for any, so a slow client holds up nobody. Each
//! connection carries one request.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shmq_core::{Error, Inspector};
use shmq_figures::metrics::{self, Sample};
use shmq_text::escape::Escaped;

use crate::mutex::lock;

/// The oldest connection is closed to let in one more.
const MAX_CLIENTS: usize = 64;
const MAX_REQUEST: usize = 16 << 10;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// The name and the path of each configured queue.
type Queues = Arc<Mutex<Vec<(String, PathBuf)>>>;

/// The server, while one is asked for.
pub(super) struct Metrics {
    /// The command line's address, which comes before the configuration's.
    given: Option<String>,
    queues: Queues,
    server: Option<Server>,
}

impl Metrics {
    pub(super) fn new(given: Option<String>) -> Self {
        Self { given, queues: Queues::default(), server: None }
    }

    /// Serves the metrics of `queues` at `address`, if there is one. After a failure all is as before.
    pub(super) fn serve(&mut self, address: Option<String>, queues: Vec<(String, PathBuf)>) -> Result<(), String> {
        let address = self.given.clone().or(address);
        let old_address = self.server.as_ref().map(|server| server.address.clone());
        if address != old_address {
            // The old server stops first, since the new address may have the same port.
            self.server = None;
            let start =
                |address: Option<String>| address.map(|address| Server::start(address, &self.queues)).transpose();
            match start(address) {
                Ok(server) => self.server = server,
                Err(cause) => {
                    self.server = start(old_address).ok().flatten();
                    return Err(cause);
                }
            }
        }
        *lock(&self.queues) = queues;
        Ok(())
    }
}

/// Dropping it closes the port.
struct Server {
    address: String,
    /// The thread ends when this is closed.
    keep_alive: Option<UnixStream>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    fn start(address: String, queues: &Queues) -> Result<Self, String> {
        let attempt = || {
            let listener = TcpListener::bind(&address)?;
            listener.set_nonblocking(true)?;
            tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
            let queues = Arc::clone(queues);
            let (keep_alive, stop) = UnixStream::pair()?;
            let thread =
                std::thread::Builder::new().name("metrics".into()).spawn(move || serve(&listener, &stop, &queues))?;
            Ok(Self { address: address.clone(), keep_alive: Some(keep_alive), thread: Some(thread) })
        };
        attempt()
            .map_err(|error: io::Error| format!("cannot serve metrics on {address}: {error}; choose another address"))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.keep_alive = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

struct Client {
    stream: TcpStream,
    request: Vec<u8>,
    /// What is left to write, once the request is whole.
    answer: Option<VecDeque<u8>>,
    deadline: Instant,
}

impl Client {
    /// Does what can be done without waiting. False once the connection is to be closed.
    fn advance(&mut self, queues: &Queues) -> io::Result<bool> {
        loop {
            let Some(answer) = &mut self.answer else {
                let mut piece = [0; 4096];
                let len = self.stream.read(&mut piece)?;
                if len == 0 {
                    return Ok(false);
                }
                self.request.extend_from_slice(&piece[..len]);
                self.answer = answer_to(&self.request, queues).map(VecDeque::from);
                continue;
            };
            let written = self.stream.write(answer.as_slices().0)?;
            answer.drain(..written);
            if answer.is_empty() {
                return Ok(false);
            }
        }
    }
}

fn serve(listener: &TcpListener, stop: &UnixStream, queues: &Queues) {
    let mut clients = VecDeque::<Client>::new();
    loop {
        let wanted = |client: &Client| if client.answer.is_some() { PollFlags::POLLOUT } else { PollFlags::POLLIN };
        let mut watched =
            vec![PollFd::new(stop.as_fd(), PollFlags::POLLIN), PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
        watched.extend(clients.iter().map(|client| PollFd::new(client.stream.as_fd(), wanted(client))));
        let _ = poll(&mut watched, if clients.is_empty() { PollTimeout::NONE } else { PollTimeout::from(1000_u16) });
        if watched[0].any() == Some(true) {
            return;
        }
        match listener.accept() {
            Ok((stream, _)) if stream.set_nonblocking(true).is_ok() => {
                if clients.len() == MAX_CLIENTS {
                    clients.pop_front();
                }
                clients.push_back(Client {
                    stream,
                    request: Vec::new(),
                    answer: None,
                    deadline: Instant::now() + CLIENT_TIMEOUT,
                });
            }
            // Out of descriptors, the listener would poll as ready for ever.
            Err(error) if error.kind() != ErrorKind::WouldBlock => std::thread::sleep(Duration::from_millis(50)),
            _ => {}
        }
        clients.retain_mut(|client| {
            let may_go_on = |error: io::Error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted);
            client.advance(queues).unwrap_or_else(may_go_on) && Instant::now() < client.deadline
        });
    }
}

/// `None` while the request is not whole.
fn answer_to(request: &[u8], queues: &Queues) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut parsed = httparse::Request::new(&mut headers);
    let (status, body) = match parsed.parse(request) {
        Ok(httparse::Status::Partial) if request.len() < MAX_REQUEST => return None,
        Ok(httparse::Status::Partial) => ("431 Request Header Fields Too Large", "the request is too large\n".into()),
        Err(error) => ("400 Bad Request", format!("{error}\n")),
        Ok(_) if !matches!(parsed.method, Some("GET" | "HEAD")) => ("405 Method Not Allowed", "use GET\n".into()),
        Ok(_) => match parsed.path.and_then(|target| target.split('?').next()) {
            Some("/metrics") => ("200 OK", render_metrics(&read_all(queues, Sample::with_traffic))),
            Some("/healthz") => match health_problems(&read_all(queues, Sample::of)) {
                none if none.is_empty() => ("200 OK", "ok\n".into()),
                problems => ("503 Service Unavailable", problems),
            },
            _ => ("404 Not Found", "there are /metrics and /healthz\n".into()),
        },
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         X-Content-Type-Options: nosniff\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Some((head + if parsed.method == Some("HEAD") { "" } else { &body }).into_bytes())
}

type Reading = (String, Result<Sample, Error>);

fn read_all(queues: &Queues, read: fn(&Inspector) -> Result<Sample, Error>) -> Vec<Reading> {
    let queues = lock(queues).clone();
    queues.into_iter().map(|(name, path)| (name, Inspector::open(path).and_then(|queue| read(&queue)))).collect()
}

fn render_metrics(readings: &[Reading]) -> String {
    let samples: Vec<_> = readings.iter().map(|(name, sample)| (name.as_str(), sample.as_ref().ok())).collect();
    metrics::render(&samples, false)
}

/// A line for each queue that this daemon does not serve, and for each sink that is not well.
fn health_problems(readings: &[Reading]) -> String {
    let mut lines = Vec::new();
    for (name, sample) in readings {
        match sample.as_ref().map(|sample| &sample.status) {
            Err(error) => lines.push(error.to_string()),
            Ok(status) if status.consumer != Some(std::process::id()) => {
                lines.push(format!("queue {name:?} is not served"))
            }
            Ok(status) => lines.extend(status.consumer_status.lines().map(|line| format!("queue {name:?}: {line}"))),
        }
    }
    lines.iter().map(|line| format!("{}\n", Escaped(line.as_bytes()))).collect()
}
