//! `peek`.

use nix::sys::signal::Signal;
use serde_json::Value;
use shmq_core::{Level, Limit, Order};

use crate::rig::{Rig, flood, wait_until};

#[test]
fn filters_choose_records_and_nothing_is_consumed() {
    let (rig, queue) = Rig::with_queue(256);
    for (tag, pid, level, message) in [
        ("web", 10, Level::Debug, "a"),
        ("db", 20, Level::Error, "b"),
        ("web", 30, Level::Warning, "c"),
        ("webby", 10, Level::Info, "d"),
    ] {
        let mut producer = queue.producer(tag).unwrap();
        producer.set_pid(pid);
        producer.log(level, message, &[]).unwrap();
    }
    for (filters, wanted) in [
        ("", "abcd"),
        ("--level warn", "bc"),
        ("--pid 10", "ad"),
        ("--pid 20,30", "bc"),
        ("--tag web", "ac"),
        ("--tag web --tag db --level info", "bc"),
        ("--tag db --pid 10", ""),
    ] {
        assert_eq!(rig.ok(&format!("peek app --format raw {filters}")).replace('\n', ""), wanted, "{filters}");
    }
    assert_eq!(rig.stat()["pending"], 4);
}

#[test]
fn a_producers_drops_go_with_its_records() {
    let (rig, queue) = Rig::with_queue(64);
    flood(&mut queue.producer("noisy").unwrap());
    assert_eq!(rig.ok("peek app --tag quiet"), "");
    assert_eq!(rig.run("peek app --tag noisy --level error --format json").json_lines()[0]["event"], "dropped");
}

/// A record that shows whether it is whole.
fn message(number: u64) -> String {
    format!("{number} ").repeat(1 + number as usize % 200)
}

#[test]
fn a_follower_beside_the_consumer_shows_whole_records_and_counts_the_missed() {
    const RECORDS: u64 = 30_000;
    for order in [Order::Clock, Order::Ticket] {
        let rig = Rig::new();
        let queue = rig.queue("app", 128, order);
        let (mut producer, mut consumer) = (queue.producer("web").unwrap(), queue.consumer().unwrap());
        producer.append(message(0).as_bytes()).unwrap();
        let follower = rig.start("peek app --follow --format json");
        wait_until("it follows", || !follower.stdout().is_empty());
        follower.running.signal(Signal::SIGSTOP);
        for number in 1..RECORDS {
            producer.append(message(number).as_bytes()).unwrap();
            if number % 20 == 0 {
                consumer.take(Limit::default()).unwrap().ack();
            }
            if number == RECORDS / 10 {
                follower.running.signal(Signal::SIGCONT);
            }
        }
        producer.append(b"end").unwrap();
        wait_until("it catches up", || follower.stdout().ends_with("\"end\",\"fields\":{}}\n"));

        let (mut entries, mut next, mut missed) = (follower.terminate().json_lines(), 0, 0);
        entries.pop();
        for entry in entries {
            if let Value::String(text) = &entry["message"] {
                assert_eq!(*text, message(next));
                next += 1;
            } else {
                assert_eq!(entry["event"], "missed");
                next += entry["count"].as_u64().unwrap();
                missed += 1;
            }
        }
        assert!(next == RECORDS && missed > 0, "{next} records, {missed} gaps");
    }
}
