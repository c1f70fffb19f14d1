//! Serving `/metrics`, `/healthz` and `/livez`.
//!
//! One thread polls all connections and never waits for any, so a slow client holds up nobody. Each
//! connection carries one request. The metrics read whole backlogs, so another thread gathers them.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::probes::Probes;

/// The oldest connection is closed to let in one more.
const MAX_CLIENTS: usize = 64;
const MAX_REQUEST: usize = 16 << 10;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// The server, while one is asked for.
pub(super) struct Metrics {
    /// The command line's address, which comes before the configuration's.
    given: Option<String>,
    pub(super) probes: Arc<Probes>,
    server: Option<Server>,
}

impl Metrics {
    pub(super) fn new(given: Option<String>) -> Self {
        Self { given, probes: Arc::default(), server: None }
    }

    /// Serves at `address`, if there is one. After a failure all is as before.
    pub(super) fn serve(&mut self, address: Option<String>) -> Result<(), String> {
        let address = self.given.clone().or(address);
        let old_address = self.server.as_ref().map(|server| server.address.clone());
        if address != old_address {
            // The old server stops first, since the new address may have the same port.
            self.server = None;
            let start =
                |address: Option<String>| address.map(|address| Server::start(address, &self.probes)).transpose();
            match start(address) {
                Ok(server) => self.server = server,
                Err(cause) => {
                    self.server = start(old_address).ok().flatten();
                    return Err(cause);
                }
            }
        }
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
    fn start(address: String, probes: &Arc<Probes>) -> Result<Self, String> {
        let attempt = || {
            let listener = TcpListener::bind(&address)?;
            listener.set_nonblocking(true)?;
            tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
            let probes = Arc::clone(probes);
            let (keep_alive, stop) = UnixStream::pair()?;
            let thread =
                std::thread::Builder::new().name("metrics".into()).spawn(move || serve(&listener, &stop, &probes))?;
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

enum Stage {
    Reading(Vec<u8>),
    /// For metrics that are gathered after its request, or are being gathered now.
    Waiting {
        is_head: bool,
        is_gathering: bool,
    },
    /// What is left to write.
    Writing(VecDeque<u8>),
}

struct Client {
    stream: TcpStream,
    stage: Stage,
    deadline: Instant,
}

impl Client {
    /// Does what can be done without waiting. False once the connection is to be closed.
    fn advance(&mut self, probes: &Probes) -> io::Result<bool> {
        loop {
            match &mut self.stage {
                Stage::Reading(request) => {
                    let mut piece = [0; 4096];
                    let len = self.stream.read(&mut piece)?;
                    if len == 0 {
                        return Ok(false);
                    }
                    request.extend_from_slice(&piece[..len]);
                    if let Some(next) = answer_to(request, probes) {
                        self.stage = next;
                    }
                }
                Stage::Waiting { .. } => {
                    self.deadline = Instant::now() + CLIENT_TIMEOUT;
                    return Ok(true);
                }
                Stage::Writing(answer) => {
                    let written = self.stream.write(answer.as_slices().0)?;
                    answer.drain(..written);
                    if answer.is_empty() {
                        return Ok(false);
                    }
                }
            }
        }
    }
}

/// Answers the clients whose metrics have been gathered, and starts gathering for those that came meanwhile.
fn gather(gathering: &mut Option<JoinHandle<String>>, clients: &mut VecDeque<Client>, probes: &Arc<Probes>) {
    let mut outcome = gathering.take_if(|thread| thread.is_finished()).map(|thread| thread.join().ok());
    if gathering.is_none()
        && outcome.is_none()
        && clients.iter().any(|client| matches!(client.stage, Stage::Waiting { .. }))
    {
        for client in clients.iter_mut() {
            if let Stage::Waiting { is_gathering, .. } = &mut client.stage {
                *is_gathering = true;
            }
        }
        let for_thread = Arc::clone(probes);
        *gathering = std::thread::Builder::new().name("metrics".into()).spawn(move || for_thread.metrics()).ok();
        outcome = gathering.is_none().then(|| Some(probes.metrics()));
    }
    let Some(metrics) = outcome else { return };
    let (status, body) =
        metrics.as_deref().map_or(("500 Internal Server Error", "the daemon has a bug\n"), |body| ("200 OK", body));
    for client in clients {
        if let Stage::Waiting { is_head, is_gathering: true } = client.stage {
            client.stage = answer(status, body, is_head);
        }
    }
}

fn serve(listener: &TcpListener, stop: &UnixStream, probes: &Arc<Probes>) {
    let mut clients = VecDeque::<Client>::new();
    let mut gathering = None;
    loop {
        let wanted = |client: &Client| match client.stage {
            Stage::Reading(_) => Some(PollFlags::POLLIN),
            Stage::Waiting { .. } => None,
            Stage::Writing(_) => Some(PollFlags::POLLOUT),
        };
        let mut watched =
            vec![PollFd::new(stop.as_fd(), PollFlags::POLLIN), PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
        watched.extend(clients.iter().filter_map(|client| Some(PollFd::new(client.stream.as_fd(), wanted(client)?))));
        let timeout = match clients.iter().any(|client| wanted(client).is_none()) {
            true => PollTimeout::from(2_u16),
            false if clients.is_empty() => PollTimeout::NONE,
            false => PollTimeout::from(1000_u16),
        };
        let _ = poll(&mut watched, timeout);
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
                    stage: Stage::Reading(Vec::new()),
                    deadline: Instant::now() + CLIENT_TIMEOUT,
                });
            }
            // Out of descriptors, the listener would poll as ready for ever.
            Err(error) if error.kind() != ErrorKind::WouldBlock => std::thread::sleep(Duration::from_millis(50)),
            _ => {}
        }
        clients.retain_mut(|client| {
            let may_go_on = |error: io::Error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted);
            client.advance(probes).unwrap_or_else(may_go_on) && Instant::now() < client.deadline
        });
        gather(&mut gathering, &mut clients, probes);
    }
}

/// `None` while the request is not whole.
fn answer_to(request: &[u8], probes: &Probes) -> Option<Stage> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut parsed = httparse::Request::new(&mut headers);
    let (status, body) = match parsed.parse(request) {
        Ok(httparse::Status::Partial) if request.len() < MAX_REQUEST => return None,
        Ok(httparse::Status::Partial) => ("431 Request Header Fields Too Large", "the request is too large\n".into()),
        Err(error) => ("400 Bad Request", format!("{error}\n")),
        Ok(_) if !matches!(parsed.method, Some("GET" | "HEAD")) => ("405 Method Not Allowed", "use GET\n".into()),
        Ok(_) => match parsed.path.and_then(|target| target.split('?').next()) {
            Some("/metrics") => {
                return Some(Stage::Waiting { is_head: parsed.method == Some("HEAD"), is_gathering: false });
            }
            Some("/healthz") => verdict(probes.health_problems()),
            Some("/livez") => verdict(probes.life_problems()),
            _ => ("404 Not Found", "there are /metrics, /healthz and /livez\n".into()),
        },
    };
    Some(answer(status, &body, parsed.method == Some("HEAD")))
}

fn verdict(problems: String) -> (&'static str, String) {
    if problems.is_empty() { ("200 OK", "ok\n".into()) } else { ("503 Service Unavailable", problems) }
}

fn answer(status: &str, body: &str, is_head: bool) -> Stage {
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         X-Content-Type-Options: nosniff\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Stage::Writing((head + if is_head { "" } else { body }).into_bytes().into())
}
