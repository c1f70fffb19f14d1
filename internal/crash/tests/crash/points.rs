//! A kill and a stop at every named step.

use shmq_crash::process::{Process, actor, until};
use shmq_crash::scene::{ORDERS, Scene};
use shmq_crash::trial;

fn inject_at(trial: fn(shmq_core::Order, &str), points: &[&str], action: &str, times: &[u32]) {
    for (point, (turn, nth)) in points.iter().flat_map(|point| times.iter().enumerate().map(move |nth| (point, nth))) {
        let fault = format!("{point}:{action}:{nth}");
        println!("{fault}");
        trial(ORDERS[turn % 2], &fault);
    }
}

const PRODUCER: [&str; 14] = [
    "attach-locked",
    "attach-claimed",
    "attach-done",
    "claim",
    "claim-linked",
    "write",
    "publish",
    "published",
    "exchange",
    "link",
    "linked",
    "wake",
    "grown",
    "detach",
];
const RECLAIM: [&str; 3] = ["reclaim-locked", "reclaim-release", "reclaim-free"];
const CONSUMER: [&str; 12] = [
    "collect",
    "pinned",
    "staged",
    "commit",
    "committed",
    "free",
    "freed",
    "acknowledged",
    "park",
    "sleep",
    "trim",
    "trimmed",
];

#[test]
fn a_producer_killed_at_any_step_loses_and_leaks_nothing() {
    inject_at(trial::producer, &PRODUCER, "kill", &[1, 1, 2, 3, 7]);
    inject_at(trial::heir, &RECLAIM, "kill", &[1, 1]);
}

#[test]
fn a_producer_stopped_at_any_step_delays_nobody_and_goes_on_unharmed() {
    inject_at(trial::producer, &PRODUCER, "stop", &[1, 1, 2, 3, 7]);
    inject_at(trial::heir, &RECLAIM, "stop", &[1, 1]);
}

#[test]
fn a_consumer_killed_at_any_step_is_followed_exactly_where_it_committed() {
    inject_at(trial::consumer, &CONSUMER, "kill", &[1, 2, 3, 4]);
    inject_at(trial::consumer, &RECLAIM, "kill", &[1, 2]);
}

#[test]
fn a_consumer_stopped_at_any_step_keeps_the_queue_and_holds_up_no_producer() {
    inject_at(trial::consumer, &CONSUMER, "stop", &[2]);
    inject_at(trial::consumer, &RECLAIM, "stop", &[1]);
}

#[test]
fn many_producers_between_exchange_and_link_delay_nobody() {
    for seed in 0..8 {
        let mut scene = Scene::small(ORDERS[seed % 2]);
        let mut random = fastrand::Rng::with_seed(seed as u64);
        let mut consumer = scene.queue.consumer().unwrap();
        let mut stopped: Vec<_> = (1..=8)
            .map(|writer| Process::with_fault(&mut scene.producer(writer), "link:stop").wait_for_fault())
            .collect();
        random.shuffle(&mut stopped);
        for mut victim in stopped {
            scene.check_flow(&mut consumer);
            if random.bool() {
                victim.dismiss();
                until("a producer's end", || {
                    scene.drain(&mut consumer);
                    victim.has_ended()
                });
                victim.output();
            }
        }
        scene.check_end(&mut consumer, 0..=8);
    }
}

#[test]
fn a_newcomer_stopped_while_it_clears_up_keeps_nobody_from_the_last_lane() {
    for point in ["attach-locked", "reclaim-locked", "reclaim-release"] {
        let scene = Scene::new(shmq_core::Options::new().size(64 << 10).producers(1));
        Process::start(&mut actor("say", &scene.path, &[])).ask("last words");
        let _stopped = Process::with_fault(&mut scene.producer(1), format!("{point}:stop")).wait_for_fault();
        scene.queue.producer("other").unwrap().append(b"x").unwrap();
    }
}

#[test]
fn the_harness_notices_when_a_step_of_recovery_is_left_out() {
    for (left_out, who, fault, complaint) in [
        ("skip-scan", "producer", "link:kill", "held up"),
        ("skip-reap", "producer", "write:kill", "leaked"),
        ("skip-strays", "consumer", "free:kill", "leaked"),
        ("skip-unstage", "consumer", "staged:kill:2", "0 delivered"),
    ] {
        let run = |plan: &str| actor("trial", "-".as_ref(), &[who, fault]).env("SHMQ_FAULT", plan).output().unwrap();
        assert!(run("nowhere:skip").status.success());
        let said = String::from_utf8(run(&format!("{left_out}:skip")).stderr).unwrap();
        assert!(said.contains(complaint), "{left_out}: {said}");
    }
}
