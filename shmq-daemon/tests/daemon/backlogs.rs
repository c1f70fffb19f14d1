//! Backlogs through limits, and through changes of the configuration.

use std::fs;
use std::os::unix::fs::symlink;
use std::ptr;

use nix::sys::resource::{Resource, getrlimit};
use shmq_core::{Options, Queue};
use shmq_figures::sink_table::State;

use crate::relays::{configure, failing_beside_good, repair, sink, spool, wait_until_caught_up};
use crate::site::{Daemon, Site, append, assert_same, deliver, eventually, file_sink, numbers};

/// Sets a soft limit of the running daemon, or with `None` lifts it.
fn limit(daemon: &Daemon, resource: Resource, soft: Option<u64>) {
    let (_, hard) = getrlimit(resource).unwrap();
    let limit = libc::rlimit { rlim_cur: soft.unwrap_or(hard), rlim_max: hard };
    // SAFETY: `limit` outlives the call, and the old limit is not asked for.
    assert_eq!(unsafe { libc::prlimit(daemon.process.id() as _, resource as _, &limit, ptr::null_mut()) }, 0);
}

/// Leaves the daemon this much more address space than it has now.
fn limit_memory(daemon: &Daemon, spare: u64) {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.process.id())).unwrap();
    let size = status.lines().find_map(|line| line.strip_prefix("VmSize:")?.split_whitespace().next()).unwrap();
    limit(daemon, Resource::RLIMIT_AS, Some((size.parse::<u64>().unwrap() << 10) + spare));
}

#[test]
fn a_file_that_is_taken_out_and_put_back_while_another_sink_fails_gets_nothing_twice() {
    for keys in ["", "spool = '1MiB'"] {
        let site = Site::default();
        let both = file_sink("app", "good", keys) + &file_sink("app", "/dev/full", "");
        append(&mut site.producer("app"), 0..100);
        let mut daemon = site.start(&mut configure(&site, &both));
        eventually("it has the batch", || site.read("good") == numbers(0..100));
        for is_killed in [false, true] {
            let mut without = configure(&site, &file_sink("app", "/dev/full", ""));
            daemon.reload();
            if is_killed {
                drop(daemon);
                daemon = site.start(&mut without);
                daemon.wait_for("is failing");
            }
            configure(&site, &both);
            daemon.reload();
        }
        daemon.stop();
        assert_same(&site.read("good"), &numbers(0..100));
    }
}

#[test]
fn a_spool_that_cannot_be_opened_holds_later_records_back_until_it_can() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(&mut failing_beside_good(&site, "spool = '512MiB'"));
    deliver(&mut producer, 0..1000);
    daemon.stop();
    repair(&site);
    let daemon = site.start(configure(&site, &file_sink("app", "good", "")).env("MALLOC_ARENA_MAX", "1"));
    limit_memory(&daemon, 256 << 20);
    configure(&site, &(file_sink("app", "slow", "spool = '512MiB'") + &file_sink("app", "good", "")));
    daemon.reload();
    append(&mut producer, 1000..2000);
    daemon.wait_for("its buffer cannot be opened");
    let held = sink(&site, "slow");
    assert_eq!((held.state, held.backlog, held.missed, site.read("slow")), (State::Failing, 2000, 0, String::new()));
    limit(&daemon, Resource::RLIMIT_AS, None);
    eventually("all is well", || sink(&site, "slow").state == State::Ok && sink(&site, "slow").backlog == 0);
    daemon.stop();
    assert_same(&site.read("slow"), &numbers(0..2000));
}

#[test]
fn a_spool_whose_successor_cannot_be_made_stays_and_serves() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let daemon = site.start(failing_beside_good(&site, "spool = '1MiB'").env("MALLOC_ARENA_MAX", "1"));
    limit_memory(&daemon, 128 << 20);
    failing_beside_good(&site, "spool = '256MiB'");
    daemon.reload();
    daemon.wait_for("keeps its spool of 1 MiB");
    deliver(&mut producer, 0..1000);
    limit(&daemon, Resource::RLIMIT_AS, None);
    repair(&site);
    daemon.wait_for("has a spool of 256 MiB");
    daemon.stop();
    assert_same(&site.read("slow"), &numbers(0..1000));
    assert_eq!(fs::read_dir(site.path("state")).unwrap().count(), 1);
}

#[test]
fn a_resize_loses_nothing_however_few_descriptors_are_left() {
    for spare in 0..8 {
        let site = Site::default();
        let mut producer = site.producer("app");
        symlink("/dev/full", site.path("slow")).unwrap();
        let daemon = site.start(&mut configure(&site, &file_sink("app", "slow", "spool = '1MiB'")));
        let open = fs::read_dir(format!("/proc/{}/fd", daemon.process.id())).unwrap().count() as u64;
        limit(&daemon, Resource::RLIMIT_NOFILE, Some(open + spare));
        configure(&site, &file_sink("app", "slow", "spool = '2MiB'"));
        daemon.reload();
        append(&mut producer, 0..2000);
        eventually("the sink has been tried", || sink(&site, "slow").state == State::Failing);
        limit(&daemon, Resource::RLIMIT_NOFILE, None);
        repair(&site);
        wait_until_caught_up(&site);
        daemon.stop();
        assert_same(&site.read("slow"), &numbers(0..2000));
    }
}

#[test]
fn a_buffer_whose_thread_cannot_start_shows_as_failing_and_is_tried_again() {
    let site = Site::default();
    let mut producer = site.producer("app");
    let mut shmqd = configure(&site, &format!("[worker.pool]\nthreads = 1\n{}", file_sink("app", "slow", "")));
    let daemon = site.start(shmqd.env("RUST_MIN_STACK", (256 << 20).to_string()).env("MALLOC_ARENA_MAX", "1"));
    // There is room for the stacks of the new configuration's pool, and for no more.
    limit_memory(&daemon, 640 << 20);
    configure(&site, &format!("[worker.pool]\nthreads = 1\n{}", file_sink("app", "slow", "spool = '1MiB'")));
    daemon.reload();
    daemon.wait_for("cannot start thread");
    append(&mut producer, 0..100);
    eventually("it shows", || sink(&site, "slow").state == State::Failing);
    limit(&daemon, Resource::RLIMIT_AS, None);
    eventually("it is served", || site.read("slow") == numbers(0..100) && sink(&site, "slow").state == State::Ok);
}

#[test]
fn a_backlog_follows_a_change_of_state_dir_by_a_reload_or_a_restart_and_then_a_reboot() {
    for is_reload in [false, true] {
        let site = Site::default();
        let moved = format!("state_dir = 'moved'\nstop_timeout = '0s'\n{}", file_sink("app", "slow", "spool = '1MiB'"));
        let mut daemon = site.start(&mut failing_beside_good(&site, "spool = '1MiB'"));
        deliver(&mut site.producer("app"), 0..1000);
        let mut shmqd = site.configure(&moved);
        if is_reload {
            daemon.reload();
        } else {
            daemon.stop();
            daemon = site.start(&mut shmqd);
        }
        deliver(&mut site.producer("app"), 1000..2000);
        assert!(daemon.stop().contains(&format!("backlog of 2000 in {}", site.path("state").display())));
        Queue::remove_by_force(site.path("app")).unwrap();
        repair(&site);
        let daemon = site.start(&mut shmqd);
        deliver(&mut site.producer("app"), 2000..3000);
        daemon.wait_for("has a spool of 1 MiB");
        daemon.stop();
        assert_same(&site.read("slow"), &numbers(0..3000));
        assert!(spool(&site).starts_with(site.path("moved")) && !spool(&site).is_symlink());
        assert_eq!(fs::read_dir(site.path("state")).unwrap().count(), 0);
    }
}

#[test]
fn the_backlog_of_a_sink_that_got_another_destination_is_delivered_as_a_queue_of_its_own() {
    let site = Site::default();
    let daemon = site.start(&mut failing_beside_good(&site, "spool = '1MiB'"));
    deliver(&mut site.producer("app"), 0..1000);
    let (old, sinks) = (spool(&site), file_sink("app", "new", "spool = '1MiB'"));
    configure(&site, &sinks);
    daemon.reload();
    daemon.wait_for("give another sink a queue with this `path`");
    configure(&site, &format!("{sinks}[queue.old]\npath = {old:?}\n{}", file_sink("old", "new", "")));
    daemon.reload();
    eventually("it arrives", || site.read("new") == numbers(0..1000));
    configure(&site, &sinks);
    daemon.reload();
    assert!(!daemon.stop().contains("\"old\" exists with another geometry"));
    site.start(&mut configure(&site, &sinks)).stop();
    assert!(!old.exists());
}

#[test]
fn a_reload_cannot_take_the_queue_of_the_command_away() {
    let site = Site::default();
    let mut shmqd = site.configure(file_sink("app", "log", ""));
    let script = "trap '' HUP; touch runs; until [ -e over ]; do sleep 0.02; done; echo last";
    let mut daemon = site.start(shmqd.args(["--capture", "--", "sh", "-c", script]));
    eventually("the command runs", || site.path("runs").exists());
    site.configure(file_sink("renamed", "log", ""));
    daemon.reload();
    daemon.wait_for("so that queue must stay");
    fs::write(site.path("over"), "").unwrap();
    assert_eq!((daemon.wait().code(), site.read("log")), (Some(0), "last\n".into()));
}

#[test]
fn a_copy_of_state_dir_takes_the_place_of_the_original() {
    let site = Site::default();
    let daemon = site.start(&mut failing_beside_good(&site, "spool = '1MiB'"));
    deliver(&mut site.producer("app"), 0..1000);
    daemon.stop();
    let original = spool(&site);
    assert!(site.command("cp").args(["-a", "state", "copy"]).status().unwrap().success());
    repair(&site);
    let mut shmqd = site.configure(format!("state_dir = 'copy'\n{}", file_sink("app", "slow", "spool = '1MiB'")));
    assert!(site.start(&mut shmqd).stop().contains(&format!("a copy of {}", original.display())));
    site.start(&mut shmqd).stop();
    assert_same(&site.read("slow"), &numbers(0..1000));
}

#[test]
fn a_queue_that_gets_another_path_takes_its_backlog_along() {
    for keys in ["spool = '1MiB'", ""] {
        let site = Site::default();
        let mut producer =
            Queue::create(site.path("old"), &Options::new().size(8 << 20)).unwrap().producer("").unwrap();
        append(&mut producer, 0..60_000);
        symlink("/dev/full", site.path("slow")).unwrap();
        let sinks = file_sink("app", "slow", keys);
        let daemon = site.start(&mut configure(&site, &format!("[queue.app]\npath = './old'\n{sinks}")));
        daemon.wait_for("is failing");
        configure(&site, &sinks);
        daemon.reload();
        eventually("it shows", || site.status("old").consumer.is_none() && sink(&site, "slow").backlog == 60_000);
        append(&mut site.producer("app"), 60_000..61_000);
        repair(&site);
        wait_until_caught_up(&site);
        assert_same(&site.read("slow"), &numbers(0..61_000));
        assert!(!daemon.stop().contains("no longer configured"));
    }
}

#[test]
fn a_state_dir_that_cannot_be_searched_is_named_and_searched_once_it_can() {
    let site = Site::default();
    append(&mut site.producer("app"), 0..1000);
    site.start(&mut failing_beside_good(&site, "")).stop();
    Queue::remove_by_force(site.path("app")).unwrap();
    repair(&site);
    // Unlike a mode, a loop of links keeps root out too.
    fs::rename(site.path("state"), site.path("away")).unwrap();
    symlink("state", site.path("state")).unwrap();
    let daemon = site.start(&mut configure(&site, &file_sink("app", "slow", "")));
    daemon.wait_for("cannot look for backlogs in");
    fs::remove_file(site.path("state")).unwrap();
    fs::rename(site.path("away"), site.path("state")).unwrap();
    eventually("the backlog arrives", || site.read("slow") == numbers(0..1000));
}
