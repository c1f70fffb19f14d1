//! Shared memory as small as a container's, and a `state_dir` on a small disk.

use std::fs;
use std::os::unix::fs::symlink;

use shmq_core::{Level, Log, Options, Queue, WhenFull};

use crate::mount::Mount;
use crate::site::{SHMQD, Site, append, assert_same, deliver, eventually, file_sink, numbers};

#[test]
fn a_command_starts_in_the_only_room_that_a_killed_daemon_has_taken_and_its_records_come_first() {
    let site = Site::default();
    let _shm = Mount::new(&site, "-t tmpfs -o size=64m tmpfs", "shm");
    let run = |output: &str, script: &str| {
        let mut shmqd = site.command(SHMQD);
        site.run(shmqd.env("SHMQ_DIR", site.path("shm")).args([
            "-o",
            output,
            "-f",
            "raw",
            "--capture",
            "--",
            "sh",
            "-c",
            script,
        ]))
    };
    // The command's parent is the daemon that this test has started.
    let killed =
        run("/dev/full", "echo last words; until grep -qa 'last words' \"$SHMQ_QUEUE\"; do :; done; kill -9 $PPID");
    assert_eq!(killed.0, None);
    let (code, messages) = run("log", "echo again");
    assert!(code == Some(0) && messages.contains("its backlog of 1 comes first"), "{messages}");
    assert_eq!((site.read("log"), fs::read_dir(site.path("shm")).unwrap().count()), ("last words\nagain\n".into(), 0));
}

#[test]
fn racing_creators_get_one_queue_where_there_is_no_room_for_two() {
    for _ in 0..10 {
        // Another test's fork may keep the last round's file for a moment, and with it the room.
        let site = Site::default();
        let _shm = Mount::new(&site, "-t tmpfs -o size=64m tmpfs", "shm");
        let (path, start) = (site.path("shm/app"), std::sync::Barrier::new(16));
        std::thread::scope(|threads| {
            for _ in 0..16 {
                threads.spawn(|| {
                    start.wait();
                    let queue = Queue::open_or_create(&path, &Options::new().size(48 << 20)).unwrap();
                    queue.producer("early").unwrap().append(b"here").unwrap();
                });
            }
        });
        assert_eq!(site.status("shm/app").pending, 16);
    }
}

#[test]
fn a_stop_finds_room_for_a_failing_sink_whose_filter_passes_little_of_a_large_backlog() {
    let site = Site::default();
    let _shm = Mount::new(&site, "-t tmpfs -o size=64m tmpfs", "shm");
    let mut producer = Queue::create(site.path("shm/app"), &Options::new()).unwrap().producer("web").unwrap();
    producer.append_all([Log::new(Level::Error, "0")], WhenFull::Drop).unwrap();
    append(&mut producer, 1..200_000);
    let sinks = file_sink("app", "/dev/full", "level = 'error'") + &file_sink("app", "log", "");
    let mut shmqd = site.configure(format!("stop_timeout = '0s'\n{sinks}"));
    assert!(site.start(shmqd.env("SHMQ_DIR", site.path("shm"))).stop().contains("leaving a backlog of 1 in"));
    assert_same(&site.read("log"), &numbers(0..200_000));
}

#[test]
fn a_removed_queue_and_its_history_make_room_for_their_successors() {
    let site = Site::default();
    let _shm = Mount::new(&site, "-t tmpfs -o size=64m tmpfs", "shm");
    let mut shmqd = site.shmqd("-q app -o log -f raw --size 36MiB --history 16MiB --listen ./in");
    let daemon = site.start(shmqd.env("SHMQ_DIR", site.path("shm")));
    deliver(&mut site.producer("shm/app"), 0..100);
    Queue::remove_by_force(site.path("shm/app")).unwrap();
    daemon.wait_for("is served again");
    deliver(&mut site.producer("shm/app"), 100..200);
    assert!(site.path("shm/app.history").exists());
    daemon.stop();
    assert_same(&site.read("log"), &numbers(0..200));
}

#[test]
fn a_removed_spool_makes_room_for_its_successor() {
    let site = Site::default();
    let _disk = Mount::new(&site, "-t tmpfs -o size=12m tmpfs", "state");
    let config = "state_dir = 'state'\n".to_owned() + &file_sink("app", "log", "spool = '8MiB'");
    let _daemon = site.start(&mut site.configure(config));
    let spool = fs::read_dir(site.path("state")).unwrap().next().unwrap().unwrap().path();
    fs::remove_file(&spool).unwrap();
    eventually("there is another", || spool.exists());
}

#[test]
fn at_a_stop_a_small_disk_takes_what_it_can_of_a_backlog_and_memory_the_rest() {
    for (count, fits) in [(50_000, true), (300_000, false)] {
        let site = Site::default();
        let _disk = Mount::new(&site, "-t tmpfs -o size=6m tmpfs", "disk");
        let queue = Queue::create(site.path("app"), &Options::new()).unwrap();
        append(&mut queue.producer("web").unwrap(), 0..count);
        symlink("/dev/full", site.path("slow")).unwrap();
        let sinks = file_sink("app", "slow", "") + &file_sink("app", "good", "");
        let mut shmqd = site.configure(format!("state_dir = 'disk/state'\nstop_timeout = '0s'\n{sinks}"));
        let messages = site.start(&mut shmqd).stop();
        assert!(messages.contains(".spool, because") && messages.contains(".relay, because") != fits, "{messages}");
        assert_same(&site.read("good"), &numbers(0..count));
        fs::remove_file(site.path("slow")).unwrap();
        site.start(&mut shmqd).stop();
        assert_same(&site.read("slow"), &numbers(0..count));
    }
}
