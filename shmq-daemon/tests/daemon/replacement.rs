//! What the producers of a queue see when its file is removed or replaced under the daemon.

use std::fs;
use std::io::Write;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal;
use shmq_core::{AppendError, Options, Queue};

use crate::site::{Site, assert_same, deliver, eventually, file_sink, numbers};

fn replace_by_larger(site: &Site, mebibytes: u64) {
    Queue::create(site.path("next"), &Options::new().size(mebibytes << 20)).unwrap();
    fs::rename(site.path("next"), site.path("app")).unwrap();
}

#[test]
fn a_follower_loses_nothing_and_keeps_its_order_while_its_queue_grows() {
    let site = Site::default();
    let daemon = site.start(&mut site.shmqd("-q app -o log -f raw --size 1MiB"));
    let producer = site.queue("app").shared_producer("web").unwrap().following();
    let is_done = AtomicBool::new(false);
    let sent = std::thread::scope(|threads| {
        let sender = threads.spawn(|| {
            let send = |&number: &usize| {
                producer.append_wait(numbers(number..number + 1).trim_end().as_bytes(), None).unwrap();
                std::thread::sleep(std::time::Duration::from_micros(100));
            };
            (0..).take_while(|_| !is_done.load(Relaxed)).inspect(send).count()
        });
        for round in 1..=2 {
            replace_by_larger(&site, 2 * round as u64);
            eventually("the old file is closed", || daemon.messages().matches("drained and closed").count() == round);
        }
        is_done.store(true, Relaxed);
        sender.join().unwrap()
    });
    let messages = daemon.stop();
    assert!(!messages.contains("error"), "{messages}");
    assert_same(&site.read("log"), &numbers(0..sent));
}

#[test]
fn a_captured_command_follows_too() {
    let site = Site::default();
    let mut daemon = site.spawn(site.shmqd("-q app -o log -f raw --size 1MiB --capture -- cat").stdin(Stdio::piped()));
    let mut input = daemon.process.stdin.take().unwrap();
    input.write_all(b"before\n").unwrap();
    eventually("it is delivered", || site.read("log") == "before\n");
    replace_by_larger(&site, 2);
    input.write_all(b"after\n").unwrap();
    eventually("it is delivered", || site.read("log") == "before\nafter\n");
    let maps = format!("/proc/{}/maps", daemon.process.id());
    eventually("the old file is unmapped", || !fs::read_to_string(&maps).unwrap().contains("/app (deleted)"));
}

#[test]
fn every_append_up_to_a_stop_is_delivered_or_refused() {
    for is_noticed in [true, false] {
        let site = Site::default();
        let daemon = site.start(&mut site.shmqd("-q app -o log -f raw --size 1MiB"));
        let mut producer = site.producer("app");
        fs::remove_file(site.path("app")).unwrap();
        if is_noticed {
            daemon.wait_for("was removed");
        }
        deliver(&mut producer, 0..10);
        let sender = std::thread::spawn(move || {
            let send = |number: usize| producer.append_wait(numbers(number..number + 1).trim_end().as_bytes(), None);
            (10..).zip((10..).map(send)).find(|(_, outcome)| outcome.is_err()).unwrap()
        });
        daemon.stop();
        let (accepted, refusal): (usize, _) = sender.join().unwrap();
        assert_eq!(refusal, Err(AppendError::Removed));
        // The append that was under way may be there too.
        let log = site.read("log");
        assert_same(log.strip_suffix(&numbers(accepted..accepted + 1)).unwrap_or(&log), &numbers(0..accepted));
    }
}

#[test]
fn appends_go_on_while_the_daemon_is_stopped_and_are_refused_once_it_is_killed() {
    let site = Site::default();
    let mut daemon =
        site.start(&mut site.configure(format!("[queue.app]\nsize = '1MiB'\n{}", file_sink("app", "log", ""))));
    let mut producer = site.producer("app");
    Queue::remove_by_force(site.path("app")).unwrap();
    daemon.wait_for("was removed");
    daemon.reload();
    deliver(&mut producer, 0..10);
    daemon.signal(Signal::SIGSTOP);
    producer.append(b"waits").unwrap();
    daemon.process.kill().unwrap();
    daemon.process.wait().unwrap();
    assert_eq!(producer.append(b"refused"), Err(AppendError::Removed));
}
