//! An OTLP collector that gives the answers a test chooses.

use std::collections::HashMap;
use std::io::Write;
use std::net::{TcpListener, TcpStream};

use prost::Message;

use crate::http::{Post, answer_and_close};
use crate::rig::{Rig, accept};
use schema::{LogRecord, PartialSuccess, Response, Value};

// The system tests check this schema against OpenTelemetry's own.
#[path = "../../src/sink/otlp/schema.rs"]
pub mod schema;

/// A request that waits for its answer.
pub struct Request {
    pub stream: TcpStream,
    pub line: String,
    pub headers: HashMap<String, String>,
    pub logs: schema::Request,
}

impl Request {
    pub fn receive(collector: &TcpListener) -> Self {
        Self::read(accept(collector))
    }

    pub fn read(stream: TcpStream) -> Self {
        let Post { stream, line, headers, body } = Post::read(stream);
        Self { stream, line, headers, logs: schema::Request::decode(&*body).unwrap() }
    }

    pub fn records(&self) -> Vec<LogRecord> {
        self.logs.resource_logs.iter().flat_map(|logs| logs.scope_logs.log_records.clone()).collect()
    }

    pub fn messages(&self) -> Vec<String> {
        self.records().iter().map(|record| String::from_utf8_lossy(bytes(&record.body)).into()).collect()
    }

    pub fn is_probe(&self) -> bool {
        let is_mark = |pair: &schema::KeyValue| pair.key == "shmq.event" && bytes(&pair.value) == b"probe";
        self.records().iter().any(|record| record.attributes.iter().any(is_mark))
    }

    /// Answers, and keeps the connection for the next request.
    pub fn answer_and_keep(mut self, status: u16) -> TcpStream {
        self.stream.write_all(format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n").as_bytes()).unwrap();
        self.stream
    }

    /// Gives the messages that were in the request.
    pub fn answer(mut self, status: u16, headers: &str, body: &[u8]) -> Vec<String> {
        answer_and_close(&mut self.stream, status, headers, body);
        self.messages()
    }

    pub fn accept(self) -> Vec<String> {
        self.answer(200, "", b"")
    }
}

pub fn bytes(value: &schema::AnyValue) -> &[u8] {
    match value.value.as_ref().unwrap() {
        Value::Text(text) => text.as_bytes(),
        Value::Bytes(bytes) => bytes,
        other => panic!("{other:?} is no text"),
    }
}

pub fn start(rig: &mut Rig, path: &str, more: &str) -> TcpListener {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    rig.start(&format!("type = 'otlp'\nendpoint = 'http://{}{path}'\n{more}", collector.local_addr().unwrap()));
    collector
}

/// A running daemon that has the records 0, 1 and 2 to send.
pub fn with_three(path: &str, more: &str) -> (Rig, TcpListener) {
    let mut rig = Rig::new();
    rig.append_numbers(0..3);
    let collector = start(&mut rig, path, more);
    (rig, collector)
}

pub const PROTOBUF: &str = "Content-Type: application/x-protobuf\r\n";
pub const THREE: [&str; 3] = ["0", "1", "2"];

pub fn partial_success(rejected_log_records: i64, error_message: String) -> Vec<u8> {
    Response { partial_success: PartialSuccess { rejected_log_records, error_message } }.encode_to_vec()
}
