//! Queue files that are removed, replaced, truncated or overwritten under the daemon.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use crate::site::{Daemon, Site, append, assert_same, deliver, eventually, file_sink, numbers};

fn two_queues() -> String {
    ["app", "other"]
        .map(|name| format!("[queue.{name}]\nsize = '1MiB'\n") + &file_sink(name, &format!("{name}.log"), ""))
        .concat()
}

#[test]
fn a_removed_queue_is_created_anew_and_the_old_one_drained_while_its_producers_live() {
    let site = Site::default();
    let daemon = site.start(&mut site.configure(two_queues()));
    let mut old = site.producer("app");
    fs::remove_file(site.path("app")).unwrap();
    daemon.wait_for("queue \"app\" was removed");
    eventually("there is a new queue", || site.path("app").exists());
    deliver(&mut site.producer("app"), 0..10);
    deliver(&mut old, 10..20);
    daemon.reload();
    deliver(&mut old, 20..30);
    assert!(!daemon.messages().contains("drained and closed"));
    append(&mut old, 30..40);
    drop(old);
    daemon.wait_for("drained and closed");
    assert_same(&site.read("app.log"), &numbers(0..40));
    let maps = format!("/proc/{}/maps", daemon.process.id());
    eventually("the old file is unmapped", || !fs::read_to_string(&maps).unwrap().contains("/app (deleted)"));
    assert_eq!(daemon.stop().matches("was removed").count(), 1);
}

#[test]
fn a_queue_replaced_just_before_sigterm_is_drained_too() {
    let site = Site::default();
    let daemon = site.start(&mut site.shmqd("-q app -o log -f raw --size 1MiB"));
    let mut old = site.producer("app");
    append(&mut site.producer("next"), 1..2);
    deliver(&mut old, 0..1);
    fs::rename(site.path("next"), site.path("app")).unwrap();
    assert!(daemon.stop().contains("was replaced"));
    assert_eq!(site.read("log"), numbers(0..2));
}

#[test]
fn a_truncated_queue_is_reported_and_left_alone_while_the_others_go_on() {
    for len in [0, 4096, 300_000] {
        let site = Site::default();
        let daemon = site.start(&mut site.configure(two_queues()));
        deliver(&mut site.producer("app"), 0..10);
        File::options().write(true).open(site.path("app")).unwrap().set_len(len).unwrap();
        daemon.reload();
        daemon.wait_for("truncated");
        deliver(&mut site.producer("other"), 0..10);
        assert_eq!(fs::metadata(site.path("app")).unwrap().len(), len);
        fs::remove_file(site.path("app")).unwrap();
        daemon.reload();
        deliver(&mut site.producer("app"), 10..20);
        daemon.stop();
        assert_eq!((site.read("app.log"), site.read("other.log")), (numbers(0..20), numbers(0..10)));
    }
}

#[test]
fn a_foreign_file_keeps_no_other_queue_from_starting() {
    let site = Site::default();
    fs::write(site.path("app"), "foreign").unwrap();
    let daemon = site.start(&mut site.configure(two_queues()));
    deliver(&mut site.producer("other"), 0..1);
    assert_eq!(site.read("app"), "foreign");
    fs::remove_file(site.path("app")).unwrap();
    daemon.wait_for("served again");
    let messages = daemon.stop();
    assert!(messages.contains("serving 1 of 2 queues") && messages.matches("error").count() == 1, "{messages}");
}

#[test]
fn an_overwritten_lane_is_reported_and_the_other_lanes_go_on() {
    let site = Site::default();
    let (mut victim, mut bystander) = (site.producer("app"), site.producer("app"));
    victim.append_batch(&["before", "the victim", "after"]).unwrap();
    append(&mut bystander, 0..10);
    let at = fs::read(site.path("app")).unwrap().windows(10).position(|bytes| bytes == b"the victim").unwrap();
    File::options().write(true).open(site.path("app")).unwrap().write_all_at(&[0xff; 16], at as u64 - 16).unwrap();
    let daemon = site.start(&mut site.shmqd("-q app -o log -f raw"));
    deliver(&mut bystander, 10..20);
    assert_eq!(daemon.stop().matches("the lane is damaged").count(), 1);
    assert_same(&site.read("log"), &("before\n".to_owned() + &numbers(0..20)));
}

#[test]
fn random_damage_under_the_daemon_neither_ends_nor_hangs_it() {
    for seed in 0..25 {
        let (site, mut random) = (Site::default(), fastrand::Rng::with_seed(seed));
        (0..4).map(|_| site.producer("app")).collect::<Vec<_>>().iter_mut().for_each(|lane| append(lane, 0..5000));
        let daemon = site.start(&mut site.configure(two_queues()));
        let (file, mut other) = (File::options().write(true).open(site.path("app")).unwrap(), site.producer("other"));
        for round in 0..5 {
            for _ in 0..40 {
                let reach = [4096, 8192, 1 << 16, 1 << 20][random.usize(..4)];
                let word = random.u64(..) >> random.u32(..64);
                file.write_all_at(&word.to_ne_bytes(), random.u64(..reach) & !7).unwrap();
            }
            daemon.reload();
            deliver(&mut other, round..round + 1);
        }
        let messages = daemon.stop();
        assert!(!messages.contains("panicked") && !messages.contains("blocked"), "seed {seed}: {messages}");
        assert!(site.read("app.log").len() < 2 << 20, "seed {seed}");
    }
}

#[test]
fn a_stopping_daemon_names_the_producers_that_it_strands() {
    for is_replaced in [false, true] {
        let site = Site::default();
        let daemon = site.start(&mut site.configure(two_queues()));
        let queue = site.queue("app");
        let mut stranded = ["web", "web", "two\nlines"].map(|tag| queue.producer(tag).unwrap());
        stranded.iter_mut().for_each(|producer| deliver(producer, 0..1));
        deliver(&mut queue.producer("gone").unwrap(), 0..1);
        let mut unharmed = site.queue("other").producer("unharmed").unwrap();
        deliver(&mut unharmed, 0..1);
        if is_replaced {
            site.queue("next");
            fs::rename(site.path("next"), site.path("app")).unwrap();
        } else {
            fs::remove_file(site.path("app")).unwrap();
        }
        let (messages, pid) = (daemon.stop(), std::process::id());
        let errors: Vec<_> = messages.lines().filter(|line| line.contains("error")).collect();
        assert_eq!(errors.len(), 1, "{messages}");
        assert!(errors[0].contains("queue \"app\": "), "{messages}");
        assert!(errors[0].ends_with(&format!("restart them: two\\nlines[{pid}], web[{pid}]")), "{messages}");
    }
}

#[test]
fn stranded_producers_are_named_however_the_old_file_is_given_up() {
    let stranded_by = |sink: &str, give_up: &dyn Fn(&Site, Daemon) -> String| {
        let site = Site::default();
        let mut command = site.configure(two_queues().replace("app.log", sink));
        let daemon = site.start(command.stdout(Stdio::piped()));
        let mut producer = site.producer("app");
        append(&mut producer, 0..20_000);
        fs::remove_file(site.path("app")).unwrap();
        let messages = give_up(&site, daemon);
        let named = format!("restart them: test[{}]\n", std::process::id());
        assert_eq!(messages.matches(&named).count(), 1, "{sink}: {messages}");
    };
    // A sink that fails, one that blocks, and a queue that leaves the configuration.
    stranded_by("/dev/full", &|_, daemon| daemon.stop());
    stranded_by("/dev/stdout", &|_, daemon| daemon.stop());
    stranded_by("app.log", &|site, daemon| {
        site.configure(file_sink("other", "other.log", ""));
        daemon.reload();
        daemon.wait_for("restart them");
        daemon.stop()
    });
}

#[test]
fn a_process_that_has_the_old_file_open_without_a_lane_is_mentioned() {
    let site = Site::default();
    let daemon = site.start(&mut site.shmqd("-q app -o log --size 1MiB"));
    let _open = site.queue("app");
    fs::remove_file(site.path("app")).unwrap();
    let messages = daemon.stop();
    assert!(messages.contains("restart them: they have no lane"), "{messages}");
}

#[test]
fn a_removed_queue_without_producers_strands_nobody() {
    let site = Site::default();
    let daemon = site.start(&mut site.shmqd("-q app -o log --size 1MiB"));
    fs::remove_file(site.path("app")).unwrap();
    let messages = daemon.stop();
    assert!(!messages.contains("error"), "{messages}");
}
