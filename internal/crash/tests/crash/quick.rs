//! Quick stamps against the real clock. `namespaces.rs` has them in a time namespace.

use std::time::Duration;

use nix::sys::signal::Signal;
use shmq_core::{Limit, Options, Order};
use shmq_crash::process::{Process, actor, until};
use shmq_crash::relay_race::{self, Baton};
use shmq_crash::scene::Scene;

fn quick_scene() -> Scene {
    Scene::new(Options::new().size(32 << 20).producers(16).order(Order::Quick))
}

/// Each actor forks once its clock has settled, and both halves change cores as they go.
#[test]
fn appends_the_stated_time_apart_keep_their_order_across_cores_forks_and_a_long_stop() {
    let scene = quick_scene();
    let baton = Baton::beside(&scene.path);
    let runners = ["0", "2"].map(|place| Process::start(&mut actor("race", &scene.path, &[place])));
    until("the race is under way", || baton.turn() > relay_race::TURNS / 4);
    runners[0].signal(Signal::SIGSTOP);
    std::thread::sleep(Duration::from_millis(1500));
    runners[0].signal(Signal::SIGCONT);
    drop(runners.map(Process::output));
    relay_race::check(&scene.queue);
}

#[test]
fn a_thread_keeps_its_order_through_any_lanes() {
    const RECORDS: u32 = 200_000;
    let scene = quick_scene();
    let mut own = ["a", "b"].map(|tag| scene.queue.producer(tag).unwrap());
    let shared = scene.queue.shared_producer("c").unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut choice = 0;
    for number in 0..RECORDS {
        choice = if random.u8(..100) == 0 { random.usize(..4) } else { choice };
        let record = number.to_ne_bytes();
        match choice {
            0 | 1 => own[choice].append(&record),
            2 => shared.append(&record),
            // As a signal handler does, this borrows a lane.
            _ => shared.with(|_| shared.append(&record)),
        }
        .unwrap();
    }
    let mut consumer = scene.queue.consumer().unwrap();
    let batch = consumer.take(Limit::entries(usize::MAX)).unwrap();
    let numbers = batch.records().map(|record| u32::from_ne_bytes(record.message().try_into().unwrap()));
    assert!(numbers.eq(0..RECORDS));
}
