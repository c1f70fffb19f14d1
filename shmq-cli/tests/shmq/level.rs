//! `level`, and the commands that obey it.

use serde_json::json;
use shmq_core::Level;

use crate::rig::{HOSTILE, Process, Rig, assert_harmless, assert_has, line_with, messages, wait_until};

#[test]
fn levels_are_set_shown_and_taken_away() {
    let (rig, _queue) = Rig::with_queue(64);
    assert_eq!(rig.ok("level app"), "debug\n");
    assert!(!rig.ok("stat app").contains("level"));
    assert_eq!(rig.ok("level app WARN") + &rig.ok("level app 7 --tag web"), "");
    assert_eq!(rig.ok("level app"), "warning\ndebug     web\n");
    assert_eq!(rig.ok("level app --tag web") + &rig.ok("level app --tag db"), "debug\nwarning\n");
    assert_eq!(line_with(&rig.ok("stat app"), "level"), "level warning, debug for web");
    let stat = rig.stat();
    assert_eq!(json!([stat["min_level"], stat["tag_levels"]]), json!(["warning", [{"tag": "web", "level": "debug"}]]));
    rig.ok("level app --tag web --reset");
    assert_eq!(rig.ok("level app"), "warning\n");
}

#[test]
fn long_tags_are_told_apart_and_hostile_ones_are_harmless() {
    let (rig, queue) = Rig::with_queue(64);
    rig.ok("level app error --tag a-tag-of-more-than-16-bytes");
    assert_eq!(rig.ok("level app --tag a-tag-of-more-than-16-bytes"), "error\n");
    assert_eq!(rig.ok("level app --tag a-tag-of-more-than-16-bytez"), "debug\n");
    queue.set_min_level_of(HOSTILE, Some(Level::Info)).unwrap();
    ["level app", "stat app", "stat app --json"].into_iter().for_each(|words| assert_harmless(&rig.ok(words)));
}

#[test]
fn mistakes_are_explained() {
    let (rig, queue) = Rig::with_queue(64);
    assert_has(&rig.fails("level app loud", 2), "warning");
    assert_has(&rig.fails("level app --reset", 2), "--tag");
    assert_has(&rig.fails("level app info --tag web --reset", 2), "cannot be used with");
    (0..16).for_each(|tag| queue.set_min_level_of(tag.to_string(), Some(Level::Error)).unwrap());
    assert_has(&rig.fails("level app info --tag web", 2), "16 tags");
}

#[test]
fn a_producer_in_another_process_obeys_with_its_next_append() {
    let (rig, queue) = Rig::with_queue(64);
    let (mut single, shared) = (queue.producer("web").unwrap(), queue.shared_producer("web").unwrap());
    for words in ["info", "error", "debug --tag web", "--tag web --reset"] {
        rig.ok(&format!("level app {words}"));
        single.append(words.as_bytes()).unwrap();
        shared.append(words.as_bytes()).unwrap();
    }
    assert_eq!(messages(&queue), [&b"info"[..], b"info", b"debug --tag web", b"debug --tag web"]);
}

#[test]
fn send_and_run_obey_while_they_run() {
    let (rig, queue) = Rig::with_queue(64);
    let mut send = rig.start("send app");
    let mut run = Process::start(rig.command("run app -- /bin/sh -c").arg("cat; echo warned >&2"), None);
    [&mut send, &mut run].into_iter().for_each(|process| process.feed("kept\n"));
    wait_until("both have appended", || rig.stat()["appended"] == 2);
    rig.ok("level app warning");
    for mut process in [send, run] {
        process.feed("below the level\n");
        let ended = process.finish();
        assert_eq!((ended.status, ended.stdout + &ended.stderr), (Some(0), String::new()));
    }
    assert_eq!(messages(&queue), [&b"kept"[..], b"kept", b"warned"]);
    assert_eq!(rig.stat()["dropped"], 0);
}
