//! The otlp sink against a collector that gives the answers a test chooses.

use std::collections::{HashMap, HashSet};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant, SystemTime};

use prost::Message;

use crate::rig::{Rig, Sample, accept};
use schema::{LogRecord, PartialSuccess, Response, Status, Value};

// The system tests check this schema against OpenTelemetry's own.
#[path = "../../src/sink/otlp/schema.rs"]
mod schema;

/// A request that waits for its answer.
struct Request {
    stream: TcpStream,
    line: String,
    headers: HashMap<String, String>,
    logs: schema::Request,
}

impl Request {
    fn receive(collector: &TcpListener) -> Self {
        let mut input = BufReader::new(accept(collector));
        let mut lines = input.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let line = lines.next().unwrap();
        let split = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()));
        let headers: HashMap<String, String> = lines.filter_map(split).collect();
        let (mut content, mut body) = (input.by_ref().take(headers["content-length"].parse().unwrap()), Vec::new());
        match headers.get("content-encoding").map(String::as_str) {
            Some("gzip") => flate2::read::GzDecoder::new(content).read_to_end(&mut body).unwrap(),
            _ => content.read_to_end(&mut body).unwrap(),
        };
        Self { stream: input.into_inner(), line, headers, logs: schema::Request::decode(&*body).unwrap() }
    }

    fn records(&self) -> Vec<LogRecord> {
        self.logs.resource_logs.iter().flat_map(|logs| logs.scope_logs.log_records.clone()).collect()
    }

    fn messages(&self) -> Vec<String> {
        self.records().iter().map(|record| String::from_utf8_lossy(bytes(&record.body)).into()).collect()
    }

    /// Gives the messages that were in the request.
    fn answer(mut self, status: u16, headers: &str, body: &[u8]) -> Vec<String> {
        let head =
            format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n", body.len());
        self.stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        self.messages()
    }

    fn accept(self) -> Vec<String> {
        self.answer(200, "", b"")
    }
}

fn bytes(value: &schema::AnyValue) -> &[u8] {
    match value.value.as_ref().unwrap() {
        Value::Text(text) => text.as_bytes(),
        Value::Bytes(bytes) => bytes,
        Value::Integer(number) => panic!("{number} is no text"),
    }
}

fn start(rig: &mut Rig, path: &str, more: &str) -> TcpListener {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    rig.start(&format!("type = 'otlp'\nendpoint = 'http://{}{path}'\n{more}", collector.local_addr().unwrap()));
    collector
}

/// A running daemon that has the records 0, 1 and 2 to send.
fn with_three(path: &str, more: &str) -> (Rig, TcpListener) {
    let mut rig = Rig::new();
    rig.append_numbers(0..3);
    let collector = start(&mut rig, path, more);
    (rig, collector)
}

const THREE: [&str; 3] = ["0", "1", "2"];

#[test]
fn a_request_is_gzipped_protobuf_with_the_configured_headers_and_resource() {
    let (_rig, collector) = with_three("", "headers.Authorization = 'Bearer x'\nresource.service.name = 'shop'");
    let request = Request::receive(&collector);
    assert_eq!(request.line, "POST /v1/logs HTTP/1.1");
    let headers = ["content-type", "content-encoding", "authorization"].map(|name| &request.headers[name]);
    assert_eq!(headers, ["application/x-protobuf", "gzip", "Bearer x"]);
    let names = request.logs.resource_logs[0].resource.attributes.iter().filter(|pair| pair.key == "service.name");
    assert_eq!(names.map(|pair| bytes(&pair.value)).collect::<Vec<_>>(), [b"shop"]);
}

#[test]
fn a_path_is_kept_and_its_query_stays_out_of_messages() {
    let (rig, collector) = with_three("/in?key=hush", "compression = 'none'");
    let request = Request::receive(&collector);
    assert_eq!((&*request.line, request.headers.get("content-encoding")), ("POST /in?key=hush HTTP/1.1", None));
    assert_eq!(request.answer(503, "", b""), THREE);
    rig.wait_for_message("503 Service Unavailable");
    assert!(!rig.stderr().contains("hush"));
}

#[test]
fn any_content_arrives_exactly_under_distinct_keys() {
    let (mut rig, mut samples) = (Rig::new(), Sample::awkward(1000));
    samples.push(Sample::new(b"", &[("thread.id", b"1"), ("shmq.event", b"dropped"), ("a", b""), ("a", b"")]));
    samples.iter().for_each(|sample| rig.append(sample));
    let (collector, mut records) = (start(&mut rig, "", ""), Vec::new());
    while records.len() < samples.len() {
        let request = Request::receive(&collector);
        records.extend(request.records());
        request.accept();
    }
    for (record, sample) in records.iter().zip(&samples) {
        assert_eq!(bytes(&record.body), sample.message);
        assert!(record.attributes[1..].iter().map(|pair| bytes(&pair.value)).eq(sample.fields.iter().map(|f| &f.1)));
        assert_eq!(
            record.attributes.iter().map(|pair| &pair.key).collect::<HashSet<_>>().len(),
            sample.fields.len() + 1
        );
    }
    let keys: Vec<_> = records[1000].attributes.iter().map(|pair| &pair.key).collect();
    assert_eq!(keys, ["thread.id", "field.thread.id", "field.shmq.event", "a", "a#4"]);
}

#[test]
fn four_statuses_a_broken_connection_and_silence_are_retried() {
    for status in [429, 502, 503, 504] {
        let (mut rig, collector) = with_three("", "");
        assert_eq!(Request::receive(&collector).answer(status, "", b""), THREE);
        assert_eq!(Request::receive(&collector).accept(), THREE);
        rig.wait_until_acknowledged();
    }
    let (_rig, collector) = with_three("", "timeout = '2s'");
    drop(Request::receive(&collector));
    let _unanswered = Request::receive(&collector);
    assert_eq!(Request::receive(&collector).messages(), THREE);
}

#[test]
fn any_other_refusal_is_reported_and_not_retried() {
    for status in [302, 400, 401, 404, 500, 501] {
        let (mut rig, collector) = with_three("", "");
        let reason = Status { message: "no\nway".into() }.encode_to_vec();
        assert_eq!(Request::receive(&collector).answer(status, "Location: /moved\r\n", &reason), THREE);
        rig.wait_for_message(&format!("answered {status}"));
        rig.wait_for_message(r"no\nway");
        rig.append_numbers(3..4);
        assert_eq!(Request::receive(&collector).accept(), ["3"]);
    }
}

#[test]
fn retry_after_is_honoured_in_seconds_and_as_a_date() {
    for is_date in [false, true] {
        let (mut rig, collector) = with_three("", "");
        let (request, start) = (Request::receive(&collector), Instant::now());
        let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(3));
        request.answer(429, &format!("Retry-After: {}\r\n", if is_date { &date } else { "2" }), b"");
        rig.append_numbers(3..4);
        assert_eq!(Request::receive(&collector).accept()[..3], THREE);
        assert!(start.elapsed() >= Duration::from_secs(2));
    }
}

#[test]
fn a_partial_success_is_counted_and_not_sent_again() {
    let (mut rig, collector) = with_three("", "");
    let partial_success = PartialSuccess { rejected_log_records: 2, error_message: "too old".into() };
    Request::receive(&collector).answer(200, "", &Response { partial_success }.encode_to_vec());
    rig.wait_for_message("too old");
    rig.wait_for_message("2 records");
    rig.append_numbers(3..4);
    assert_eq!(Request::receive(&collector).accept(), ["3"]);
}

#[test]
fn a_record_that_is_too_large_costs_no_other() {
    let mut rig = Rig::new();
    rig.append_numbers(0..40);
    let (collector, mut accepted) = (start(&mut rig, "", "best_effort = true"), Vec::new());
    while accepted.len() < 39 {
        match Request::receive(&collector) {
            request if request.messages().contains(&"17".into()) => drop(request.answer(413, "", b"")),
            request => accepted.extend(request.accept()),
        }
    }
    assert!(accepted.into_iter().eq((0..40).filter(|&number| number != 17).map(|number| number.to_string())));
    rig.wait_for_message("answered 413");
}

#[test]
fn a_stop_does_not_wait_for_a_silent_collector_and_the_records_stay() {
    let (mut rig, collector) = with_three("", "timeout = '10m'");
    let _unanswered = Request::receive(&collector);
    rig.terminate();
    assert_eq!(Request::receive(&start(&mut rig, "", "")).accept(), THREE);
}

#[test]
fn a_loss_is_a_warning_with_its_count() {
    let mut rig = Rig::overflowed();
    let collector = start(&mut rig, "", "");
    let loss = loop {
        let request = Request::receive(&collector);
        match request.records().into_iter().find(|record| record.severity_number == 13) {
            Some(loss) => break loss,
            None => request.accept(),
        };
    };
    let [_, event, count] = &loss.attributes[..] else { panic!("{loss:?}") };
    assert_eq!((&*event.key, bytes(&event.value)), ("shmq.event", &b"dropped"[..]));
    assert_eq!((&*count.key, &count.value.value), ("shmq.count", &Some(Value::Integer(3))));
}
