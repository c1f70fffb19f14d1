//! Order, fairness and space, with many real producers.

use std::collections::HashMap;
use std::io::Write;
use std::time::Duration;

use nix::sys::signal::Signal;
use shmq_core::{Entry, Limit, Options};
use shmq_crash::process::{Process, actor, until};
use shmq_crash::scene::{ORDERS, Scene};

use crate::shim::Shim;

#[test]
fn a_token_passed_round_eight_processes_comes_out_in_order() {
    const TURNS: u64 = 1000;
    for order in ORDERS {
        let scene = Scene::small(order);
        let (readers, mut writers): (Vec<_>, Vec<_>) = (0..8).map(|_| std::io::pipe().unwrap()).unzip();
        writers[0].write_all(&0_u64.to_le_bytes()).unwrap();
        writers.rotate_left(1);
        let start = |(from, to): (&std::io::PipeReader, _)| {
            let mut command = actor("pass-token", &scene.path, &[&TURNS.to_string()]);
            Process(command.stdin(from.try_clone().unwrap()).stdout(to).spawn().unwrap())
        };
        let _ring: Vec<_> = readers.iter().zip(writers).map(start).collect();
        let mut consumer = scene.queue.consumer().unwrap();
        let mut next = 0;
        until("the last token", || {
            let batch = consumer.take(Limit::default()).unwrap();
            for record in batch.records() {
                assert_eq!(record.message(), u64::to_le_bytes(next));
                next += 1;
            }
            batch.ack();
            next == 8 * TURNS
        });
    }
}

#[test]
fn ten_thousand_programs_that_never_close_fit_with_no_consumer() {
    let scene = Scene::new(Options::new());
    Process::start(&mut actor("children", &scene.path, &["10000", "exiting"])).output();
    let mut consumer = scene.queue.consumer().unwrap();
    let batch = consumer.take(Limit::entries(usize::MAX)).unwrap();
    assert_eq!((batch.len(), batch.records().count()), (10_000, 10_000));
    for record in batch.records() {
        assert_eq!(record.message(), format!("a line from {}", record.origin().pid()).as_bytes());
    }
}

#[test]
fn ten_thousand_attach_and_die_cycles_go_through_a_tiny_queue() {
    let mut scene = Scene::new(Options::new().size(64 << 10).producers(8));
    let mut consumer = scene.queue.consumer().unwrap();
    let mut records = 0;
    let parents = [0; 2].map(|_| Process::start(&mut actor("children", &scene.path, &["5000", "killed"])));
    while records < 10_000 {
        assert!(consumer.wait(Some(Duration::from_secs(60))).unwrap(), "jammed after {records} records");
        let batch = consumer.take(Limit::default()).unwrap();
        records += batch.records().count();
        batch.ack();
    }
    drop(parents.map(Process::output));
    scene.check_end(&mut consumer, []);
    assert_eq!((scene.status().delivered, scene.status().dropped), (10_000, 0));
}

#[test]
fn a_flooder_leaves_room_for_the_quiet_and_every_drop_is_reported() {
    for order in ORDERS {
        let scene = Scene::new(Options::new().size(1 << 20).order(order));
        let flooder = Process::start(&mut actor("flood", &scene.path, &[]));
        let pid = flooder.0.id();
        let mut consumer = scene.queue.consumer().unwrap();
        let mut records = HashMap::<u32, u64>::new();
        let mut drops = HashMap::<u32, u64>::new();
        let mut drain = |limit| {
            let batch = consumer.take(limit).unwrap();
            for entry in &batch {
                match entry {
                    Entry::Record(record) => *records.entry(record.origin().pid()).or_default() += 1,
                    Entry::Loss(loss) => *drops.entry(loss.origin().pid()).or_default() += loss.count(),
                }
            }
            batch.ack();
        };
        let mut quiet = scene.queue.producer("quiet").unwrap();
        for _ in 0..10 {
            let before = scene.status().dropped;
            until("a full queue", || scene.status().dropped > before);
            for _ in 0..50 {
                quiet.append(&[b'q'; 100]).unwrap();
            }
            drain(Limit::bytes(200 << 10));
        }
        let counts: Vec<u64> = flooder.output().split(' ').map(|count| count.parse().unwrap()).collect();
        drain(Limit::entries(usize::MAX));
        assert_eq!(records, HashMap::from([(pid, counts[0]), (std::process::id(), 500)]));
        assert_eq!((drops, scene.status().dropped), (HashMap::from([(pid, counts[1])]), counts[1]));
    }
}

#[test]
fn producers_killed_and_paused_at_random_lose_nothing() {
    let mut random = fastrand::Rng::with_seed(3);
    for order in ORDERS {
        let mut scene = Scene::small(order);
        let mut consumer = scene.queue.consumer().unwrap();
        let start =
            |scene: &Scene, writer: u32| Process::start(&mut actor("stream", &scene.path, &[&writer.to_string()]));
        let mut paused = Vec::new();
        for writer in 1..=60 {
            let victim = start(&scene, writer);
            let wanted = random.u64(1..300);
            until("some records", || {
                scene.drain(&mut consumer);
                scene.checker.count(writer) >= wanted
            });
            if writer % 10 == 0 {
                victim.signal(Signal::SIGSTOP);
                paused.push(victim.wait_for_fault());
            }
        }
        scene.check_flow(&mut consumer);
        drop(paused);
        scene.check_end(&mut consumer, 0..=60);
        scene.check_room();
    }
}

#[test]
fn a_dead_producers_lane_comes_back_unasked() {
    let scene = Scene::small(ORDERS[0]);
    let mut consumer = scene.queue.consumer().unwrap();
    Process::start(&mut actor("say", &scene.path, &[])).ask("last words");
    until("the sweep", || {
        consumer.wait(Some(Duration::from_millis(50))).unwrap();
        consumer.take(Limit::default()).unwrap().ack();
        let status = scene.status();
        (status.delivered, status.lanes_in_use, status.used_bytes) == (1, 0, 0)
    });
}

#[test]
fn nobody_is_declared_dead_when_lock_queries_fail() {
    let scene = Scene::small(ORDERS[0]);
    let shim = Shim::build();
    Process::start(&mut actor("say", &scene.path, &[])).ask("last words");
    Process::start(shim.load(&mut actor("reclaim", &scene.path, &[])).env("SHIM_NO_LEASES", "1")).output();
    assert_eq!(scene.status().lanes_in_use, 1);
    Process::start(&mut actor("reclaim", &scene.path, &[])).output();
    assert_eq!(scene.status().lanes_in_use, 0);
}

#[test]
fn a_file_truncated_under_its_readers_is_an_error_and_no_crash() {
    for len in [0, 4096, 100_000] {
        let scene = Scene::small(ORDERS[0]);
        let mut producer = scene.queue.producer("filler").unwrap();
        for _ in 0..1000 {
            producer.append(&[0; 100]).unwrap();
        }
        drop(producer);
        let mut reader = Process::start(&mut actor("outlive-truncation", &scene.path, &[]));
        assert_eq!(reader.read_line(), "open");
        std::fs::File::options().write(true).open(&scene.path).unwrap().set_len(len).unwrap();
        assert_eq!(reader.output().matches("truncated while in use").count(), 3);
    }
}
