//! Producers in other pid and time namespaces, and a tmpfs that is too small. Needs root.

use std::process::Command;
use std::time::SystemTime;

use shmq_core::{Limit, Order};
use shmq_crash::process::{Process, sibling, until};
use shmq_crash::scene::{Scene, private_folder};

fn speaker(scene: &Scene, namespaces: &[&str]) -> Process {
    let mut command = Command::new("unshare");
    Process::start(command.args(namespaces).arg("--kill-child").arg(sibling("actor")).arg("say").arg(&scene.path))
}

#[test]
fn two_producers_that_are_both_pid_1_are_told_apart() {
    let scene = Scene::small(Order::Clock);
    let mut consumer = scene.queue.consumer().unwrap();
    let [mut survivor, mut victim] = [0; 2].map(|_| speaker(&scene, &["--pid"]));
    survivor.ask("a");
    victim.ask("b");
    drop(victim);
    until("one lane to come back", || {
        consumer.reclaim().unwrap();
        scene.status().lanes_in_use < 2
    });
    survivor.ask("c");
    let mut producers: Vec<_> =
        scene.status().producers.iter().map(|p| (p.origin.pid(), p.alive, p.appended)).collect();
    producers.sort();
    assert_eq!(producers, [(1, false, 1), (1, true, 2)]);
    let batch = consumer.take(Limit::default()).unwrap();
    assert_eq!(batch.records().flat_map(|record| record.message().to_vec()).collect::<Vec<_>>(), b"abc");
}

#[test]
fn a_producer_in_a_time_namespace_keeps_its_place_and_its_time() {
    let scene = Scene::small(Order::Clock);
    let (mut ahead, mut here) =
        (speaker(&scene, &["--time", "--boottime", "86400"]), scene.queue.producer("here").unwrap());
    let start = SystemTime::now();
    for _ in 0..3 {
        here.append(b"h").unwrap();
        ahead.ask("a");
    }
    let mut consumer = scene.queue.consumer().unwrap();
    let batch = consumer.take(Limit::default()).unwrap();
    assert_eq!(batch.records().flat_map(|record| record.message().to_vec()).collect::<Vec<_>>(), b"hahaha");
    let distance = |time: SystemTime| time.duration_since(start).unwrap_or_else(|early| early.duration());
    assert!(batch.records().all(|record| distance(record.time()).as_secs() < 600));
}

#[test]
fn a_tmpfs_that_is_too_small_is_an_error_at_creation() {
    let folder = private_folder();
    let script = r#"mount -t tmpfs -o size=1m none "$1" && "$0" create "$1/queue" 2097152 600 && ls -A "$1""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(sibling("actor")).arg(folder.path());
    let said = Process::start(&mut command).output();
    assert!(
        said.ends_with("no space left on device; it needs 2097152 bytes: choose a smaller size or make room"),
        "{said}"
    );
}
