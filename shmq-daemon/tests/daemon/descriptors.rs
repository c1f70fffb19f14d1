//! Paths that name the daemon's own descriptors, such as `/dev/stdout`.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use shmq_core::{Level, Log, WhenFull};

use crate::site::{SHMQD, Site, append, assert_same, deliver, file_sink, numbers};

const ALIASES: [&str; 7] =
    ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", "/proc/thread-self/fd/1", "/dev/../dev//stdout", "link", "fds/1"];

fn site_with_links() -> Site {
    let site = Site::default();
    for (target, name) in [("/dev/stdout", "first"), ("first", "link"), ("/dev/fd", "fds")] {
        symlink(target, site.path(name)).unwrap();
    }
    site
}

fn shell(site: &Site, script: &str) -> Command {
    let mut command = site.command("sh");
    command.args(["-c", script, SHMQD]);
    command
}

#[test]
fn a_file_behind_stdout_is_never_rotated() {
    for alias in ALIASES {
        let site = site_with_links();
        let mut shmqd = site.configure(file_sink("app", alias, "rotate_size = 1024\nkeep = 0"));
        let daemon = site.start(shmqd.stdout(File::create(site.path("out")).unwrap()));
        deliver(&mut site.producer("app"), 0..2000);
        let messages = daemon.stop();
        assert_same(&site.read("out"), &numbers(0..2000));
        assert!(site.names("out") == ["out"] && messages.contains("is not rotated"), "{alias}: {messages}");
    }
}

#[test]
fn other_writers_of_a_descriptor_overwrite_no_record() {
    for (path, number) in [("/dev/stdout", 1), ("/dev/stderr", 2), ("/dev/fd/7", 7)] {
        let site = Site::default();
        append(&mut site.producer("app"), 0..100);
        let script = format!("exec {number}>out; \"$0\" -q app -f raw -o {path} -- true; echo after >&{number}");
        assert_eq!(site.run(&mut shell(&site, &script)).0, Some(0));
        assert_same(&site.read("out"), &(numbers(0..100) + "after\n"));
    }
}

#[test]
fn a_socket_gets_the_records() {
    for (path, redirection) in [("/dev/stdout", ""), ("link", ""), ("/dev/fd/5", "5>&1 >/dev/null")] {
        let (site, (mut ours, theirs)) = (site_with_links(), UnixStream::pair().unwrap());
        append(&mut site.producer("app"), 0..100);
        let script = format!("exec \"$0\" -q app -f raw -o {path} -- true {redirection}");
        let (code, messages) = site.run(shell(&site, &script).stdout(OwnedFd::from(theirs)));
        assert_eq!(code, Some(0), "{messages}");
        let mut text = String::new();
        ours.read_to_string(&mut text).unwrap();
        assert_same(&text, &numbers(0..100));
    }
}

#[test]
fn a_closed_pipe_ends_the_daemon_and_the_records_stay() {
    for path in ["/dev/stdout", "{level}"] {
        let site = Site::default();
        symlink("/dev/stdout", site.path("info")).unwrap();
        let mut daemon = site.start(site.shmqd(&format!("-q app -o {path}")).stdout(Stdio::piped()));
        drop(daemon.process.stdout.take());
        // A process that another test is starting may hold the pipe for a moment.
        let mut producer = site.producer("app");
        crate::site::eventually("shmqd ends", || {
            let _ = producer.append_all([Log::new(Level::Info, "x")], WhenFull::KeepAfter(Default::default()));
            daemon.process.try_wait().unwrap().is_some()
        });
        assert!(daemon.wait().success() && site.status("app").pending > 0);
    }
}

#[test]
fn a_descriptor_that_was_not_handed_over_for_writing_is_refused() {
    for number in [0, 3, 4, 5, 99] {
        let site = Site::default();
        let script = format!("exec \"$0\" -q app -o /dev/fd/{number} </dev/null 3>&- 4>&- 5>&-");
        let (code, messages) = site.run(&mut shell(&site, &script));
        assert!(code == Some(1) && messages.contains(&format!("descriptor {number} open")), "{messages}");
    }
}
