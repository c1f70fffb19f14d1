//! `stat`, `ls` and `metrics`, and what holds for every command that only looks.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};
use shmq_core::{Limit, Order};

use crate::rig::{HOSTILE, Process, Rig, assert_harmless, assert_has, flood, line_with, wait_until};
use crate::terminal::Terminal;

const LOOKS: [&str; 9] = [
    "stat app",
    "stat app --json",
    "ls",
    "ls --json",
    "metrics --producers",
    "peek app",
    "peek app --format json",
    "check app",
    "check app --json",
];

fn keys(object: &Value) -> String {
    let mut keys: Vec<_> = object.as_object().unwrap().keys().map(String::as_str).collect();
    keys.sort();
    keys.join(" ")
}

#[test]
fn the_json_keys_are_stable() {
    let (rig, queue) = Rig::with_queue(64);
    let _roles = (queue.producer("web").unwrap(), queue.consumer().unwrap());
    let stat = rig.stat();
    let wanted = "appended by_level by_tag capacity_bytes consumer consumer_errors damaged delivered dropped format \
        history lanes_in_use max_producers max_record_bytes min_level name oldest_age_seconds order path pending \
        pending_bytes producers sinks size_bytes tag_levels used_bytes";
    assert_eq!(keys(&stat), wanted);
    assert_eq!(keys(&stat["producers"][0]), "alive appended dropped lane pending pending_bytes pid tag tid uid");
    assert_eq!(keys(&stat["by_tag"][0]), "appended bytes dropped pending recent tag");
    assert_eq!(keys(&stat["by_level"][0]), "appended bytes level pending");
    assert_eq!(stat["consumer"], json!({"pid": std::process::id()}));
    assert_eq!(serde_json::from_str::<Value>(&rig.ok("ls --json")).unwrap(), json!([stat]));
}

#[test]
fn stat_shows_each_producer_and_a_failing_sink() {
    let ((rig, queue), pid) = (Rig::with_queue(64), std::process::id());
    let mut noisy = queue.producer("noisy").unwrap();
    rig.write("quiet.log", "one\ntwo\n");
    rig.ok("send app quiet.log");
    let (accepted, mut consumer) = (flood(&mut noisy), queue.consumer().unwrap());
    consumer.take(Limit::entries(1)).unwrap().ack();
    consumer.set_status("sink file: disk full\nsink otlp: refused");

    let table = rig.ok("stat app");
    assert_has(&line_with(&table, "  noisy"), &format!("noisy alive {accepted} 1 {accepted} "));
    assert_has(&line_with(&table, "  quiet.log"), "quiet.log gone 2 0 1 ");
    assert!(table.find("noisy") < table.find("quiet.log"));
    assert_has(&line_with(&table, "backlog"), &format!("backlog {} records", accepted + 1));
    assert_eq!(line_with(&table, "consumer"), format!("consumer pid {pid}, failing"));
    assert_eq!(line_with(&table, "otlp"), "error sink otlp: refused");
    assert_eq!(rig.stat()["consumer_errors"], json!(["sink file: disk full", "sink otlp: refused"]));
}

#[test]
fn totals_survive_producers_and_consumers() {
    let (rig, queue) = Rig::with_queue(64);
    rig.write("input", "one\ntwo\n");
    let accepted = flood(&mut queue.producer("noisy").unwrap());
    for _ in 0..20 {
        rig.ok("drain app");
        rig.ok("send app input");
    }
    let stat = rig.stat();
    assert_eq!(
        [&stat["appended"], &stat["delivered"], &stat["pending"], &stat["dropped"]],
        [accepted + 40, accepted + 38, 2, 1]
    );
    assert!(stat["consumer"].is_null() && stat["oldest_age_seconds"].as_f64().unwrap() < 600.0);
}

#[test]
fn ls_does_not_call_a_folder_empty_that_it_cannot_list() {
    let rig = Rig::new();
    rig.write("file", "");
    let error =
        String::from_utf8(rig.command("ls").env("SHMQ_DIR", rig.path("file")).output().unwrap().stderr).unwrap();
    assert!(error.contains("cannot list") && !error.contains("no queues"), "{error}");
}

#[test]
fn ls_lists_every_queue_and_no_other_file() {
    let rig = Rig::new();
    assert_has(&rig.fails("ls", 0), "no queues in");
    assert_eq!(rig.ok("ls --json"), "[]\n");
    let (app, tickets) = (rig.queue("app", 64, Order::Clock), rig.queue("tickets", 128, Order::Ticket));
    let (_consumer, mut producer) = (app.consumer().unwrap(), tickets.producer("web").unwrap());
    producer.append_batch(&["a", "b"]).unwrap();
    rig.write("notes", "no queue");
    rig.write("short", &fs::read(app.path()).unwrap()[..5000]);

    let listed = rig.run("ls");
    assert_eq!((listed.status, listed.stdout.lines().count()), (Some(0), 4));
    assert_eq!(line_with(&listed.stdout, "app"), format!("app 64 KiB 0% 0 - 0 0 pid {}", std::process::id()));
    assert!(line_with(&listed.stdout, "tickets").ends_with("% 2 - 0 1 none"));
    assert_has(&line_with(&listed.stdout, "short"), "short ? ?");
    assert_has(&listed.stderr, "truncated");
    assert_has(&rig.fails("ls app short", 1), "truncated");
    assert_has(&rig.run("metrics").stdout, "shmq_up{queue=\"short\"} 0\n");
}

#[test]
fn metrics_give_each_figure_once() {
    let (rig, queue) = Rig::with_queue(64);
    let mut producer = queue.producer("a\"b\\c").unwrap();
    let (accepted, pid) = (flood(&mut producer), std::process::id());
    let metrics = rig.ok("metrics app ./app --producers");
    for wanted in [
        "# TYPE shmq_dropped_records_total counter\nshmq_dropped_records_total{queue=\"app\"} 1\n#",
        "# TYPE shmq_consumer_up gauge\nshmq_consumer_up{queue=\"app\"} 0\n#",
        &format!("shmq_pending_records{{queue=\"app\"}} {accepted}\n"),
        &format!(r#"shmq_producer_dropped_records_total{{queue="app",tag="a\"b\\c",pid="{pid}",lane="0"}} 1"#),
    ] {
        assert_has(&metrics, wanted);
    }
    assert!(!rig.ok("metrics").contains("shmq_producer_"));
}

#[test]
fn looking_works_on_a_read_only_copy_and_changes_no_byte() {
    // This process stays out of the queue: a fork for another test would take a lease in it.
    let (live, rig) = (Rig::new(), Rig::new());
    live.ok("create app --size 64K");
    let mut sender = live.start("send app");
    sender.feed("last words\n");
    wait_until("it is sent", || live.ok("peek app").contains("last words"));
    wait_until("the sender rests", || {
        fs::read_to_string(format!("/proc/{}/stat", sender.running.0.id())).unwrap().contains(") S ")
    });
    let before = fs::read(live.path("app")).unwrap();
    rig.write("app", &before);
    fs::set_permissions(rig.path("app"), Permissions::from_mode(0o444)).unwrap();
    for words in LOOKS {
        assert_eq!(rig.run(words).stderr + &live.run(words).stderr, "");
    }
    assert_has(&rig.ok("peek app"), "last words");
    assert_eq!([&live, &rig].map(|rig| rig.stat()["producers"][0]["alive"].clone()), [true, false]);
    assert!([rig.path("app"), live.path("app")].iter().all(|path| fs::read(path).unwrap() == before));
}

#[test]
fn untrusted_text_reaches_no_terminal_and_stays_whole_in_json() {
    let (rig, queue) = Rig::with_queue(64);
    let (mut producer, mut consumer) = (queue.producer(HOSTILE).unwrap(), queue.consumer().unwrap());
    producer.log(shmq_core::Level::Info, HOSTILE, &[(HOSTILE, HOSTILE.as_bytes())]).unwrap();
    flood(&mut producer);
    consumer.set_status(HOSTILE);
    rig.queue(HOSTILE, 64, Order::Clock);
    rig.write(&format!("{HOSTILE}2"), "SHMQUEUE");
    let others = [
        "stat missing".into(),
        format!("stat {HOSTILE}"),
        format!("send app ./{HOSTILE}3"),
        format!("create {HOSTILE}"),
    ];
    for words in LOOKS.into_iter().chain(others.iter().map(String::as_str)) {
        let ended = rig.run(words);
        let output = ended.stdout + &ended.stderr;
        assert_has(&output, "owned");
        assert_harmless(&output);
        assert!(!output.contains("\nforged"), "{words}: {output}");
    }
    assert_eq!(rig.stat()["producers"][0]["tag"], HOSTILE);
    drop(consumer);
    assert_harmless(&rig.ok("drain app"));
}

#[test]
fn colour_is_for_a_terminal_without_no_color() {
    let (rig, _queue) = Rig::with_queue(64);
    for words in ["ls", "stat app", "check app"] {
        assert_harmless(&rig.ok(words));
        for (environment, has_colour) in
            [(("NO_COLOR", ""), true), (("NO_COLOR", "1"), false), (("TERM", "dumb"), false)]
        {
            let mut terminal = Terminal::start(&rig, words, &[environment]);
            assert_eq!(terminal.finish(), Some(0));
            assert_eq!((terminal.has_colour(), terminal.written.contains(&0x1b)), (has_colour, has_colour));
        }
    }
}

#[test]
fn a_closed_pipe_ends_every_look_quietly_and_hides_no_failure() {
    let (rig, queue) = Rig::with_queue(64);
    queue.producer("web").unwrap().append(b"one").unwrap();
    for words in LOOKS {
        let (_, writer) = io::pipe().unwrap();
        let ended = Process::start(&mut rig.command(words), Some(writer.into())).finish();
        assert_eq!((ended.status, &*ended.stderr), (Some(words.starts_with("check").into()), ""), "{words}");
    }
}
