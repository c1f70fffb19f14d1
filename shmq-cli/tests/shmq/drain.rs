//! `drain`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};

use nix::poll::{PollFd, PollFlags, poll};
use serde_json::json;
use shmq_core::Level;

use crate::rig::{Process, Rig, assert_has, flood, messages, numbered, wait_until};

const LINES: usize = 20_000;

fn with_backlog() -> (Rig, shmq_core::Queue, String) {
    let ((rig, queue), text) = (Rig::with_queue(4096), numbered("line", LINES));
    rig.write("input", &text);
    rig.ok("send app input");
    (rig, queue, text)
}

#[test]
fn each_format_gives_the_record_once() {
    let (rig, queue) = Rig::with_queue(64);
    let (mut producer, pid) = (queue.producer("web").unwrap(), std::process::id());
    let mut drain = |format: &str| {
        producer.log(Level::Error, "a\tb", &[("key", b"value")]).unwrap();
        rig.run(&format!("drain app --format {format}"))
    };
    assert!(drain("text").stdout.ends_with(&format!("Z ERROR web[{pid}]: a\\tb key=value\n")));
    assert_eq!(drain("raw").stdout, "a\tb\n");
    let records = drain("json").json_lines();
    assert_eq!(
        json!([records.len(), records[0]["message"], records[0]["fields"]]),
        json!([1, "a\tb", {"key": "value"}])
    );
    assert_eq!(rig.ok("drain app"), "");
}

#[test]
fn a_loss_is_in_the_stream_or_for_raw_on_stderr() {
    let (rig, queue) = Rig::with_queue(64);
    let mut producer = queue.producer("web").unwrap();
    let accepted = flood(&mut producer);
    let entries = rig.run("drain app --format json").json_lines();
    assert_eq!(
        json!([entries.len(), entries[accepted]["event"], entries[accepted]["count"]]),
        json!([accepted + 1, "dropped", 1])
    );
    let accepted = flood(&mut producer);
    let raw = rig.run("drain app --format raw");
    assert_eq!(raw.stdout.lines().count(), accepted);
    assert_has(&raw.stderr, "1 record dropped");
}

#[test]
fn a_closed_pipe_ends_it_quietly_with_the_rest_still_queued() {
    let (rig, queue, text) = with_backlog();
    let (reader, writer) = io::pipe().unwrap();
    let capacity = nix::fcntl::fcntl(&reader, nix::fcntl::FcntlArg::F_SETPIPE_SZ(1)).unwrap() as usize;
    let drain = Process::start(&mut rig.command("drain app --format raw"), Some(writer.into()));
    poll(&mut [PollFd::new(std::os::fd::AsFd::as_fd(&reader), PollFlags::POLLIN)], 60_000_u16).unwrap();
    drop(reader);
    let ended = drain.finish();
    assert_eq!((ended.status, &*ended.stderr), (Some(0), ""));
    let written_whole = text[..capacity].matches('\n').count();
    assert!(messages(&queue).iter().eq(text.lines().skip(written_whole).map(str::as_bytes)));
}

#[test]
fn a_full_disk_is_an_error_and_loses_nothing() {
    let (rig, _queue, _) = with_backlog();
    let ended = Process::start(&mut rig.command("drain app"), Some(File::create("/dev/full").unwrap().into())).finish();
    assert_eq!(ended.status, Some(1));
    assert_has(&ended.stderr, "cannot write to standard output: No space left");
    assert_eq!(rig.stat()["pending"], LINES);
}

#[test]
fn a_signal_ends_a_blocked_write_with_nothing_lost_or_doubled() {
    let (rig, _queue, text) = with_backlog();
    let (mut reader, writer) = io::pipe().unwrap();
    let drain = Process::start(&mut rig.command("drain app --format raw"), Some(writer.into()));
    let mut written = vec![0];
    reader.read_exact(&mut written).unwrap();
    assert_has(&drain.terminate().stderr, "interrupted");
    reader.read_to_end(&mut written).unwrap();
    let whole = &written[..=written.iter().rposition(|&byte| byte == b'\n').unwrap()];
    assert!([whole, rig.ok("drain app --format raw").as_bytes()].concat() == text.as_bytes());
}

#[test]
fn an_idle_follower_ends_when_its_reader_leaves() {
    let (rig, queue) = Rig::with_queue(64);
    queue.producer("web").unwrap().append(b"one").unwrap();
    for words in ["peek app --follow", "drain app --follow"] {
        let (reader, writer) = io::pipe().unwrap();
        let follower = Process::start(&mut rig.command(words), Some(writer.into()));
        assert_has(&BufReader::new(reader).lines().next().unwrap().unwrap(), "one");
        let ended = follower.finish();
        assert_eq!((ended.status, &*ended.stderr), (Some(0), ""));
    }
}

#[test]
fn a_follower_is_the_only_consumer_and_ends_with_its_queue() {
    let rig = Rig::new();
    rig.ok("create app --size 64K");
    let follower = rig.start("drain app --follow");
    let pid = follower.running.0.id();
    wait_until("it consumes", || rig.stat()["consumer"]["pid"] == pid);
    assert_has(&rig.fails("drain app", 1), &pid.to_string());
    rig.ok("rm app --force");
    assert_has(&follower.finish().stderr, "it was removed");
}
