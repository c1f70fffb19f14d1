//! What no test of the whole daemon can wait for or aim at: the passing of hours, and an interrupt.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::{Backlog, listen};
use shmq_core::{Limit, Options, Queue};

use super::Otlp;
use crate::sink::event::Event;
use crate::sink::otlp::OtlpSettings;
use crate::sink::{Failure, Interrupt, Receipt};

const AUTHORITY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/daemon/authority.pem");

fn sink_for(scheme: &str, collector: &TcpListener) -> Otlp {
    let address = collector.local_addr().unwrap();
    let trust = if scheme == "https" { format!("ca_file = '{AUTHORITY}'") } else { String::new() };
    let keys = format!("endpoint = '{scheme}://{address}'\ntimeout = '10m'\ncompression = 'none'\n{trust}");
    toml::from_str::<OtlpSettings>(&keys).unwrap().sink("app").unwrap()
}

/// Offers three records to `sink`.
fn export(sink: &mut Otlp) -> (Receipt, Result<(), Failure>) {
    let folder = tempfile::tempdir().unwrap();
    let queue = Queue::create(folder.path().join("app"), &Options::new().size(1 << 20)).unwrap();
    let mut producer = queue.producer("web").unwrap();
    (0..3).for_each(|_| producer.append(b"m").unwrap());
    let mut receipt = Receipt::default();
    let outcome =
        sink.export(queue.consumer().unwrap().take(Limit::entries(3)).unwrap().iter().map(Event::of), &mut receipt);
    (receipt, outcome)
}

/// Reads one request, and sends `answer`.
fn answer(collector: &TcpListener, answer: &str) -> TcpStream {
    let mut input = BufReader::new(collector.accept().unwrap().0);
    let head = input.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
    let length = head.filter_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).last().unwrap();
    input.read_exact(&mut vec![0; length]).unwrap();
    input.get_mut().write_all(answer.as_bytes()).unwrap();
    input.into_inner()
}

#[test]
fn one_request_is_given_up_for_each_hour_of_server_errors() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut sink = sink_for("http", &collector);
    let (start, minutes) = (Instant::now(), Arc::new(AtomicU64::new(0)));
    let passed = Arc::clone(&minutes);
    sink.clock = Box::new(move || start + Duration::from_secs(60 * passed.load(Relaxed)));
    // The minute, the status, and how many records that costs.
    #[rustfmt::skip]
    let story = [
        (0, 500, 0), (59, 500, 0), (60, 500, 3),
        // The next hour, of which an outage of another kind is no part.
        (61, 500, 0), (100, 507, 0), (101, 503, 0), (500, 500, 0), (519, 500, 0), (520, 500, 3),
        // A success ends the hour.
        (570, 500, 0), (571, 200, 0), (572, 500, 0), (631, 500, 0),
    ];
    for (minute, status, rejected) in story {
        minutes.store(minute, Relaxed);
        let head = format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
        let (receipt, outcome) = thread::scope(|scope| {
            scope.spawn(|| answer(&collector, &head));
            export(&mut sink)
        });
        let settled = if status == 200 { 3 } else { rejected };
        let found = (receipt.settled, receipt.rejected, outcome.is_ok());
        assert_eq!(found, (settled, rejected, status == 200), "at minute {minute}");
    }
}

/// Runs `work`, interrupts it when `reach_wait` has returned, and expects it to end.
fn assert_is_interrupted<T>(work: impl FnOnce() -> bool + Send + 'static, reach_wait: impl FnOnce() -> T) {
    let (interrupt, (sender, ended)) = (Interrupt::default(), mpsc::channel());
    let seen = interrupt.clone();
    thread::spawn(move || sender.send(seen.during(work)));
    let _connection = reach_wait();
    assert!(ended.recv_timeout(Duration::from_millis(150)).is_err(), "it was meant to wait");
    interrupt.raise();
    assert_eq!(ended.recv_timeout(Duration::from_secs(30)), Ok(true));
}

fn fails_and_settles_nothing(mut sink: Otlp) -> impl FnOnce() -> bool {
    move || matches!(export(&mut sink), (Receipt { settled: 0, .. }, Err(_)))
}

#[test]
fn an_interrupt_ends_the_wait_for_a_connection() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    // One connection fills this backlog, and the kernel ignores the next.
    listen(&collector, Backlog::new(0).unwrap()).unwrap();
    let _first = TcpStream::connect(collector.local_addr().unwrap()).unwrap();
    assert_is_interrupted(fails_and_settles_nothing(sink_for("http", &collector)), || ());
}

#[test]
fn an_interrupt_ends_a_handshake() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    assert_is_interrupted(fails_and_settles_nothing(sink_for("https", &collector)), || collector.accept());
}

#[test]
fn an_interrupt_ends_a_request_that_is_not_read() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let sink = sink_for("http", &collector);
    assert_is_interrupted(move || sink.collector.post(&vec![0; 64 << 20], 0).is_err(), || collector.accept());
}

#[test]
fn an_interrupt_ends_the_wait_for_any_part_of_an_answer() {
    for begun in ["", "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n", "HTTP/1.1 200 OK\r\n\r\n"] {
        let collector = TcpListener::bind("127.0.0.1:0").unwrap();
        assert_is_interrupted(fails_and_settles_nothing(sink_for("http", &collector)), || answer(&collector, begun));
    }
}
