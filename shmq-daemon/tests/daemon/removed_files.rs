//! Backlogs in queues and spools that have lost their names.

use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;
use shmq_core::{Level, Log, WhenFull};
use shmq_figures::sink_table::State;

use crate::command::end;
use crate::relays::{configure, failing_beside_good, repair, sink, spool};
use crate::site::{Daemon, Site, append, assert_same, deliver, eventually, file_sink, numbers};

/// Removes the queue, and waits until the daemon has made another.
fn remove_queue(site: &Site, daemon: &Daemon) {
    fs::remove_file(site.path("app")).unwrap();
    daemon.reload();
}

#[test]
fn the_backlog_of_a_removed_queue_shows_and_is_not_overtaken() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..25_000);
    let daemon = site.start(&mut failing_beside_good(&site, ""));
    daemon.wait_for("is failing");
    remove_queue(&site, &daemon);
    append(&mut site.producer("app"), 25_000..26_000);
    eventually("both backlogs show", || sink(&site, "slow").backlog == 26_000);
    repair(&site);
    eventually("neither does", || sink(&site, "slow").backlog == 0 && site.read("good").ends_with("25999\n"));
    daemon.stop();
    assert_same(&site.read("slow"), &numbers(0..26_000));
    assert_same(&site.read("good"), &numbers(0..26_000));
}

#[test]
fn a_sink_that_fails_for_a_removed_queue_alone_shows_as_failing_and_a_kill_counts_its_backlog() {
    let site = Site::default();
    let mut old = site.producer("app");
    let mut shmqd = failing_beside_good(&site, "level = 'error'");
    let daemon = site.start(&mut shmqd);
    remove_queue(&site, &daemon);
    let mut new = site.producer("app");
    deliver(&mut new, 0..1);
    old.append_all([Log::new(Level::Error, "boom"); 7], WhenFull::Drop).unwrap();
    eventually("it shows", || sink(&site, "slow").backlog == 7);
    for number in 1..20 {
        deliver(&mut new, number..number + 1);
        assert_eq!(sink(&site, "slow").state, State::Failing);
    }
    drop(daemon);
    let daemon = site.start(&mut shmqd);
    daemon.wait_for("7 records waited in removed files");
    assert_eq!((sink(&site, "slow").missed, sink(&site, "slow").backlog), (7, 0));
}

#[test]
fn the_error_of_a_removed_queue_goes_with_it() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..1);
    let daemon = site.start(&mut failing_beside_good(&site, ""));
    fs::rename(site.path("app"), site.path("old")).unwrap();
    daemon.reload();
    fs::write(site.path("old"), "").unwrap();
    daemon.wait_for("the old file is lost");
    repair(&site);
    eventually("all is well", || sink(&site, "slow").state == State::Ok);
}

#[test]
fn a_removed_spool_gets_a_successor_and_its_own_backlog_is_delivered_or_counted() {
    for ending in [None, Some(Signal::SIGTERM), Some(Signal::SIGKILL)] {
        let site = Site::default();
        let mut producer = site.producer("app");
        let mut daemon = site.start(&mut failing_beside_good(&site, "spool = '1MiB'"));
        deliver(&mut producer, 0..100);
        let path = spool(&site);
        fs::remove_file(&path).unwrap();
        daemon.wait_for("its spool was removed");
        eventually("it has another", || path.exists());
        deliver(&mut producer, 100..200);
        if let Some(signal) = ending {
            daemon.signal(signal);
            daemon.wait();
            daemon = site.start(&mut site.shmqd("--config shmqd.toml"));
        }
        repair(&site);
        daemon.stop();
        let lost = if ending.is_some() { 100 } else { 0 };
        assert_same(&site.read("slow"), &numbers(lost..200));
        assert_eq!(sink(&site, "slow").missed as usize, lost, "{ending:?}");
    }
}

#[test]
fn a_command_whose_records_are_lost_with_a_spool_does_not_succeed() {
    let site = Site::default();
    symlink("/dev/full", site.path("slow")).unwrap();
    let mut shmqd = configure(&site, &file_sink("app", "slow", "spool = '1MiB'"));
    let daemon = site.start(shmqd.args(["--", "cat"]).stdin(std::process::Stdio::piped()));
    deliver(&mut site.producer("app"), 0..100);
    fs::remove_file(spool(&site)).unwrap();
    let (code, messages) = end(daemon);
    assert!(code == Some(1) && messages.contains("backlog of 100 in its removed spool is lost"), "{messages}");
}

#[test]
fn a_backlog_that_vanishes_while_no_daemon_runs_is_counted_once() {
    for keys in ["spool = '1MiB'", "best_effort = true", ""] {
        let site = Site::default();
        append(&mut site.producer("app"), 0..100);
        let mut shmqd = failing_beside_good(&site, keys);
        site.start(&mut shmqd).stop();
        fs::remove_file(spool(&site)).unwrap();
        repair(&site);
        let messages = site.start(&mut shmqd).stop();
        assert!(messages.contains("its backlog of 100 is lost"), "{messages}");
        site.start(&mut shmqd).stop();
        assert_eq!(sink(&site, "slow").missed, 100, "{keys}");
    }
}

#[test]
fn a_backlog_that_has_gone_along_to_another_path_is_not_missed_at_the_old_one() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..100);
    let daemon = site.start(&mut failing_beside_good(&site, ""));
    let sinks = file_sink("app", "slow", "") + &file_sink("app", "good", "");
    configure(&site, &format!("[queue.app]\npath = './other'\n{sinks}"));
    daemon.reload();
    daemon.wait_for("from the queue's old path waits");
    repair(&site);
    daemon.stop();
    assert_same(&site.read("slow"), &numbers(0..100));
    site.start(&mut configure(&site, &sinks)).stop();
    assert_eq!(sink(&site, "slow").missed, 0);
}

#[test]
fn what_a_truncated_queue_held_is_a_gap_of_unknown_size() {
    let site = Site::default();
    let daemon = site.start(&mut site.shmqd("-q app -o log"));
    fs::write(site.path("app"), "").unwrap();
    daemon.wait_for("truncated");
    fs::remove_file(site.path("app")).unwrap();
    daemon.wait_for("served again");
    daemon.stop();
    assert_eq!(site.read("log").matches("LOSS shmqd").count(), 1, "{}", site.read("log"));
    assert_ne!(sink(&site, "log").last_loss_at, 0);
}
