//! An OTLP collector on a loopback port, which misbehaves on request and remembers what it took.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use prost::Message;

use crate::record::{Arrivals, Details, Series};
use crate::schema::{LogRecord, Request, Value};
use crate::transforms::OWN_SECOND;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Behaviour {
    #[default]
    Well,
    Slow(Duration),
    /// It holds each request until it behaves otherwise.
    Hang,
    HangUp,
    /// It refuses every request with this status.
    Answer(u16),
}

#[derive(Default)]
struct State {
    behaviour: Behaviour,
    is_closed: bool,
    requests: u64,
    /// The requests that it took, in the order in which they came. Those that were held may be answered in any.
    taken: BTreeMap<u64, Arrivals>,
    /// For each record that got a 400, how many requests had been taken before the first.
    refused: HashMap<u64, usize>,
    blamed: HashSet<u64>,
}

struct Shared {
    series: Series,
    state: Mutex<State>,
    changed: Condvar,
}

pub struct Collector {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    listener: Option<JoinHandle<()>>,
}

/// `None` once the connection has ended.
fn read_body(stream: &mut BufReader<&TcpStream>) -> Option<Vec<u8>> {
    let mut length = 0;
    loop {
        let line = stream.lines().next()?.ok()?.to_ascii_lowercase();
        if line.is_empty() {
            break;
        }
        if let Some(value) = line.strip_prefix("content-length:") {
            length = value.trim().parse().ok()?;
        }
    }
    let mut body = vec![0; length];
    stream.read_exact(&mut body).ok().map(|()| body)
}

fn attribute<'a>(record: &'a LogRecord, key: &str) -> Option<&'a Value> {
    record.attributes.iter().find(|attribute| attribute.key == key)?.value.value.as_ref()
}

fn details(record: &LogRecord) -> Details<'_> {
    let text = |key| match attribute(record, key)? {
        Value::Text(text) => Some(text.as_str()),
        _ => Some("no text"),
    };
    Details {
        password: text("password"),
        label: text("region"),
        has_own_time: record.time_unix_nano / 1_000_000_000 == OWN_SECOND,
    }
}

fn decode(body: &[u8], series: Series) -> Arrivals {
    let mut arrivals = Arrivals::default();
    let Ok(request) = Request::decode(body) else {
        arrivals.garbled.push("a request that is not OTLP".into());
        return arrivals;
    };
    for record in request.resource_logs.iter().flat_map(|resource| &resource.scope_logs.log_records) {
        match (attribute(record, "shmq.event"), attribute(record, "shmq.count"), &record.body.value) {
            (Some(Value::Text(event)), Some(Value::Integer(count)), _) if event == "missed" => {
                arrivals.reported_missed += *count as u64;
            }
            (Some(_), ..) => {}
            (None, _, Some(Value::Text(message))) => arrivals.add(series, message, Some(details(record))),
            (None, ..) => arrivals.garbled.push("a record whose body is no text".into()),
        }
    }
    arrivals
}

fn has_peer_left(stream: &TcpStream) -> bool {
    stream.set_nonblocking(true).unwrap();
    let is_waiting = stream.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    stream.set_nonblocking(false).unwrap();
    !is_waiting
}

impl State {
    fn refuse_as_bad(&mut self, request: &Arrivals) {
        for &number in &request.numbers {
            if *self.refused.entry(number).or_insert(self.taken.len()) < self.taken.len() {
                self.blamed.insert(number);
            }
        }
    }
}

impl Shared {
    /// The status for a request, or `None` to hang up.
    fn decide(&self, stream: &TcpStream, body: &[u8]) -> Option<u16> {
        let mut state = self.state.lock().unwrap();
        state.requests += 1;
        let place = state.requests;
        state = self.changed.wait_while(state, |state| state.behaviour == Behaviour::Hang).unwrap();
        if let slow @ Behaviour::Slow(delay) = state.behaviour {
            state = self.changed.wait_timeout_while(state, delay, |state| state.behaviour == slow).unwrap().0;
        }
        match state.behaviour {
            // A dead daemon's request may be read after its successor's, and would then seem to be out of order.
            _ if has_peer_left(stream) => None,
            Behaviour::HangUp => None,
            Behaviour::Answer(400) => {
                state.refuse_as_bad(&decode(body, self.series));
                Some(400)
            }
            Behaviour::Answer(status) => Some(status),
            _ => {
                state.taken.insert(place, decode(body, self.series));
                Some(200)
            }
        }
    }

    fn serve(&self, mut stream: &TcpStream) {
        let mut reader = BufReader::new(stream);
        while let Some(status) = read_body(&mut reader).and_then(|body| self.decide(stream, &body)) {
            let answer = format!("HTTP/1.1 {status} Chaos\r\ncontent-length: 0\r\n\r\n");
            if stream.write_all(answer.as_bytes()).is_err() {
                return;
            }
        }
    }

    fn listen(&self, listener: &TcpListener) {
        thread::scope(|scope| {
            for stream in listener.incoming().take_while(|_| !self.state.lock().unwrap().is_closed).flatten() {
                scope.spawn(move || self.serve(&stream));
            }
        });
    }
}

impl Collector {
    pub fn start(series: Series) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let shared = Arc::new(Shared { series, state: Mutex::default(), changed: Condvar::new() });
        let own = Arc::clone(&shared);
        Self { address, shared, listener: Some(thread::spawn(move || own.listen(&listener))) }
    }

    pub fn behave(&self, behaviour: Behaviour) {
        self.shared.state.lock().unwrap().behaviour = behaviour;
        self.shared.changed.notify_all();
    }

    /// How many requests it has got, answered or not.
    pub fn requests(&self) -> u64 {
        self.shared.state.lock().unwrap().requests
    }

    pub fn arrivals(&self) -> Arrivals {
        let mut all = Arrivals::default();
        for request in self.shared.state.lock().unwrap().taken.values() {
            all.numbers.extend(&request.numbers);
            all.looks.extend(&request.looks);
            all.garbled.extend_from_slice(&request.garbled);
            all.reported_missed += request.reported_missed;
        }
        all
    }

    /// The records that it refused with 400 both before and after it took a request. A daemon has evidence that these
    /// are at fault, and may reject them.
    pub fn blamed(&self) -> HashSet<u64> {
        self.shared.state.lock().unwrap().blamed.clone()
    }
}

/// It waits for its connections to end, so the daemon must have gone.
impl Drop for Collector {
    fn drop(&mut self) {
        self.shared.state.lock().unwrap().is_closed = true;
        self.behave(Behaviour::HangUp);
        if TcpStream::connect(self.address).is_ok() {
            let _ = self.listener.take().map(JoinHandle::join);
        }
    }
}
