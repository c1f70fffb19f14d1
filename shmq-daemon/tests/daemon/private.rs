//! The private queues that daemons leave when they are killed.

use std::path::PathBuf;

use crate::command::{collect, end};
use crate::site::{Site, append, assert_same, eventually, numbers};

/// Kills a daemon whose output `log` fails, and which so has `count` records in its queue. Returns that queue.
fn killed_with(site: &Site, count: usize) -> PathBuf {
    std::os::unix::fs::symlink("/dev/full", site.path("log")).unwrap();
    let (daemon, mut producer) = collect(site, "-o log -f raw", "status=0");
    append(&mut producer, 0..count);
    drop(daemon);
    let queue = PathBuf::from(site.read("name").trim_end());
    ["log", "name"].iter().for_each(|name| std::fs::remove_file(site.path(name)).unwrap());
    eventually("it has no consumer", || site.status(queue.to_str().unwrap()).consumer.is_none());
    queue
}

#[test]
fn the_next_run_with_the_same_output_delivers_what_was_left_first() {
    let site = Site::default();
    killed_with(&site, 100);
    let (daemon, mut producer) = collect(&site, "-o log -f raw", "status=0");
    append(&mut producer, 100..200);
    drop(producer);
    let (code, messages) = end(daemon);
    assert!(code == Some(0) && messages.contains("its backlog of 100 comes first"), "{messages}");
    assert_same(&site.read("log"), &numbers(0..200));
    assert_eq!(site.names("private"), [""; 0]);
}

#[test]
fn a_run_with_another_output_removes_an_empty_one_and_names_one_with_records() {
    for count in [0, 100] {
        let site = Site::default();
        let queue = killed_with(&site, count);
        let (code, messages) = site.run(&mut site.shmqd("-o other --size 4MiB -- true"));
        let is_named = messages.contains(&format!("{} with a backlog of 100", queue.display()));
        assert_eq!(
            (code, is_named, queue.exists(), site.read("other")),
            (Some(0), count > 0, count > 0, String::new())
        );
    }
}

#[test]
fn that_of_a_daemon_which_runs_is_left_alone() {
    let site = Site::default();
    let (daemon, mut producer) = collect(&site, "-o log -f raw", "status=0");
    assert_eq!(site.run(&mut site.shmqd("-o log -f raw --size 4MiB -- true")), (Some(0), String::new()));
    append(&mut producer, 0..10);
    drop(producer);
    assert_eq!((end(daemon), site.read("log")), ((Some(0), String::new()), numbers(0..10)));
}

#[test]
fn what_was_left_for_stdout_is_not_printed_by_another_job() {
    for output in ["-", "/dev/stdout"] {
        let site = Site::default();
        let (daemon, mut producer) = collect(&site, &format!("-o {output}"), "status=0");
        // Nobody reads the pipe.
        append(&mut producer, 0..20_000);
        drop((daemon, producer));
        let queue = site.read("name");
        eventually("it has no consumer", || site.status(queue.trim_end()).consumer.is_none());
        let mut other = site.shmqd(&format!("-o {output} --size 4MiB -- true"));
        let (_, messages) = site.run(other.stdout(std::fs::File::create(site.path("printed")).unwrap()));
        assert!(site.read("printed").is_empty() && messages.contains(queue.trim_end()), "{messages}");
    }
}
