//! A spool on a file system that loses its power, and a container whose shared memory is full.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use shmq_core::{Inspector, Level, Log, Options, Queue, WhenFull};

use crate::site::{SHMQD, Site, append, assert_same, deliver, eventually, file_sink, numbers};

/// It is unmounted when this is dropped.
struct Mount<'a>(&'a Site, PathBuf);

fn sh(site: &Site, script: &str) {
    assert!(site.command("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

impl<'a> Mount<'a> {
    fn new(site: &'a Site, what: &str, folder: &str) -> Self {
        sh(site, &format!("mkdir -p {folder}; mount {what} {folder}"));
        Self(site, site.path(folder))
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("umount").arg("--lazy").arg(&self.1).status();
    }
}

#[test]
fn a_spool_has_its_records_after_a_power_cut_and_the_cut_is_reported() {
    let site = Site::default();
    // Without a sync, the journal would not be written for an hour.
    sh(&site, "truncate -s 32M disk; mkfs.ext4 -q disk");
    let _disk = Mount::new(&site, "-o loop,commit=3600 disk", "before");
    symlink("/dev/full", site.path("log")).unwrap();
    let config = |folder| format!("state_dir = '{folder}/state'\n{}", file_sink("app", "log", "spool = '8MiB'"));
    let daemon = site.start(&mut site.configure(config("before")));
    deliver(&mut site.producer("app"), 0..20_000);
    let start = std::time::Instant::now();
    let mut after = None;
    eventually("a copy of the disk has them all", || {
        after = None;
        sh(&site, "rm -f copy; cp disk copy");
        after = Some(Mount::new(&site, "-o loop copy", "after"));
        let spool = fs::read_dir(site.path("after/state")).ok().and_then(|mut files| files.next()?.ok());
        let inspector = spool.and_then(|spool| Inspector::open(spool.path()).ok());
        inspector.is_some_and(|spool| spool.status().unwrap().pending == 20_000 && spool.check().unwrap().is_empty())
    });
    let expiry: u64 = fs::read_to_string("/proc/sys/vm/dirty_expire_centisecs").unwrap().trim().parse().unwrap();
    assert!(start.elapsed().as_millis() < u128::from(10 * expiry), "the kernel may have written it by itself");
    drop(daemon);
    Queue::remove_by_force(site.path("app")).unwrap();
    fs::remove_file(site.path("log")).unwrap();
    assert!(site.start(&mut site.configure(config("after"))).stop().contains("as after a power cut"));
    assert_same(&site.read("log"), &numbers(0..20_000));
}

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
