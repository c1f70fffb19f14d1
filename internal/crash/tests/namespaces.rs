//! Producers in other pid and time namespaces, and a tmpfs that is too small. Needs root.

use std::process::Command;
use std::time::SystemTime;

use shmq_core::{Limit, Options, Order};
use shmq_crash::process::{Process, actor, sibling, until};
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
    let mut ahead = speaker(&scene, &["--time", "--boottime", "86400"]);
    let mut here = scene.queue.producer("here").unwrap();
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
fn quick_stamps_in_a_time_namespace_keep_their_place_and_their_time() {
    let scene = Scene::new(Options::new().size(8 << 20).order(Order::Quick));
    let mut command = Command::new("unshare");
    command.args(["--time", "--boottime", "86400", "--kill-child"]).arg(sibling("actor"));
    let ahead = Process::start(command.arg("race").arg(&scene.path).arg("0"));
    let here = Process::start(&mut actor("race", &scene.path, &["2"]));
    drop([ahead, here].map(Process::output));
    shmq_crash::relay_race::check(&scene.queue);
}

/// `actor`, with a boot id of its own mounted over the kernel's, as systemd-nspawn and LXC do.
fn with_own_boot_id(scene: &Scene, role: &str) -> Process {
    let id = scene.path.with_extension("boot_id");
    std::fs::write(&id, "01234567-89ab-cdef-0123-456789abcdef\n").unwrap();
    let script = r#"mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@""#;
    let mut command = Command::new("unshare");
    Process::start(
        command.args(["--mount", "sh", "-c", script]).arg(id).arg(sibling("actor")).arg(role).arg(&scene.path),
    )
}

#[test]
fn a_container_with_a_boot_id_of_its_own_is_in_the_same_boot() {
    for consumer_is_inside in [false, true] {
        let scene = Scene::small(Order::Clock);
        let mut inside = with_own_boot_id(&scene, "say");
        let mut host = scene.queue.producer("host").unwrap();
        for turn in [0, 2, 4] {
            host.append(turn.to_string().as_bytes()).unwrap();
            inside.ask(&(turn + 1).to_string());
        }
        let printer = if consumer_is_inside {
            with_own_boot_id(&scene, "print")
        } else {
            Process::start(&mut actor("print", &scene.path, &[]))
        };
        let output = printer.output();
        assert_eq!(output.lines().map(|line| line.split_once(' ').unwrap().1).collect::<String>(), "012345");
    }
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
