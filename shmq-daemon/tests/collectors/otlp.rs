//! The otlp sink's requests, and what it makes of each answer.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant, SystemTime};

use flate2::Compression;
use prost::Message;
use shmq_core::{Level, Log, WhenFull};

use crate::otlp_collector::schema::{self, PartialSuccess, Response, Status, Value};
use crate::otlp_collector::{PROTOBUF, Request, THREE, bytes, partial_success, start, with_three};
use crate::rig::{Rig, Sample, accept};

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
fn a_uid_is_added_only_on_request_and_outlasts_a_kill() {
    let attributes = |collector: &TcpListener| {
        let request = Request::receive(collector);
        let text_of = |pair: &schema::KeyValue| format!("{}={}", pair.key, bytes(&pair.value).escape_ascii());
        Vec::from_iter(
            request.records().iter().map(|record| Vec::from_iter(record.attributes[1..].iter().map(text_of))),
        )
    };
    let mut rig = Rig::new();
    (0..2).for_each(|_| rig.append(&Sample::new(b"same", &[("log.record.uid", b"own")])));
    assert_eq!(attributes(&start(&mut rig, "", "")), [["log.record.uid=own"]; 2]);
    rig.kill();
    let first = attributes(&start(&mut rig, "", "uid = true"));
    for record in &first {
        assert_eq!(record[0].strip_prefix("log.record.uid=").map(str::len), Some(32));
        assert_eq!(record[1..], ["field.log.record.uid=own"]);
    }
    assert_ne!(first[0], first[1]);
    rig.kill();
    assert_eq!(attributes(&start(&mut rig, "", "uid = true")), first);
}

#[test]
fn a_source_location_gets_the_conventional_names() {
    let mut rig = Rig::new();
    rig.append(&Sample::new(b"", &[("file", b"upload"), ("file", b"a.c"), ("line", b"7"), ("function", b"main")]));
    rig.append(&Sample::new(b"", &[("file", b"data.csv"), ("line", b"7")]));
    let records = Request::receive(&start(&mut rig, "", "")).records();
    let keys = |at: usize| Vec::from_iter(records[at].attributes[1..].iter().map(|pair| &*pair.key));
    assert_eq!(keys(0), ["file", "code.file.path", "code.line.number", "code.function.name"]);
    assert_eq!(records[0].attributes[3].value.value, Some(Value::Integer(7)));
    assert_eq!(keys(1), ["file", "line"]);
}

#[test]
fn fields_keep_their_types_through_a_relay() {
    let any = |value| schema::AnyValue { value };
    let array = schema::ArrayValue {
        values: vec![any(Some(Value::Integer(1))), any(None), any(Some(Value::Text("é".into())))],
    };
    let member = schema::KeyValue { key: "a".into(), value: any(Some(Value::Array(array))) };
    let cases = [
        ("7".into(), Value::Text("7".into())),
        (i64::MIN.into(), Value::Integer(i64::MIN)),
        (u64::MAX.into(), Value::Text(u64::MAX.to_string())),
        (2.0.into(), Value::Double(2.0)),
        (f64::INFINITY.into(), Value::Text("Infinity".into())),
        (false.into(), Value::Boolean(false)),
        (
            shmq_core::Value::Json(br#" {"a": 0, "a": [ 1 , null, "\u00e9"]} "#),
            Value::Map(schema::KeyValueList { values: vec![member] }),
        ),
        (shmq_core::Value::Json(b"{no"), Value::Text("{no".into())),
        (shmq_core::Value::Json(&[b'['; 5000]), Value::Text("[".repeat(5000))),
    ];
    let (mut rig, values) = (Rig::new(), cases.each_ref().map(|(given, _)| ("k", *given)));
    rig.producer.append_all([Log::new(Level::Info, "m").with_values(&values)], WhenFull::Drop).unwrap();
    let record = Request::receive(&start(&mut rig, "", "best_effort = true")).records().remove(0);
    let found: Vec<_> = record.attributes.into_iter().skip(1).map(|pair| pair.value.value.unwrap()).collect();
    assert_eq!(found, cases.map(|(_, wanted)| wanted));
}

#[test]
fn passing_troubles_a_broken_connection_and_silence_are_retried() {
    for status in [408, 429, 500, 502, 503, 504, 507] {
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
    let as_the_collector_says_it = Status { message: "http: request body too large".into() }.encode_to_vec();
    for (status, body) in [(413, Vec::new()), (400, as_the_collector_says_it)] {
        let mut rig = Rig::new();
        rig.append_numbers(0..40);
        let (collector, mut accepted) = (start(&mut rig, "", "best_effort = true"), Vec::new());
        while accepted.len() < 39 {
            match Request::receive(&collector) {
                request if request.messages().contains(&"17".into()) => drop(request.answer(status, "", &body)),
                request if request.is_probe() => drop(request.accept()),
                request => accepted.extend(request.accept()),
            }
        }
        assert!(accepted.into_iter().eq((0..40).filter(|&number| number != 17).map(|number| number.to_string())));
        rig.wait_for_message(&format!("answered {status}"));
    }
}

#[test]
fn a_collector_that_hangs_up_on_a_request_gets_a_smaller_one() {
    let (_rig, collector) = with_three("", "");
    // Closing with bytes unread resets the connection.
    accept(&collector).read_exact(&mut [0]).unwrap();
    assert_eq!(Request::receive(&collector).accept(), ["0", "1"]);
    assert_eq!(Request::receive(&collector).accept(), ["2"]);
}

#[test]
fn an_answer_that_faults_the_set_up_keeps_the_records_and_is_retried_slowly() {
    let bare = [301, 302, 307, 308, 401, 403, 404, 405, 407, 415, 431, 501, 511];
    let bare = bare.map(|status| (status, "Location: /moved\r\n", ""));
    let worded = [
        (200, "Content-Type: text/html\r\n", "\n<!DOCTYPE html><title>Sign in</title>"),
        (200, "Content-Type: application/json\r\n", r#"{"error":"sign in"}"#),
        (200, "Content-Type: application/json\r\n", r#"{"success":false,"message":"sign in"}"#),
        (200, PROTOBUF, "<html>"),
        // As protobuf, this is a sound message with one unknown field.
        (200, "", "hi"),
        (400, "", "Client sent an HTTP request to an HTTPS server.\n"),
        (400, "", "<title>400 No required SSL certificate was sent</title>"),
    ];
    let check = |(status, headers, body): (u16, &str, &str)| {
        let (mut rig, collector) = with_three("", "");
        let request = Request::receive(&collector);
        let start = Instant::now();
        request.answer(status, headers, body.as_bytes());
        rig.append_numbers(3..4);
        assert_eq!(Request::receive(&collector).accept()[0], "0", "{status} {body}");
        assert!(start.elapsed() >= Duration::from_millis(500), "{status} {body}");
        let said = rig.stderr();
        assert!(said.contains("is failing") && said.contains(&format!("answered {status}")), "{said}");
        assert!(!said.contains("rejected"), "{said}");
    };
    std::thread::scope(|scope| {
        for case in bare.into_iter().chain(worded) {
            scope.spawn(move || check(case));
        }
    });
}

#[test]
fn a_success_in_any_of_otlps_forms_is_not_sent_again() {
    let (mut rig, collector) = with_three("", "");
    Request::receive(&collector).accept();
    let json = "Content-Type: application/json\r\n";
    let forms = [
        (204, "", ""),
        (200, PROTOBUF, "\n\0"),
        (202, json, "{}"),
        (200, json, r#"{"partialSuccess":{}}"#),
        (200, json, r#"{"partial_success":{"rejected_log_records":0}}"#),
        (200, json, r#"{"partial_success":null}"#),
        (200, json, r#"{"took":3,"errors":false,"code":0}"#),
    ];
    for (number, (status, headers, body)) in (3..).zip(forms) {
        rig.append_numbers(number..number + 1);
        assert_eq!(Request::receive(&collector).answer(status, headers, body.as_bytes()), [number.to_string()]);
    }
    rig.wait_until_acknowledged();
    assert!(!rig.stderr().contains("error"), "{}", rig.stderr());
}

#[test]
fn a_partial_success_is_counted_when_it_is_long_or_packed_or_json() {
    let mut packed = Vec::new();
    let plain = partial_success(2, "old".into());
    flate2::read::GzEncoder::new(&*plain, Compression::fast()).read_to_end(&mut packed).unwrap();
    for (headers, body, report) in [
        (PROTOBUF, partial_success(2, "old ".repeat(1_000_000)), "rejected 2 records"),
        ("Content-Encoding: gzip\r\n", packed, "rejected 2 records"),
        ("", br#"{"partialSuccess":{"rejectedLogRecords":"2"}}"#.to_vec(), "rejected 2 records"),
        ("", br#"{"partial_success":{"rejected_log_records":2}}"#.to_vec(), "rejected 2 records"),
        (PROTOBUF, partial_success(2, "x".repeat(4 << 20)), "exceeds 4 MiB"),
        (PROTOBUF, partial_success(2, "x".repeat(4 << 20)), "rejected 2 records"),
    ] {
        let (rig, collector) = with_three("", "");
        Request::receive(&collector).answer(200, headers, &body);
        rig.wait_for_message(report);
    }
}

#[test]
fn a_success_that_breaks_off_is_sent_again() {
    for rest in [
        "Content-Length: 9\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n",
    ] {
        let (mut rig, collector) = with_three("", "");
        Request::receive(&collector).stream.write_all(format!("HTTP/1.1 200 OK\r\n{rest}").as_bytes()).unwrap();
        rig.append_numbers(3..4);
        assert_eq!(Request::receive(&collector).accept()[0], "0", "{rest:?}");
    }
}

#[test]
fn a_warning_is_logged_but_not_for_every_request() {
    let (mut rig, collector) = with_three("", "");
    for number in 3..6 {
        Request::receive(&collector).answer(200, PROTOBUF, &partial_success(0, "near\nquota".into()));
        rig.wait_until_acknowledged();
        rig.append_numbers(number..number + 1);
    }
    let said = rig.stderr();
    assert!(said.matches(r"warns: near\nquota").count() == 1 && !said.contains("rejected"), "{said}");
}

#[test]
fn a_user_and_password_in_the_url_are_decoded_and_yield_to_a_header() {
    for (credentials, more, expected) in [
        ("me:p%40ss", "", "Basic bWU6cEBzcw=="),
        ("me:p@ss", "", "Basic bWU6cEBzcw=="),
        ("a%40b", "", "Basic YUBiOg=="),
        ("me:100%", "", "Basic bWU6MTAwJQ=="),
        ("me:p%40ss", "headers.Authorization = 'Bearer x'", "Bearer x"),
    ] {
        let mut rig = Rig::new();
        rig.append_numbers(0..1);
        let collector = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = collector.local_addr().unwrap();
        rig.start(&format!("type = 'otlp'\nendpoint = 'http://{credentials}@{address}'\n{more}"));
        assert_eq!(Request::receive(&collector).headers["authorization"], expected);
    }
}

#[test]
fn sound_trace_and_span_ids_become_otlps_own_and_stay_attributes() {
    const TRACE: &str = "000102030405060708090a0B0c0D0e0F";
    const SPAN: &str = "0001020304050607";
    // The fields, and how many bytes of each id are expected.
    let cases = [
        (TRACE, SPAN, 16, 8),
        (TRACE, "+001020304050607", 16, 0),
        (TRACE, "0000000000000000", 16, 0),
        (SPAN, SPAN, 0, 0),
        ("request-7", "", 0, 0),
    ];
    let mut rig = Rig::new();
    for (trace, span, ..) in cases {
        rig.append(&Sample::new(b"m", &[("trace_id", trace.as_bytes()), ("span_id", span.as_bytes())]));
    }
    let records = Request::receive(&start(&mut rig, "", "")).records();
    assert_eq!(records.len(), cases.len());
    for (record, (trace, span, trace_length, span_length)) in records.iter().zip(cases) {
        assert_eq!(record.trace_id, Vec::from_iter(0..trace_length));
        assert_eq!(record.span_id, Vec::from_iter(0..span_length));
        assert!(record.attributes[1..].iter().map(|pair| bytes(&pair.value)).eq([trace, span].map(str::as_bytes)));
    }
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
