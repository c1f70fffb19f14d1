//! `run`.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::rig::{Process, Rig, assert_has, messages, numbered, wait_until};

fn shell(rig: &Rig, options: &str, script: &str) -> Process {
    Process::start(rig.command(&format!("run app {options}-- /bin/sh -c")).arg(script), None)
}

#[test]
fn both_outputs_become_records_under_the_commands_name_and_pid() {
    let (rig, _queue) = Rig::with_queue(64);
    let mut process = shell(&rig, "", r#"echo $$; read line; printf '%s' "$line" >&2; exit 7"#);
    wait_until("the first line arrives", || rig.stat()["appended"] == 1);
    process.feed("from stdin\n");
    let ended = process.finish();
    assert_eq!((ended.status, ended.stdout + &ended.stderr), (Some(7), String::new()));
    let records = rig.run("drain app --format json").json_lines();
    let pid: u32 = records[0]["message"].as_str().unwrap().parse().unwrap();
    let got: Vec<_> = records.iter().map(|r| json!([r["tag"], r["pid"], r["level"], r["message"]])).collect();
    assert_eq!(json!(got), json!([["sh", pid, "info", pid.to_string()], ["sh", pid, "warning", "from stdin"]]));

    shell(&rig, "--tag job --stderr-level error ", "echo failed >&2").finish();
    assert_has(&rig.ok("drain app"), " ERROR job[");
}

#[test]
fn signals_are_forwarded_and_the_last_words_kept() {
    let (rig, queue) = Rig::with_queue(64);
    for (trap, status, wanted) in [("trap 'echo bye; exit 5' TERM", 5, &["ready", "bye"][..]), (":", 143, &["ready"])] {
        let mut process = shell(&rig, "", &format!("{trap}; echo ready; while :; do sleep 0.05; done"));
        wait_until("it is ready", || rig.stat()["pending"] == 1);
        process.running.signal(Signal::SIGTERM);
        assert_eq!(process.running.wait(), Some(status));
        assert!(messages(&queue).iter().eq(wanted.iter().map(|text| text.as_bytes())));
    }
}

#[test]
fn a_command_that_cannot_start_has_a_shells_status() {
    let (rig, _queue) = Rig::with_queue(64);
    rig.write("plain", "");
    assert_has(&rig.fails("run app -- ./missing", 127), "no such command");
    assert_has(&rig.fails("run app -- ./plain", 126), "Permission denied");
    rig.fails("run missing -- touch started", 1);
    assert!(!rig.path("started").exists());
}

#[test]
fn a_full_queue_holds_the_command_up_and_loses_nothing() {
    let ((rig, _queue), text) = (Rig::with_queue(64), numbered("line", 10_000));
    rig.write("input", &text);
    let process = rig.start("run app -- cat input");
    wait_until("it complains", || process.stderr().contains("no consumer"));
    assert!(rig.drain_beside([process]).0 == text);
}

#[test]
fn a_process_left_behind_does_not_keep_it_running() {
    let (rig, queue) = Rig::with_queue(64);
    // The background reader ends when the test closes its input.
    let mut process = shell(&rig, "", "exec 3<&0; cat <&3 & printf unfinished");
    assert_eq!(process.running.wait(), Some(0));
    assert_has(&process.finish().stderr, "not collected");
    assert_eq!(messages(&queue), [b"unfinished"]);
}

#[test]
fn output_is_passed_through_once_the_queue_is_gone() {
    let (rig, _queue) = Rig::with_queue(64);
    let mut process = rig.start("run app -- cat");
    process.feed("one\n");
    wait_until("it arrives", || rig.stat()["pending"] == 1);
    rig.ok("rm app --force");
    process.feed("two\nthr");
    wait_until("it notices", || process.stderr().contains("passed through"));
    process.feed("ee\n");
    let ended = process.finish();
    assert_eq!((ended.status, &*ended.stdout), (Some(1), "two\nthree\n"));
}

#[test]
fn merged_outputs_keep_their_order() {
    let (rig, queue) = Rig::with_queue(256);
    shell(&rig, "--merge ", "for n in $(seq 0 2 998); do echo $n; echo $((n + 1)) >&2; done").finish();
    assert!(messages(&queue).into_iter().eq((0..1000).map(|number| number.to_string().into_bytes())));
}

#[test]
fn a_full_queue_does_not_keep_a_command_alive_that_is_told_to_stop() {
    let (rig, _queue) = Rig::with_queue(64);
    let process = shell(&rig, "", "trap 'exit 5' TERM; seq 100000; while :; do sleep 0.02; done");
    wait_until("it complains", || process.stderr().contains("no consumer"));
    let ended = process.terminate();
    assert_eq!(ended.status, Some(5));
    assert_has(&ended.stderr, "dropped");
    assert_eq!(rig.stat()["pending"].as_u64().unwrap() + rig.stat()["dropped"].as_u64().unwrap(), 100_000);
}

#[test]
fn a_signal_after_the_commands_end_has_the_lines_that_wait_counted() {
    let (rig, _queue) = Rig::with_queue(64);
    let process = shell(&rig, "", "echo $$ > pid; seq 10000");
    wait_until("it complains", || process.stderr().contains("no consumer"));
    let pid = std::fs::read_to_string(rig.path("pid")).unwrap();
    wait_until("the command is reaped", || !std::path::Path::new("/proc").join(pid.trim()).exists());
    assert_eq!(process.terminate().status, None);
    assert_eq!(rig.stat()["pending"].as_u64().unwrap() + rig.stat()["dropped"].as_u64().unwrap(), 10_000);
}

#[test]
fn the_commands_end_is_reported_when_asked_for_and_shows_in_stat() {
    let (rig, _queue) = Rig::with_queue(64);
    let records = |options, script| {
        shell(&rig, options, script).finish();
        let records = rig.run("drain app --format json").json_lines();
        assert!(records.iter().all(|record| record["pid"] == records[0]["pid"] && record["tag"] == "sh"));
        json!(Vec::from_iter(records[1..].iter().map(|r| json!([r["level"], r["message"], r["fields"]]))))
    };
    assert_eq!(records("", "echo last; exit 3"), json!([]));
    assert_eq!(records("--report-exits ", "echo last"), json!([]));
    let failed = json!([["error", "exited with status 3", {"event": "exit", "status": 3}]]);
    assert_eq!(records("--report-exits ", "echo last; exit 3"), failed);
    let killed = json!([["error", "killed by SIGKILL", {"event": "exit", "signal": "SIGKILL"}]]);
    assert_eq!(records("--report-exits ", "echo last; kill -9 $$"), killed);
    assert_eq!(rig.stat()["producers"][0]["exit"], json!({"signal": "SIGKILL"}));
    assert_has(&rig.ok("stat app"), " SIGKILL ");
}

#[test]
fn little_of_a_fast_writers_output_lies_outside_the_queue() {
    let (rig, _queue) = Rig::with_queue(1024);
    let line = "x".repeat(99);
    let mut process = shell(&rig, "", &format!("echo $$; read go; while echo {line}; do echo >>written; done"));
    wait_until("it has started", || rig.stat()["appended"] == 1);
    let state = format!("/proc/{}/stat", rig.ok("drain app --format raw").trim());
    process.running.signal(Signal::SIGSTOP);
    process.feed("go\n");
    let written = || rig.path("written").metadata().map_or(0, |file| file.len());
    wait_until("the writer waits", || written() != 0 && std::fs::read_to_string(&state).unwrap().contains(") S "));
    let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).unwrap().unwrap() as u64;
    // The wrapper may have read once more before it stopped.
    assert!(written() * 100 <= 2 * page.max(16 << 10), "{} lines", written());
}
