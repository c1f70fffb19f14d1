//! `shmqd -- CMD`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use nix::sys::signal::Signal;
use shmq_core::Producer;

use crate::site::{Daemon, SHMQD, Site, append, assert_same, eventually, numbers};

/// Runs `script` and then a shell that waits for its stdin. Returns a producer of the shell's queue.
pub fn collect(site: &Site, arguments: &str, script: &str) -> (Daemon, Producer) {
    let script = format!("{script}\necho \"$SHMQ_QUEUE\" > name; read line; exit $status");
    let mut command = site.shmqd(arguments);
    command.args(["--size", "4MiB", "--", "sh", "-c", &script]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let daemon = site.spawn(&mut command);
    eventually("the command runs", || site.read("name").ends_with('\n'));
    (daemon, site.producer(site.read("name").trim_end()))
}

pub fn end(mut daemon: Daemon) -> (Option<i32>, String) {
    drop(daemon.process.stdin.take());
    (daemon.wait().code(), daemon.messages())
}

#[test]
fn a_command_gets_a_private_queue_that_is_drained_and_removed() {
    let site = Site::default();
    let (daemon, mut producer) = collect(&site, "-o log -f raw", "status=7");
    assert_eq!(fs::metadata(site.read("name").trim_end()).unwrap().mode() & 0o777, 0o600);
    append(&mut producer, 0..50_000);
    drop(producer);
    assert_eq!(end(daemon), (Some(7), String::new()));
    assert_same(&site.read("log"), &numbers(0..50_000));
    assert_eq!(site.names("private"), [""; 0]);
}

#[test]
fn a_producer_that_outlives_a_private_queue_is_named() {
    let site = Site::default();
    let (daemon, _producer) = collect(&site, "-o log", "status=0");
    let (code, messages) = end(daemon);
    assert!(code == Some(0) && messages.ends_with(&format!(": test[{}]\n", std::process::id())), "{messages}");
}

#[test]
fn a_named_queue_outlives_the_command() {
    let site = Site::default();
    let (daemon, mut producer) = collect(&site, "-q app -o log -f raw", "status=0");
    append(&mut producer, 0..3);
    assert_eq!(end(daemon).0, Some(0));
    assert_eq!((site.read("log"), site.status("app").delivered), (numbers(0..3), 3));
}

#[test]
fn signals_go_to_the_command_and_collecting_goes_on_until_it_ends() {
    let site = Site::default();
    let script = "trap 'echo term >> got' TERM; trap 'echo usr1 >> got' USR1; trap 'echo hup >> got' HUP
        echo \"$SHMQ_QUEUE\" > name; until [ -e over ]; do sleep 0.02; done; exit 3";
    let (mut daemon, mut producer) = collect(&site, "-o log -f raw", script);
    for (count, signal) in (1..).zip([Signal::SIGTERM, Signal::SIGUSR1, Signal::SIGHUP]) {
        daemon.signal(signal);
        eventually("the command has the signal", || site.read("got").lines().count() == count);
    }
    append(&mut producer, 0..10);
    fs::write(site.path("over"), "").unwrap();
    assert_eq!(daemon.wait().code(), Some(3));
    assert_eq!((site.read("got"), site.read("log")), ("term\nusr1\nhup\n".into(), numbers(0..10)));
}

#[test]
fn a_signal_that_comes_before_the_command_has_started_reaches_it() {
    let site = Site::default();
    let mut daemon = site.spawn(site.shmqd("--size 1MiB -- sleep 100").env("SHMQ_FAULT", "create-linked:stop"));
    let stat = format!("/proc/{}/stat", daemon.process.id());
    eventually("shmqd has stopped", || fs::read_to_string(&stat).unwrap().contains(") T "));
    daemon.signal(Signal::SIGTERM);
    daemon.signal(Signal::SIGCONT);
    assert_eq!(daemon.wait().code(), Some(128 + 15));
    assert_eq!(site.names("private"), [""; 0]);
}

#[test]
fn a_slow_reader_is_waited_for_until_a_signal_comes() {
    let site = Site::default();
    let (mut daemon, mut producer) = collect(&site, "-q app -o -", "status=0");
    append(&mut producer, 0..20_000);
    drop(daemon.process.stdin.take());
    let mut lines = BufReader::new(daemon.process.stdout.take().unwrap()).lines();
    eventually("the block shows", || site.status("app").consumer_status.contains("blocked"));
    assert_eq!(lines.by_ref().take(10_000).count(), 10_000);
    daemon.signal(Signal::SIGTERM);
    assert_eq!(daemon.wait().code(), Some(1));
    assert_eq!(10_000 + lines.count() as u64, site.status("app").delivered);
}

#[test]
fn the_status_is_what_a_shell_would_give() {
    let site = Site::default();
    fs::write(site.path("plain"), "").unwrap();
    for (command, code) in [(&["sh", "-c", "kill -KILL $$"][..], 137), (&["./missing"], 127), (&["./plain"], 126)] {
        let (found, messages) = site.run(site.shmqd("--size 1MiB --").args(command));
        assert_eq!((found, messages.contains("cannot run")), (Some(code), code != 137), "{messages}");
    }
    assert_eq!(site.names("private"), [""; 0]);
}

#[test]
fn a_signal_that_was_ignored_stays_ignored_in_the_command() {
    let site = Site::default();
    let script = "trap '' HUP; exec \"$0\" --size 1MiB -- sh -c 'kill -HUP $$; exit 5'";
    assert_eq!(site.run(site.command("sh").args(["-c", script, SHMQD])).0, Some(5));
}

#[test]
fn a_private_queue_that_could_not_be_delivered_is_kept_and_the_run_fails() {
    let site = Site::default();
    let (daemon, mut producer) = collect(&site, "-o /dev/full", "status=0");
    append(&mut producer, 0..3);
    let (code, messages) = end(daemon);
    let queue = site.read("name");
    assert!(code == Some(1) && messages.contains(queue.trim_end()), "{messages}");
    assert_eq!(site.status(queue.trim_end()).pending, 3);
}

#[test]
fn a_closed_stdout_ends_the_command() {
    let site = Site::default();
    let (mut daemon, mut producer) = collect(&site, "-o -", "status=0");
    drop(daemon.process.stdout.take());
    // A process that another test is starting may hold the pipe for a moment.
    eventually("shmqd ends", || {
        let _ = producer.append(b"x");
        daemon.process.try_wait().unwrap().is_some()
    });
    assert_eq!(daemon.wait().code(), Some(128 + 15));
    assert_eq!(site.names("private"), [""; 0]);
}
