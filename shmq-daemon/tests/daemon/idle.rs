//! What many idle queues cost, in threads and in wake-ups.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use shmq_core::Producer;

use crate::seccomp;
use crate::site::{Daemon, Site, assert_same, deliver, eventually, file_sink, numbers};

const QUEUES: usize = 200;
/// Two sweeps and about three looks at the files.
const WINDOW: Duration = Duration::from_secs(4);

fn configure(site: &Site, sink_keys: &str) -> Command {
    let queue = |number| {
        let name = format!("q{number}");
        format!("[queue.{name}]\nsize = '64KiB'\n") + &file_sink(&name, &format!("{name}.log"), sink_keys)
    };
    // As many as the pool has on the largest machine.
    let pool = "state_dir = 'state'\n[worker.pool]\nthreads = 4\n".to_owned();
    site.configure(pool + &(0..QUEUES).map(queue).collect::<String>())
}

/// How often each of the daemon's threads has gone to sleep, by its id.
pub fn sleeps(daemon: &Daemon) -> BTreeMap<String, u64> {
    let of_thread = |thread: fs::DirEntry| {
        let status = fs::read_to_string(thread.path().join("status")).ok()?;
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:\t"))?;
        Some((thread.file_name().into_string().ok()?, count.parse().ok()?))
    };
    fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap().flatten().filter_map(of_thread).collect()
}

/// Waits for a window in which the same threads, `most_threads` at most, wake twice a second at most.
fn assert_falls_quiet(daemon: &Daemon, most_threads: usize) {
    eventually("the threads are few", || sleeps(daemon).len() <= most_threads);
    eventually("the daemon is quiet", || {
        let start = Instant::now();
        let before = sleeps(daemon);
        loop {
            std::thread::sleep(Duration::from_millis(100));
            let now = sleeps(daemon);
            let wake_ups = now.values().sum::<u64>().saturating_sub(before.values().sum());
            let is_quiet =
                now.len() <= most_threads && now.keys().eq(before.keys()) && wake_ups <= 2 * WINDOW.as_secs();
            if !is_quiet || start.elapsed() >= WINDOW {
                eprintln!("{} threads, {wake_ups} wake-ups in {:?}", now.len(), start.elapsed());
                return is_quiet;
            }
        }
    });
}

/// Uses every queue, lets all fall idle with their producers attached, truncates one, and uses the others again.
fn exercise(site: &Site, command: &mut Command, most_threads: usize) {
    let daemon = site.start(command);
    let mut producers: Vec<Producer> = (1..QUEUES).map(|number| site.producer(&format!("q{number}"))).collect();
    producers.iter_mut().for_each(|producer| deliver(producer, 0..1));
    assert_falls_quiet(&daemon, most_threads);

    File::options().write(true).open(site.path("q0")).unwrap().set_len(0).unwrap();
    let mut remaining = producers.iter_mut();
    eventually("every queue has been woken", || remaining.next().map(|producer| deliver(producer, 1..2)).is_none());
    daemon.wait_for("truncated");
    daemon.stop();
    for number in 1..QUEUES {
        assert_same(&site.read(&format!("q{number}.log")), &numbers(0..2));
    }
}

#[test]
fn two_hundred_idle_queues_take_16_threads_and_two_wake_ups_a_second() {
    let site = Site::default();
    exercise(&site, &mut configure(&site, ""), 16);
}

#[test]
fn so_do_two_hundred_with_a_relay_each() {
    let site = Site::default();
    exercise(&site, &mut configure(&site, "spool = '1MiB'"), 16);
}

#[test]
fn where_futex_waitv_is_denied_they_take_a_thread_each_and_wake_no_more() {
    let site = Site::default();
    let mut command = configure(&site, "");
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe {
        command.pre_exec(|| {
            seccomp::deny(libc::SYS_futex_waitv, libc::EPERM);
            Ok(())
        })
    };
    exercise(&site, &mut command, QUEUES + 16);
}
