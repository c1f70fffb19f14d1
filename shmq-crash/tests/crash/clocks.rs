//! Clocks that step, run ahead, or belong to an earlier boot.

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
    let (scene, shim) = (Scene::small(Order::Clock), Shim::build());
    let wall = scene.path.with_extension("wall");
    let step = |days: i64| std::fs::write(&wall, (days * DAY as i64).to_string()).unwrap();
    let start = |role| Process::start(shim.load(&mut actor(role, &scene.path, &[])).env("SHIM_WALL", &wall));
    step(0);
    let (mut consumer, mut early) = (start("print"), start("say"));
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
    let (scene, shim) = (Scene::small(Order::Clock), Shim::build());
    let mut command = actor("say", &scene.path, &["from", "tomorrow"]);
    Process::start(shim.load(&mut command).env("SHIM_UPTIME", DAY.to_string())).output();
    let mut consumer = scene.queue.consumer().unwrap();
    drop(consumer.take(Limit::default()).unwrap());
    let batch = consumer.take(Limit::default()).unwrap();
    assert_eq!(batch.records().map(|record| record.message()).collect::<Vec<_>>(), [&b"from"[..], b"tomorrow"]);
    assert!(batch.records().all(|record| record.time() <= SystemTime::now() + Duration::from_secs(1)));
}

#[test]
fn a_queue_that_outlived_a_reboot_drains_first_and_with_the_right_times() {
    let (folder, shim) = (private_folder(), Shim::build());
    let (path, wall) = (folder.path().join("queue"), folder.path().join("wall"));
    // Two days ago, on a machine that had been up for a year.
    std::fs::write(&wall, format!("-{}", 2 * DAY)).unwrap();
    for (role, arguments) in [("create", &["262144", "600"][..]), ("say", &["before"])] {
        let mut command = actor(role, &path, arguments);
        shim.load(&mut command).env("SHIM_WALL", &wall).env("SHIM_UPTIME", (365 * DAY).to_string());
        Process::start(&mut command).output();
    }
    let mut bytes = std::fs::read(&path).unwrap();
    let boot: [u8; 8] = bytes[904..912].try_into().unwrap();
    bytes.as_chunks_mut().0.iter_mut().filter(|word| **word == boot).for_each(|word| word[0] ^= 1);
    std::fs::write(&path, bytes).unwrap();

    let queue = Queue::open_or_create(&path, &Options::new()).unwrap();
    queue.producer("new").unwrap().append(b"after").unwrap();
    drop(queue.consumer().unwrap());
    let output = Process::start(&mut actor("print", &path, &[])).output();
    assert_eq!(output.lines().map(days_and_message).collect::<Vec<_>>(), [(-2, "here"), (-2, "before"), (0, "after")]);
}
