//! `send`.

use std::fs::{self, File};

use serde_json::json;
use shmq_core::Order;

use crate::rig::{Rig, assert_has, messages, numbered, wait_until};
use crate::terminal::Terminal;

#[test]
fn line_ends_and_byte_order_marks_change_nothing() {
    let (rig, queue) = Rig::with_queue(256);
    let clean = "première\n\n  spaced \t\n\u{1F980} \u{0A0D}\n";
    let windows = format!("\u{FEFF}{}", clean.replace('\n', "\r\n"));
    let files: [Vec<u8>; 7] = [
        clean.into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.trim_end().into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for file in files {
        rig.write("input", &file);
        rig.ok("send app input");
        assert_eq!(messages(&queue), clean.lines().map(str::as_bytes).collect::<Vec<_>>(), "{file:?}");
    }
}

#[test]
fn other_bytes_are_kept_exactly_and_an_empty_file_gives_nothing() {
    let (rig, queue) = Rig::with_queue(256);
    let line: Vec<u8> = (0..=255).filter(|byte| !b"\r\n".contains(byte)).collect();
    rig.write("bytes", &line);
    rig.write("empty", "");
    rig.write("mark", "\u{FEFF}");
    assert_has(&rig.fails("send app empty bytes mark bytes", 0), "is not UTF-8");
    assert_eq!(messages(&queue), [line.clone(), line]);
}

#[test]
fn records_carry_the_level_and_the_tag_or_the_files_name() {
    let (rig, _queue) = Rig::with_queue(256);
    let long_name = format!("x{}", "é".repeat(40));
    rig.write("a.log", "one");
    rig.write(&long_name, "two");
    let mut sender = rig.start(&format!("send app ./a.log {long_name} -"));
    sender.feed("three");
    assert_eq!(sender.finish().status, Some(0));
    rig.ok("send app a.log --level WARN --tag web");
    let records = rig.run("drain app --format json").json_lines();
    let got: Vec<_> = records.iter().map(|record| json!([record["level"], record["tag"], record["message"]])).collect();
    let wanted = json!([
        ["info", "a.log", "one"],
        ["info", long_name[..63], "two"],
        ["info", "shmq", "three"],
        ["warning", "web", "one"]
    ]);
    assert_eq!(json!(got), wanted);
}

#[test]
fn an_unreadable_file_is_named_before_anything_is_sent() {
    let (rig, _queue) = Rig::with_queue(64);
    rig.write("good", "one\n");
    assert_has(&rig.fails("send app good missing", 1), "nothing was sent: cannot read missing: No such file");
    assert_has(&rig.fails("send app good .", 1), "Is a directory");
    assert_eq!(rig.stat()["appended"], 0);
}

#[test]
fn a_line_over_the_limit_is_split_and_marked() {
    let rig = Rig::new();
    rig.ok("create app --size 256K --max-record 1K");
    let (fitting, long) = ("f".repeat(1024), "€".repeat(700));
    rig.write("input", format!("{fitting}\n{long}\nafter\n"));
    assert_has(&rig.fails("send app input", 0), "split 1 line over the record limit of 1024 bytes");
    let records = rig.run("drain app --format json").json_lines();
    let fields = json!([{}, {"part": "1", "continued": "true"}, {"part": "2", "continued": "true"}, {"part": "3"}, {}]);
    assert_eq!(json!(records.iter().map(|record| &record["fields"]).collect::<Vec<_>>()), fields);
    let joined: String = records.iter().map(|record| record["message"].as_str().unwrap()).collect();
    assert_eq!(joined, fitting + &long + "after");
}

#[test]
fn an_endless_line_takes_bounded_memory() {
    let (rig, _queue) = Rig::with_queue(1024);
    let mut sender = rig.start("send app --when-full drop");
    (0..128).for_each(|_| sender.feed(vec![b'x'; 1 << 20]));
    let status = fs::read_to_string(format!("/proc/{}/status", sender.running.0.id())).unwrap();
    let peak: u64 = crate::rig::line_with(&status, "VmHWM").split(' ').nth(1).unwrap().parse().unwrap();
    assert!(peak < 48 << 10, "it took {peak} KiB");
    assert_eq!(sender.finish().status, Some(0));
}

#[test]
fn a_slow_pipes_lines_arrive_at_once() {
    let (rig, queue) = Rig::with_queue(64);
    let mut sender = rig.start("send app");
    for (count, text) in (1..).zip(["\n", "a\r", "\nb\nunfin", "ished\r\n"]) {
        sender.feed(text);
        wait_until("the line arrives", || rig.stat()["appended"] == count);
    }
    sender.finish();
    assert_eq!(messages(&queue), ["", "a", "b", "unfinished"].map(str::as_bytes));
}

#[test]
fn waiting_without_a_consumer_is_said_once_and_drops_nothing() {
    let ((rig, _queue), text) = (Rig::with_queue(64), numbered("line", 20_000));
    rig.write("input", &text);
    let sender = rig.start("send app input");
    wait_until("it complains", || sender.stderr().contains("is full and has no consumer"));
    let (output, said) = rig.drain_beside([sender]);
    assert!(output == text && said.lines().count() == 1, "{said}");
    assert_eq!(rig.stat()["dropped"], 0);
}

#[test]
fn a_wait_ends_with_the_timeout_or_the_queue() {
    let (rig, queue) = Rig::with_queue(64);
    rig.write("input", numbered("line", 20_000));
    let error = rig.fails("send app input --timeout 10ms", 1);
    assert_has(&error.replace(',', ""), &format!("after {} records: it stayed full", messages(&queue).len()));
    assert_eq!(rig.stat()["dropped"], 0);

    let mut consumer = queue.consumer().unwrap();
    consumer.set_status("sink file: disk full");
    let sender = rig.start("send app input");
    wait_until("it complains", || sender.stderr().contains("cannot deliver (sink file: disk full)"));
    rig.ok("rm --force app");
    drop(consumer);
    let sent = sender.finish();
    assert_eq!(sent.status, Some(1));
    assert_has(&sent.stderr, "it was removed");
}

#[test]
fn drops_are_counted_exactly_and_said() {
    let (rig, _queue) = Rig::with_queue(64);
    rig.write("input", numbered("line", 5000));
    let (said, stat) = (rig.fails("send app input --when-full drop", 0), rig.stat());
    let [appended, dropped] = ["appended", "dropped"].map(|key| stat[key].as_u64().unwrap());
    assert!(appended > 0 && dropped > 0 && appended + dropped == 5000, "{stat}");
    assert_has(&said.replace(',', ""), &format!("dropped {dropped} records"));
}

#[test]
fn six_senders_through_a_small_queue_keep_every_line_in_order() {
    for order in [Order::Clock, Order::Ticket] {
        let rig = Rig::new();
        let _queue = rig.queue("app", 256, order);
        let names = ["a", "b", "c", "d", "e", "f"];
        names.iter().for_each(|name| rig.write(name, numbered(name, 10_000).replace('\n', "\r\n")));
        let (output, _) = rig.drain_beside(names.map(|name| rig.start(&format!("send app {name}"))));
        assert_eq!(output.lines().count(), 60_000);
        for name in names {
            assert!(output.lines().filter(|line| line.starts_with(name)).eq(numbered(name, 10_000).lines()));
        }
    }
}

#[test]
fn a_large_file_shows_progress_on_a_terminal_and_clears_it() {
    let (rig, _queue) = Rig::with_queue(16 << 10);
    File::create(rig.path("large")).unwrap().set_len(8 << 20).unwrap();
    let mut terminal = Terminal::start(&rig, "send app large", &[]);
    assert_eq!(terminal.finish(), Some(0));
    assert_has(&String::from_utf8_lossy(&terminal.written), "% of 8 MiB");
    assert!(!terminal.screen().contains('%'));
}
