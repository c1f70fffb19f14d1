//! What a stop does with a sink that is failing.

use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;
use shmq_core::{Options, Queue};

use crate::relays::{configure, failing_beside_good, repair, sink, spool};
use crate::site::{SHMQD, Site, append, assert_same, deliver, eventually, file_sink, numbers};

fn reboot(site: &Site) {
    Queue::remove_by_force(site.path("app")).unwrap();
}

#[test]
fn a_failing_sink_is_tried_for_stop_timeout_and_the_others_do_not_wait_for_that() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..20_000);
    let mut daemon = site.start(failing_beside_good(&site, "").args(["--stop-timeout", "1h"]));
    daemon.wait_for("is failing");
    daemon.signal(Signal::SIGTERM);
    eventually("the healthy sink has all", || site.read("good") == numbers(0..20_000));
    repair(&site);
    assert!(daemon.wait().success() && !daemon.messages().contains("leaving"), "{}", daemon.messages());
    assert_same(&site.read("slow"), &numbers(0..20_000));
    assert_eq!(fs::read_dir(site.path("state")).unwrap().count(), 0);
}

#[test]
fn every_kind_of_backlog_goes_to_state_dir_and_outlives_a_reboot_in_order() {
    for keys in ["", "best_effort = true", "spool = '1MiB'"] {
        let site = Site::default();
        // The spool overflows, and the relay in memory does not.
        let count = if keys.contains("spool") { 100_000 } else { 20_000 };
        let create =
            || Queue::create(site.path("app"), &Options::new().size(8 << 20)).unwrap().producer("web").unwrap();
        for round in 0..2 {
            append(&mut create(), round * count..(round + 1) * count);
            let messages = site.start(&mut failing_beside_good(&site, keys)).stop();
            assert!(messages.contains("leaving a backlog of") && site.status("app").pending == 0, "{messages}");
            assert!(spool(&site).starts_with(site.path("state")), "{keys}");
            assert_eq!(sink(&site, "slow").backlog as usize, (round + 1) * count, "{keys}");
            assert_same(&site.read("good"), &numbers(0..(round + 1) * count));
            reboot(&site);
        }
        repair(&site);
        append(&mut create(), 2 * count..2 * count + 10);
        let messages = site.start(&mut configure(&site, &file_sink("app", "slow", keys))).stop();
        assert!(!messages.contains("error"), "{messages}");
        assert_same(&site.read("slow"), &numbers(0..2 * count + 10));
    }
}

#[test]
fn a_sink_that_has_left_shows_the_backlog_of_all_its_files() {
    let site = Site::default();
    let mut producer = Queue::create(site.path("app"), &Options::new().size(8 << 20)).unwrap().producer("").unwrap();
    append(&mut producer, 0..100_000);
    site.start(&mut failing_beside_good(&site, "spool = '1MiB'")).stop();
    let _daemon = site.start(&mut configure(&site, &file_sink("app", "good", "")));
    assert_eq!((fs::read_dir(site.path("state")).unwrap().count(), sink(&site, "slow").backlog), (2, 100_000));
}

#[test]
fn a_kill_between_copying_a_relay_and_removing_it_repeats_nothing() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..1000);
    site.start(&mut failing_beside_good(&site, "best_effort = true")).stop();
    let in_memory = site.path(&site.names(".app")[0]);
    fs::remove_file(&in_memory).unwrap();
    fs::copy(spool(&site), &in_memory).unwrap();
    repair(&site);
    site.start(&mut configure(&site, &file_sink("app", "slow", "best_effort = true"))).stop();
    assert_same(&site.read("slow"), &numbers(0..1000));
}

#[test]
fn a_write_that_stopped_in_the_middle_of_a_line_is_finished_from_the_spool() {
    for path in ["log", "{tag}"] {
        let site = Site::default();
        let mut producer = site.queue("app").producer("log").unwrap();
        append(&mut producer, 0..20_000);
        // The file may grow by less than a batch, and the spool is not limited.
        let filler = "x".repeat((8 << 20) - 1000) + "\n";
        fs::write(site.path("log"), &filler).unwrap();
        let mut shmqd = configure(&site, &(file_sink("app", path, "") + &file_sink("app", "good", "")));
        let daemon =
            site.start(site.command("bash").args(["-c", "ulimit -f 8192; exec \"$0\" --config shmqd.toml", SHMQD]));
        daemon.wait_for("File too large");
        assert!(daemon.stop().contains("leaving a backlog of") && !site.read("log").ends_with('\n'));
        assert_same(&site.read("good"), &numbers(0..20_000));
        site.start(&mut shmqd).stop();
        assert_same(&site.read("log")[filler.len()..], &numbers(0..20_000));
    }
}

#[test]
fn a_queue_that_leaves_the_configuration_is_stopped_in_the_same_way() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut failing_beside_good(&site, ""));
    append(&mut producer, 0..20_000);
    configure(&site, &file_sink("other", "other.log", ""));
    daemon.reload();
    daemon.wait_for("is kept with a backlog of 20000");
    daemon.wait_for("what its producers append from now on waits in");
    assert_same(&site.read("good"), &numbers(0..20_000));
    repair(&site);
    configure(&site, &file_sink("app", "slow", ""));
    daemon.reload();
    deliver(&mut producer, 20_000..20_010);
    daemon.stop();
    assert_same(&site.read("slow"), &numbers(0..20_010));
}

#[test]
fn the_backlog_of_a_removed_file_is_saved_too() {
    let site = Site::default();
    symlink("/dev/full", site.path("log")).unwrap();
    append(&mut site.producer("app"), 0..100);
    let daemon = site.start(&mut site.shmqd("-q app -o log -f raw --stop-timeout 0s"));
    daemon.wait_for("is failing");
    fs::remove_file(site.path("app")).unwrap();
    assert!(daemon.stop().contains("leaving a backlog of 100"));
    fs::remove_file(site.path("log")).unwrap();
    site.start(&mut site.shmqd("-q app -o log -f raw")).stop();
    assert_same(&site.read("log"), &numbers(0..100));
}

#[test]
fn a_wrong_stop_timeout_is_refused_with_its_cause() {
    let site = Site::default();
    for (value, cause) in [("'2 days'", "give 0s to 1d"), ("true", "a duration such as"), ("'soon'", "line 1")] {
        let (code, messages) =
            site.run(site.configure(format!("stop_timeout = {value}\n{}", file_sink("app", "log", ""))).arg("--check"));
        assert!(code == Some(1) && messages.contains(cause), "{value}: {messages}");
    }
}

#[test]
fn backlogs_that_stops_have_left_in_several_earlier_folders_all_show_and_arrive_in_order() {
    for is_taken_out_meanwhile in [false, true] {
        let site = Site::default();
        let good = file_sink("app", "good", "");
        let both = file_sink("app", "slow", "") + &good;
        let run = |folder: &str, sinks: &str| {
            site.start(&mut site.configure(format!("state_dir = '{folder}'\nstop_timeout = '0s'\n{sinks}"))).stop()
        };
        let mut producer =
            Queue::create(site.path("app"), &Options::new().size(8 << 20)).unwrap().producer("").unwrap();
        symlink("/dev/full", site.path("slow")).unwrap();
        for (folder, numbers) in [("first", 0..10), ("second", 10..200_000)] {
            append(&mut producer, numbers);
            assert!(run(folder, &both).contains(&format!("/{folder}/app-")));
        }
        if is_taken_out_meanwhile {
            run("third", &good);
            assert_eq!(sink(&site, "slow").backlog, 200_000);
        }
        repair(&site);
        run("third", &both);
        assert_same(&site.read("slow"), &numbers(0..200_000));
    }
}

#[test]
fn a_queue_that_left_while_it_could_not_be_opened_comes_back_without_that_error() {
    let site = Site::default();
    let other = file_sink("other", "other.log", "");
    let both = file_sink("app", "slow", "spool = '1MiB'") + &file_sink("app", "good", "") + &other;
    // The spool is tried all the while, so the daemon does not forget the queue.
    let daemon = site.start(failing_beside_good(&site, "spool = '1MiB'").args(["--stop-timeout", "1h"]));
    let reload = |sinks: &str| {
        configure(&site, sinks);
        daemon.reload();
    };
    deliver(&mut site.producer("app"), 0..10);
    reload(&other);
    eventually("it has let the queue go", || site.status("app").consumer.is_none());
    let rival = site.queue("app").consumer().unwrap();
    reload(&both);
    daemon.wait_for("error: cannot");
    reload(&other);
    drop(rival);
    reload(&both);
    deliver(&mut site.producer("app"), 10..20);
    assert_eq!(sink(&site, "good").error, None);
}
