//! `--parse`, `--multiline`, `--strip-ansi` and `--encoding`, through `send` and `run`.

use serde_json::{Value, json};
use shmq_core::{Level, Queue};

use crate::rig::{Process, Rig, assert_has, messages, wait_until};

const TRACE: &str = "Traceback (most recent call last):\n  File \"a.py\", line 1, in <module>\nKeyError: 1";

fn drained(rig: &Rig) -> Vec<Value> {
    rig.run("drain app --format json").json_lines()
}

fn column(records: &[Value], key: &str) -> Value {
    records.iter().map(|record| record[key].clone()).collect()
}

fn wait_for_records(rig: &Rig, count: u64) {
    wait_until("the records are in the queue", || rig.stat()["pending"] == count);
}

#[test]
fn parsed_lines_have_their_own_levels_pids_and_typed_fields() {
    let (rig, queue) = Rig::with_queue(256);
    let lines = [
        r#"{"level":50,"pid":7,"msg":"one","id":18446744073709551615,"err":{"code":[1]}}"#,
        "\x1b[1mtwo\x1b[0m",
        "level=warn pid=8 msg=three ms=1.5",
        "<7>four",
    ];
    rig.write("web", lines.join("\r\n"));
    let sender = rig.start("send app web --parse auto --strip-ansi --level notice");
    let own = sender.running.0.id();
    assert_eq!(sender.finish().stderr, "");
    let mut consumer = queue.consumer().unwrap();
    let batch = consumer.take(Default::default()).unwrap();
    let values: Vec<_> = batch.records().flat_map(|record| record.values()).map(|(_, value)| value).collect();
    assert_eq!(values, [u64::MAX.into(), shmq_core::Value::Json(br#"{"code":[1]}"#), 1.5.into()]);
    drop(batch);
    drop(consumer);
    let records = drained(&rig);
    assert_eq!(column(&records, "message"), json!(["one", "two", "three", "four"]));
    assert_eq!(column(&records, "level"), json!(["error", "notice", "warning", "debug"]));
    assert_eq!(column(&records, "pid"), json!([7, own, 8, own]));
    assert_eq!(column(&records, "tag"), json!(["web", "web", "web", "web"]));
}

#[test]
fn the_queues_level_filters_by_the_parsed_one() {
    let (rig, queue) = Rig::with_queue(256);
    queue.set_min_level(Level::Warning);
    rig.write("web", "level=info msg=a\nlevel=error msg=b\nlevel=info pid=7 msg=c\nlevel=error pid=7 msg=d");
    rig.ok("send app web --parse logfmt --level debug");
    assert_eq!(messages(&queue), [b"b", b"d"]);
}

/// The input stays open, so only the quiet time can end the record.
fn assert_trace_goes_when_quiet(rig: &Rig, queue: &Queue, mut process: Process) {
    process.feed(format!("{TRACE}\n"));
    wait_for_records(rig, 1);
    process.feed("held at the end\n");
    assert_eq!(process.finish().status, Some(0));
    assert_eq!(messages(queue), [TRACE.as_bytes(), b"held at the end"]);
}

#[test]
fn a_trace_is_sent_after_a_quiet_time() {
    let (rig, queue) = Rig::with_queue(256);
    assert_trace_goes_when_quiet(&rig, &queue, rig.start("send app --multiline"));
    assert_trace_goes_when_quiet(&rig, &queue, rig.start("run app --multiline -- cat"));
}

#[test]
fn text_that_triples_when_decoded_does_not_wait_for_more() {
    let (rig, _queue) = Rig::with_queue(4096);
    rig.write("euros", [[0x80; 99].as_slice(), b"\n"].concat().repeat(600));
    let _running = rig.start("run app --encoding cp1252 -- cat euros -");
    wait_for_records(&rig, 600);
}

#[test]
fn run_reads_each_output_on_its_own() {
    let (rig, _queue) = Rig::with_queue(256);
    rig.write("out", b"{\"level\":20,\"msg\":\"caf\xE9\"}\n");
    rig.write("err", TRACE);
    rig.write("script", "cat err >&2; cat out");
    rig.ok("run app --parse auto --multiline --encoding latin1 -- sh script");
    let mut records = drained(&rig);
    records.sort_by_key(|record| record["level"].to_string());
    assert_eq!(column(&records, "level"), json!(["debug", "error"]));
    assert_eq!(column(&records, "message"), json!(["café", TRACE]));
}

#[test]
fn send_says_once_that_input_is_not_utf8_and_converts_it_when_told() {
    let (rig, queue) = Rig::with_queue(256);
    rig.write("latin", b"tea\ncaf\xE9\ncaf\xE9");
    let said = rig.fails("send app latin latin", 0);
    assert_eq!(said.lines().count(), 1);
    assert_has(&said, "line 2 of latin is not UTF-8");
    assert_has(&said, "--encoding");
    assert_eq!(messages(&queue)[1], b"caf\xE9");
    rig.ok("send app latin --encoding ISO-8859-1");
    assert_eq!(messages(&queue), ["tea", "café", "café"].map(str::as_bytes));

    rig.write("wide", b"t\0e\0a\0");
    assert_has(&rig.fails("send app wide", 0), "line 1 of wide is not UTF-8");
    assert_has(&rig.fails("send app latin --encoding utf-8", 0), "2 sequences");
    assert_has(&rig.fails("send app latin --encoding klingon", 2), "not a known encoding");
}

#[test]
fn fields_label_every_line_and_every_part_of_a_long_one() {
    let (rig, queue) = Rig::with_queue(256);
    rig.write("web", format!("{{\"msg\":\"one\",\"n\":1}}\n{}\n", "x".repeat(queue.max_record())));
    assert_eq!(
        rig.run("send app web --parse json --field env=a=b --field zone=").stderr.matches("split 1 line").count(),
        1
    );
    rig.run("run app --field env=run -- echo two");
    let wanted = json!([
        {"env": "a=b", "zone": "", "n": 1},
        {"env": "a=b", "zone": "", "part": "1", "continued": "true"},
        {"env": "a=b", "zone": "", "part": "2"},
        {"env": "run"},
    ]);
    assert_eq!(column(&drained(&rig), "fields"), wanted);
    assert_has(&rig.start("send app web --field env").finish().stderr, "expected KEY=VALUE");
    rig.run("create small --size 64KiB --max-record 1KiB");
    let huge = format!("run small --field a={} -- true", "x".repeat(600));
    assert_has(&rig.start(&huge).finish().stderr, "bytes of each record; this queue allows");
}

#[test]
fn a_runtimes_log_is_unwrapped_and_its_pieces_are_joined() {
    let (rig, _queue) = Rig::with_queue(256);
    rig.write("cri", "2026-01-02T03:04:05Z stderr P {\"level\":\"error\",\n2026-01-02T03:04:06Z stderr F \"msg\":\"a\"}\r\n2026-01-02T03:04:07Z stdout P c\rut");
    rig.write("docker", r#"{"log":"WARNING:root:c\n","stream":"stdout","time":"2026-01-02T03:04:08Z"}"#);
    rig.run("send app cri --parse cri");
    rig.run("send app docker --parse docker");
    let records = drained(&rig);
    assert_eq!(column(&records, "message"), json!(["a", "c\rut", "WARNING:root:c"]));
    assert_eq!(column(&records, "level"), json!(["error", "info", "warning"]));
    assert_eq!(records[1]["fields"]["continued"], "true");
    assert_eq!(records[0]["fields"], json!({"stream": "stderr", "time": "2026-01-02T03:04:05Z"}));
}
