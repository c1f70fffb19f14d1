//! Clocks that step, run ahead, or belong to an earlier boot.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use shmq_core::{Limit, Options, Order, Queue};
use shmq_crash::process::{Process, actor};
use shmq_crash::scene::{Scene, private_folder};

use crate::shim::Shim;

const DAY: u64 = 86_400;

/// The message of a printed record, and how many days from now its time is.
fn days_and_message(line: &str) -> (i64, &str) {
    let (nanos, message) = line.split_once(' ').unwrap();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    (((nanos.parse::<f64>().unwrap() / 1e9 - now) / DAY as f64).round() as i64, message)
}

#[test]
fn a_step_of_the_wall_clock_reorders_nothing() {
    let scene = Scene::small(Order::Clock);
    let shim = Shim::build();
    let wall = scene.path.with_extension("wall");
    let step = |days: i64| std::fs::write(&wall, (days * DAY as i64).to_string()).unwrap();
    let start = |role| Process::start(shim.load(&mut actor(role, &scene.path, &[])).env("SHIM_WALL", &wall));
    step(0);
    let mut consumer = start("print");
    let mut early = start("say");
    early.ask("first");
    assert_eq!(days_and_message(&consumer.ask("")), (0, "first"));
    early.ask("a");
    step(-3);
    let mut late = start("say");
    late.ask("b");
    early.ask("c");
    step(5);
    start("say").ask("d");
    late.ask("e");
    let output = consumer.output();
    let records: Vec<_> = output.lines().map(days_and_message).collect();
    assert_eq!(records, [(5, "a"), (5, "b"), (5, "c"), (5, "d"), (5, "e")]);
}

#[test]
fn a_stamp_from_the_future_is_held_for_one_round_at_most() {
    let scene = Scene::small(Order::Clock);
    let shim = Shim::build();
    let mut command = actor("say", &scene.path, &["from", "tomorrow"]);
    Process::start(shim.load(&mut command).env("SHIM_UPTIME", DAY.to_string())).output();
    let mut consumer = scene.queue.consumer().unwrap();
    drop(consumer.take(Limit::default()).unwrap());
    let batch = consumer.take(Limit::default()).unwrap();
    assert_eq!(batch.records().map(|record| record.message()).collect::<Vec<_>>(), [&b"from"[..], b"tomorrow"]);
    assert!(batch.records().all(|record| record.time() <= SystemTime::now() + Duration::from_secs(1)));
}

/// Changes every copy of this boot's id in a queue that was created in it and has no consumer.
fn change_boot_id(path: &Path, from_offset: usize, change: fn(&mut [u8; 8])) {
    let mut bytes = std::fs::read(path).unwrap();
    let boot: [u8; 8] = bytes[904..912].try_into().unwrap();
    for word in bytes[from_offset..].as_chunks_mut().0 {
        if *word == boot {
            change(word);
        }
    }
    std::fs::write(path, bytes).unwrap();
}

const ANOTHER_ID: fn(&mut [u8; 8]) = |id| id[0] ^= 1;
/// What a producer states where a container hides the kernel's id.
const NO_ID: fn(&mut [u8; 8]) = |id| *id = [0; 8];

#[test]
fn producers_that_state_another_boot_id_in_this_boot_keep_their_order() {
    // From the header on, it is as if the queue had been created in the container too.
    for (from_offset, change) in [(4096, ANOTHER_ID), (4096, NO_ID), (0, ANOTHER_ID), (0, NO_ID)] {
        let folder = private_folder();
        let path = folder.path().join("queue");
        let queue = Queue::create(&path, &Options::new().size(256 << 10)).unwrap();
        let [mut host, mut inside] = ["host", "inside"].map(|tag| queue.producer(tag).unwrap());
        inside.append(b"0").unwrap();
        let file = std::fs::File::options().write(true).open(&path).unwrap();
        let copy = folder.path().join("copy");
        std::fs::copy(&path, &copy).unwrap();
        change_boot_id(&copy, from_offset, change);
        file.write_all_at(&std::fs::read(&copy).unwrap(), 0).unwrap();
        host.append(b"1").unwrap();
        inside.append(b"2").unwrap();
        host.append(b"3").unwrap();
        let output = Process::start(&mut actor("print", &path, &[])).output();
        assert_eq!(output.lines().map(days_and_message).collect::<Vec<_>>(), [(0, "0"), (0, "1"), (0, "2"), (0, "3")]);
    }
}

#[test]
fn a_queue_that_outlived_a_reboot_drains_first_and_with_the_right_times() {
    for (change, uptime) in [(ANOTHER_ID, 365 * DAY), (ANOTHER_ID, 0), (NO_ID, 365 * DAY), (NO_ID, 0)] {
        drain_after_a_reboot(change, uptime);
    }
}

fn drain_after_a_reboot(change: fn(&mut [u8; 8]), more_uptime: u64) {
    let folder = private_folder();
    let shim = Shim::build();
    let path = folder.path().join("queue");
    let wall = folder.path().join("wall");
    std::fs::write(&wall, format!("-{}", 2 * DAY)).unwrap();
    for (role, arguments) in [("create", &["262144", "600"][..]), ("say", &["before"])] {
        let mut command = actor(role, &path, arguments);
        shim.load(&mut command).env("SHIM_WALL", &wall).env("SHIM_UPTIME", more_uptime.to_string());
        Process::start(&mut command).output();
    }
    change_boot_id(&path, 0, change);

    let queue = Queue::open_or_create(&path, &Options::new()).unwrap();
    queue.producer("new").unwrap().append(b"after").unwrap();
    drop(queue.consumer().unwrap());
    let output = Process::start(&mut actor("print", &path, &[])).output();
    assert_eq!(output.lines().map(days_and_message).collect::<Vec<_>>(), [(-2, "here"), (-2, "before"), (0, "after")]);
}
