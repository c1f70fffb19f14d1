//! Events as an export request.

use std::collections::{BTreeMap, HashSet};
use std::time::SystemTime;

use shmq_core::{FieldType, Level, Record};

use super::schema::{AnyValue, KeyValue, LogRecord, Request, Resource, ResourceLogs, ScopeLogs, Value};
use super::value::{content, of_field};
use crate::sink::event::{Event, host_name};

/// OpenTelemetry's severity for each of syslog's.
const SEVERITIES: [i32; 8] = [21, 19, 18, 17, 13, 10, 9, 5];

const LINE: &str = "code.line.number";
const UID: &str = "log.record.uid";

fn pair(key: impl Into<String>, value: Value) -> KeyValue {
    KeyValue { key: key.into(), value: AnyValue { value: Some(value) } }
}

fn unix_nanos_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
}

pub struct Encoder {
    /// The attributes that every resource has.
    shared: BTreeMap<String, String>,
}

impl Encoder {
    /// The attributes in `resource` replace the sink's own.
    pub fn new(queue: &str, resource: &BTreeMap<String, String>) -> Self {
        let own = [("host.name".into(), host_name()), ("shmq.queue".into(), queue.into())];
        Self { shared: own.into_iter().chain(resource.clone()).collect() }
    }

    /// Each run of one process's events gets a resource, so the request keeps the queue's order.
    pub fn encode(&self, events: &[Event<'_>]) -> Request {
        let now = unix_nanos_now();
        let runs = events.chunk_by(|a, b| (a.origin.pid(), a.origin.tag()) == (b.origin.pid(), b.origin.tag()));
        let logs = runs.map(|run| ResourceLogs {
            resource: self.resource(run[0].origin.tag(), run[0].origin.pid().into()),
            scope_logs: ScopeLogs { log_records: run.iter().map(|event| record(event, now)).collect() },
        });
        Request { resource_logs: logs.collect() }
    }

    /// A request with one small record of the daemon's own, which any working collector takes.
    pub fn probe(&self) -> Request {
        let now = unix_nanos_now();
        let probe = LogRecord {
            time_unix_nano: now,
            observed_time_unix_nano: now,
            severity_number: SEVERITIES[Level::Info as usize],
            severity_text: Level::Info.name().into(),
            body: content(b"shmqd checks whether the collector takes records, as it has refused some"),
            attributes: vec![pair("shmq.event", Value::Text("probe".into()))],
            ..LogRecord::default()
        };
        let resource = self.resource(b"shmqd", std::process::id().into());
        Request { resource_logs: vec![ResourceLogs { resource, scope_logs: ScopeLogs { log_records: vec![probe] } }] }
    }

    fn resource(&self, tag: &[u8], pid: i64) -> Resource {
        let tag = if tag.is_empty() { b"unknown_service" } else { tag };
        let own = [
            pair("service.name", Value::Text(String::from_utf8_lossy(tag).into())),
            pair("process.pid", Value::Integer(pid)),
        ];
        let own = own.into_iter().filter(|own| !self.shared.contains_key(&own.key));
        let shared = self.shared.iter().map(|(key, value)| pair(key, Value::Text(value.clone())));
        Resource { attributes: own.chain(shared).collect() }
    }
}

/// The id of `length` bytes that the first field named `key` holds in hex. All zeros is no id.
fn id_in(event: &Event<'_>, key: &[u8], length: usize) -> Option<Vec<u8>> {
    let (_, hex) = event.fields().find(|&(found, _)| found == key).filter(|(_, hex)| hex.len() == 2 * length)?;
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    let id: Vec<u8> = hex.chunks(2).map(|two| Some(digit(two[0])? << 4 | digit(two[1])?)).collect::<Option<_>>()?;
    id.iter().any(|&byte| byte != 0).then_some(id)
}

/// The places of the fields that say where the record was logged, each with OpenTelemetry's name for it. A `file` or a
/// `line` may be anything, so they count only together with a `function`. Loggers put theirs last.
fn location_in(event: &Event<'_>) -> Option<[(usize, &'static str); 3]> {
    let last = |key: &[u8]| event.fields().enumerate().filter(|(_, (found, _))| *found == key).last();
    let (function, _) = last(b"function")?;
    let (line, _) =
        last(b"line").filter(|(_, (_, line))| str::from_utf8(line).is_ok_and(|line| line.parse::<u32>().is_ok()))?;
    Some([(last(b"file")?.0, "code.file.path"), (line, LINE), (function, "code.function.name")])
}

fn record(event: &Event<'_>, now: u64) -> LogRecord {
    let mut attributes = vec![pair("thread.id", Value::Integer(event.origin.tid().into()))];
    if let Some(loss) = event.loss {
        attributes.push(pair("shmq.event", Value::Text(loss.cause().name().into())));
        attributes.push(pair("shmq.count", Value::Integer(loss.count().try_into().unwrap_or(i64::MAX))));
    }
    attributes.extend(event.id.map(|id| pair(UID, Value::Text(id.to_string()))));
    let location = location_in(event);
    let mut seen = HashSet::new();
    for (at, (key, value, field_type)) in event.record.iter().flat_map(Record::typed_fields).enumerate() {
        let convention = location.iter().flatten().find(|(place, _)| *place == at).map(|(_, name)| *name);
        let field_type = if convention == Some(LINE) { FieldType::Json } else { field_type };
        let mut key = convention.map_or_else(|| String::from_utf8_lossy(key).into_owned(), Into::into);
        // Many stores merge a record's attributes with its resource's.
        let is_own = matches!(&*key, "" | "thread.id" | "service.name" | "process.pid" | "host.name");
        if is_own || key.starts_with("shmq.") || key == UID && event.id.is_some() {
            key.insert_str(0, "field.");
        }
        while !seen.insert(key.clone()) {
            key = format!("{key}#{}", at + 1);
        }
        attributes.push(KeyValue { key, value: of_field(value, field_type) });
    }
    let trace_id = id_in(event, b"trace_id", 16);
    let span_id = trace_id.as_ref().and_then(|_| id_in(event, b"span_id", 8));
    LogRecord {
        time_unix_nano: event.unix_nanos,
        observed_time_unix_nano: now,
        severity_number: SEVERITIES[event.level as usize],
        severity_text: event.level.name().into(),
        body: content(&event.message),
        attributes,
        trace_id: trace_id.unwrap_or_default(),
        span_id: span_id.unwrap_or_default(),
    }
}
