//! `shmqd --capture -- CMD`, and a command beside a configuration.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::site::{SHMQD, Site, assert_same, eventually, file_sink, numbers};

#[test]
fn both_outputs_become_records_under_the_commands_name_and_pid() {
    let site = Site::default();
    let script = "echo $$ > pid; echo out; printf unfinished >&2; exit 7";
    assert_eq!(site.run(site.shmqd("--capture -o log -f json -- sh -c").arg(script)), (Some(7), String::new()));
    let pid: u32 = site.read("pid").trim().parse().unwrap();
    let records = site.read("log").lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
    let got: Vec<_> = records.iter().map(|r| json!([r["tag"], r["pid"], r["level"], r["message"]])).collect();
    assert_eq!(json!(got), json!([["sh", pid, "info", "out"], ["sh", pid, "warning", "unfinished"]]));
    assert_eq!(site.names("private"), [""; 0]);
}

#[test]
fn lines_are_read_as_run_reads_them() {
    let site = Site::default();
    let script = r"printf 'level=error pid=7 msg=failed\n    at f (/a.js:1:2)\n'";
    let options = "--capture --parse auto --multiline -o log -f json -- sh -c";
    assert_eq!(site.run(site.shmqd(options).arg(script)), (Some(0), String::new()));
    let record: Value = serde_json::from_str(&site.read("log")).unwrap();
    let got = json!([record["level"], record["pid"], record["message"]]);
    assert_eq!(got, json!(["error", 7, "failed\n    at f (/a.js:1:2)"]));
    assert_eq!(site.run(&mut site.shmqd("--parse auto -- true")).0, Some(2));
}

#[test]
fn last_words_larger_than_the_queue_arrive_before_the_exit() {
    let site = Site::default();
    let script = "trap 'seq 0 49999; exit 5' TERM; touch ready; while :; do sleep 0.02; done";
    let mut daemon = site.spawn(site.shmqd("--capture --size 256KiB -o log -f raw -- sh -c").arg(script));
    eventually("the command runs", || site.path("ready").exists());
    daemon.signal(Signal::SIGTERM);
    assert_eq!(daemon.wait().code(), Some(5));
    assert_same(&site.read("log"), &numbers(0..50_000));
}

#[test]
fn merged_outputs_keep_their_order() {
    let site = Site::default();
    let script = "for n in $(seq 0 2 998); do echo $n; echo $((n + 1)) >&2; done";
    assert_eq!(site.run(site.shmqd("--capture --merge -o log -f raw -- sh -c").arg(script)).0, Some(0));
    assert_same(&site.read("log"), &numbers(0..1000));
}

#[test]
fn a_failing_sink_does_not_keep_a_command_alive_that_is_told_to_stop() {
    let site = Site::default();
    let script = "trap 'exit 5' TERM; seq 100000; touch written; while :; do sleep 0.02; done";
    let mut daemon = site.spawn(site.shmqd("--capture -q app --size 64KiB -o /dev/full -- sh -c").arg(script));
    daemon.wait_for("is full");
    assert!(!site.path("written").exists());
    daemon.signal(Signal::SIGTERM);
    assert_eq!(daemon.wait().code(), Some(5));
    let status = site.status("app");
    assert!(status.dropped > 0 && daemon.messages().contains("dropped"), "{}", daemon.messages());
    assert_eq!(status.pending + status.dropped, 100_000);
}

#[test]
fn with_a_configuration_the_command_has_the_first_queue_and_hup_reloads_too() {
    let site = Site::default();
    let config = |log| file_sink("web", log, "") + &file_sink("app", "other", "");
    let script = "trap 'echo hup' HUP; echo \"$SHMQ_QUEUE\"; until [ -e over ]; do sleep 0.02; done; echo end; exit 3";
    let mut daemon = site.start(site.configure(config("log")).args(["--capture", "--", "sh", "-c", script]));
    eventually("the first line arrives", || site.read("log") == format!("{}\n", site.path("web").display()));
    fs::write(site.path("shmqd.toml"), config("new")).unwrap();
    daemon.reload();
    eventually("the command has the signal", || (site.read("log") + &site.read("new")).ends_with("hup\n"));
    fs::write(site.path("over"), "").unwrap();
    assert_eq!(daemon.wait().code(), Some(3));
    assert!(site.read("new").ends_with("end\n") && site.read("other").is_empty());
    assert!(site.path("web").exists());
}

#[test]
fn without_capture_the_command_keeps_its_output_and_its_limit_on_files() {
    let site = Site::default();
    site.configure(file_sink("app", "log", ""));
    let script = "ulimit -Sn 200; exec \"$0\" --config shmqd.toml -- sh -c 'ulimit -Sn; exit 4' > out";
    assert_eq!(site.run(site.command("sh").args(["-c", script, SHMQD])).0, Some(4));
    assert_eq!((site.read("out"), site.read("log")), ("200\n".into(), String::new()));
}

#[test]
fn a_command_is_not_given_another_queue_than_the_first() {
    let site = Site::default();
    fs::write(site.path("web"), "no queue").unwrap();
    let config = file_sink("web", "log", "") + &file_sink("app", "other", "");
    let (code, messages) = site.run(site.configure(config).args(["--", "touch", "started"]));
    assert!(code == Some(1) && messages.contains("not started") && !site.path("started").exists(), "{messages}");
}

#[test]
fn wrong_usage_is_refused() {
    let site = Site::default();
    for (arguments, code, wanted) in [
        ("-q app --capture", 2, "<CMD>"),
        ("--merge -- true", 2, "--capture"),
        ("--tag web -- true", 2, "--capture"),
        ("--capture --merge --stderr-level error -- true", 2, "cannot be used with"),
        ("--config shmqd.toml --check -- true", 2, "cannot be used with"),
        ("--capture -- ./missing", 127, "no such command"),
    ] {
        let (found, messages) = site.run(&mut site.shmqd(arguments));
        assert!(found == Some(code) && messages.contains(wanted), "{arguments}: {found:?} {messages}");
    }
}
