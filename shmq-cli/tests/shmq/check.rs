//! `check`. What needs another user or a mount is in the system tests.

use std::fs::{self, OpenOptions, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};

use serde_json::Value;

use crate::rig::{Process, Rig, assert_has, flood, line_with, wait_until};

/// The exit status, and one check's first finding as `status: message`.
#[track_caller]
fn finding(rig: &Rig, check: &str) -> (i32, String) {
    let ended = rig.run("check app --json");
    let report: Value = serde_json::from_str(&ended.stdout).unwrap();
    assert_eq!(report["healthy"], ended.status == Some(0));
    let found = report["findings"].as_array().unwrap().iter().find(|finding| finding["check"] == check).unwrap();
    assert_eq!(found["remedy"].is_string(), found["status"] != "ok" && check != "open");
    (ended.status.unwrap(), format!("{}: {}", found["status"].as_str().unwrap(), found["message"].as_str().unwrap()))
}

#[test]
fn no_consumer_is_a_failure_once_records_wait() {
    let (rig, queue) = Rig::with_queue(64);
    assert_eq!(finding(&rig, "consumer"), (0, "warning: no consumer, and no backlog yet".into()));
    rig.fails("check app --strict", 1);
    queue.producer("web").unwrap().append(b"one").unwrap();
    assert_eq!(finding(&rig, "consumer"), (1, "failure: no consumer, and a backlog of 1 record".into()));
    assert_has(&line_with(&rig.run("check app").stdout, "remedy"), "start shmqd");

    let drain = rig.start("drain app --follow");
    wait_until("it is drained", || rig.stat()["pending"] == 0);
    assert_eq!(finding(&rig, "consumer"), (0, format!("ok: process {} is delivering", drain.running.0.id())));
}

#[test]
fn a_stuck_or_failing_consumer_is_a_failure() {
    let (rig, queue) = Rig::with_queue(64);
    let mut consumer = queue.consumer().unwrap();
    queue.producer("web").unwrap().append(b"one").unwrap();
    let process = format!("failure: process {}", std::process::id());
    assert_eq!(finding(&rig, "consumer"), (1, format!("{process} has delivered nothing of 1 record for 3 seconds")));
    consumer.set_status("sink file: disk full");
    assert_eq!(finding(&rig, "consumer"), (1, format!("{process} cannot deliver: sink file: disk full")));
}

#[test]
fn a_flooder_and_a_shortage_of_lanes_are_named() {
    let (rig, queue) = Rig::with_queue(256);
    let mut producers: Vec<_> = (1..queue.max_producers()).map(|_| queue.producer("quiet").unwrap()).collect();
    producers.insert(0, queue.producer("noisy").unwrap());
    flood(&mut producers[0]);
    for (check, wanted) in [("fill", "; noisy["), ("losses", "; noisy["), ("lanes", "16 of 16")] {
        let (_, found) = finding(&rig, check);
        assert!(found.starts_with("warning") && found.contains(wanted), "{found}");
    }
}

#[test]
fn a_mode_that_lets_in_all_or_half_is_a_warning() {
    let (rig, queue) = Rig::with_queue(64);
    for (mode, wanted) in [(0o660, "ok: mode 0660"), (0o666, "any user can forge"), (0o620, "without read permission")]
    {
        fs::set_permissions(queue.path(), Permissions::from_mode(mode)).unwrap();
        assert_has(&finding(&rig, "permissions").1, wanted);
    }
}

#[test]
fn damage_is_a_failure_that_names_the_lane() {
    let (rig, queue) = Rig::with_queue(64);
    queue.producer("web").unwrap().append_batch(&["one", "needle", "three"]).unwrap();
    assert!(finding(&rig, "structure").1.starts_with("ok"));
    let at = fs::read(queue.path()).unwrap().windows(6).position(|bytes| bytes == b"needle").unwrap();
    let file = OpenOptions::new().write(true).open(queue.path()).unwrap();
    file.write_all_at(&[0xFF; 8], at as u64 - 8).unwrap();
    assert_has(&finding(&rig, "structure").1, "failure: the lane of web[");
    drop(queue);
    file.set_len(5000).unwrap();
    assert_has(&finding(&rig, "open").1, "truncated");
}

#[test]
fn a_consumer_is_unknown_where_locks_cannot_be_queried() {
    let (rig, queue) = Rig::with_queue(64);
    rig.write("no_locks.c", include_str!("no_locks.c"));
    let mut cc = std::process::Command::new("cc");
    cc.args(["-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "no_locks.c", "-o", "no_locks.so"]);
    assert!(cc.current_dir(rig.path("")).status().unwrap().success());
    let blind = |words| Process::start(rig.command(words).env("LD_PRELOAD", rig.path("no_locks.so")), None).finish();

    let killed = rig.start("drain app --follow");
    wait_until("it consumes", || !rig.stat()["consumer"].is_null());
    drop(killed);
    assert_has(&line_with(&blind("check app").stdout, "unknown:"), "warning consumer unknown: cannot query");
    assert_eq!(line_with(&blind("stat app").stdout, "consumer"), "consumer unknown");
    assert_has(&blind("ls app").stdout, "unknown");
    let figures: Value = serde_json::from_str(&blind("stat app --json").stdout).unwrap();
    assert!(figures["consumer"].is_null() && figures["lock_error"].is_string());
    let metrics = blind("metrics app").stdout;
    assert!(metrics.contains("shmq_locks_readable{queue=\"app\"} 0") && !metrics.contains("consumer_up"), "{metrics}");
    assert_has(&blind("rm app").stderr, "whether it is in use is unknown");

    queue.producer("web").unwrap().append(b"one").unwrap();
    let ended = blind("check app");
    assert_eq!(ended.status, Some(1));
    assert_has(&ended.stdout, "unknown, and a backlog of 1 record does not move");
}
