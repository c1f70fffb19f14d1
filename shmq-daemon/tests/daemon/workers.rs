//! Many queues on few threads.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;

use nix::sys::stat::Mode;
use shmq_core::Queue;

use crate::site::{Daemon, Load, PATIENCE, Site, append, assert_same, deliver, eventually, file_sink, numbers};

fn queue(name: &str, worker: &str) -> String {
    format!("[queue.{name}]\nsize = '256KiB'\nworker = '{worker}'\n") + &file_sink(name, &format!("{name}.log"), "")
}

/// One file of /proc for each of the daemon's threads with this name.
fn of_threads(daemon: &Daemon, name: &str, file: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap().map(|task| task.unwrap().path());
    let named =
        threads.filter(|thread| fs::read_to_string(thread.join("comm")).is_ok_and(|found| found.trim_end() == name));
    named.map(|thread| fs::read_to_string(thread.join(file)).unwrap()).collect()
}

#[test]
fn two_hundred_queues_on_one_pool_all_deliver_while_one_is_flooded() {
    let site = Site::default();
    let names: Vec<_> = (0..200).map(|number| format!("q{number}")).collect();
    let queues: String = names.iter().map(|name| queue(name, "pool")).collect();
    let daemon = site.start(&mut site.configure("[worker.pool]\nthreads = 1\n".to_owned() + &queues));
    let flood = Load::flood(site.producer("q0"));
    eventually("the flood arrives", || site.status("q0").delivered > 0);
    let mut producers: Vec<_> = names[1..].iter().map(|name| site.producer(name)).collect();
    producers.iter_mut().for_each(|producer| append(producer, 0..100));
    assert!(producers.iter_mut().all(|producer| producer.flush(Some(PATIENCE))));
    let flooded = flood.finish();
    daemon.stop();
    names[1..].iter().for_each(|name| assert_same(&site.read(&format!("{name}.log")), &numbers(0..100)));
    assert_same(&site.read("q0.log"), &numbers(0..flooded));
}

#[test]
fn more_blocked_sinks_than_threads_hold_up_neither_another_queue_nor_a_reload_nor_the_end() {
    let site = Site::default();
    let names: Vec<_> = (0..8).map(|number| format!("blocked{number}")).collect();
    let stall = |name: &String| {
        let fifo = site.path(&format!("{name}.log"));
        nix::unistd::mkfifo(&fifo, Mode::S_IRWXU).unwrap();
        append(&mut site.producer(name), 0..20_000);
        File::options().read(true).custom_flags(libc::O_NONBLOCK).open(fifo).unwrap()
    };
    let _readers: Vec<_> = names.iter().map(stall).collect();
    let queues: String = names.iter().map(|name| queue(name, "one")).collect();
    let daemon = site.start(&mut site.configure(format!("[worker.one]\nthreads = 1\n{queues}{}", queue("app", "one"))));
    eventually("all are blocked", || names.iter().all(|name| site.status(name).consumer_status.contains("blocked")));
    // Beside the workers there are a supervisor, a timer and a watcher.
    assert!(of_threads(&daemon, "one", "comm").len() >= 3 + names.len(), "each blocked sink has a thread by now");
    let mut producer = site.producer("app");
    (0..50).for_each(|round| deliver(&mut producer, round..round + 1));
    daemon.reload();
    deliver(&mut producer, 50..60);
    assert_eq!(daemon.stop().matches("a sink is blocked").count(), names.len());
    assert_same(&site.read("app.log"), &numbers(0..60));
}

#[test]
fn a_worker_has_its_name_nice_value_and_cpu_and_a_queue_its_own_thread() {
    let site = Site::default();
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let allowed = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap();
    let cpu = allowed.split([',', '-']).next().unwrap();
    let config = format!("[worker.bulk]\nnice = 19\ncpu = {cpu}\n{}{}", queue("app", "bulk"), queue("alone", "thread"));
    let daemon = site.start(&mut site.configure(config));
    let nice: Vec<_> =
        of_threads(&daemon, "bulk", "stat").iter().map(|stat| stat.split(' ').nth(18) == Some("19")).collect();
    assert!(!nice.is_empty() && !nice.contains(&false));
    assert!(
        of_threads(&daemon, "bulk", "status")
            .iter()
            .all(|status| status.contains(&format!("Cpus_allowed_list:\t{cpu}\n")))
    );
    assert_eq!(of_threads(&daemon, "alone", "comm").len(), 1);
    assert_eq!(Queue::open(site.path("alone")).unwrap().size(), 256 << 10);
}
