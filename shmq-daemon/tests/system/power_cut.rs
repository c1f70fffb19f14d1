//! A spool on a file system that loses its power.

use std::fs;
use std::os::unix::fs::symlink;

use shmq_core::{Inspector, Queue};

use crate::mount::{Mount, sh};
use crate::site::{Site, assert_same, deliver, eventually, file_sink, numbers};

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
fn a_cut_after_a_stop_is_not_reported() {
    let site = Site::default();
    sh(&site, "truncate -s 32M disk; mkfs.ext4 -q disk");
    let _disk = Mount::new(&site, "-o loop,commit=3600 disk", "before");
    symlink("/dev/full", site.path("log")).unwrap();
    let sink = file_sink("app", "log", "spool = '8MiB'");
    let config = |folder| format!("state_dir = '{folder}/state'\nstop_timeout = '0s'\n{sink}");
    let daemon = site.start(&mut site.configure(config("before")));
    deliver(&mut site.producer("app"), 0..20_000);
    daemon.stop();
    sh(&site, "cp disk copy; rm app log");
    let _copy = Mount::new(&site, "-o loop copy", "after");
    let messages = site.start(&mut site.configure(config("after"))).stop();
    assert!(!messages.contains("power cut"), "{messages}");
    assert_same(&site.read("log"), &numbers(0..20_000));
}
