//! Taking, pinning and waiting.

use std::time::Duration;

use shmq_core::{ErrorKind, Limit, Options};

use crate::sandbox::{ORDERS, Sandbox, all, drain, word, words};

#[test]
fn a_second_consumer_is_told_who_holds_the_queue() {
    let queue = Sandbox::small();
    let first = queue.consumer().unwrap();
    let refusal = queue.consumer().unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Busy);
    assert!(refusal.to_string().contains(&format!("process {} is its consumer", std::process::id())), "{refusal}");
    drop(first);
    queue.consumer().unwrap();
}

#[test]
fn limits_bound_a_batch_and_pop_takes_one() {
    let queue = Sandbox::small();
    queue.producer("t").unwrap().append_batch(&["a", "b", "c", "d"]).unwrap();
    let mut consumer = queue.consumer().unwrap();
    consumer.mark().unwrap();
    let limits = [Limit::entries(0), Limit::entries(3), Limit::bytes(0), Limit::bytes(71), all().and_entries(9)];
    assert_eq!(limits.map(|limit| consumer.take(limit).unwrap().len()), [0, 3, 1, 2, 4]);
    let popped: Vec<_> = std::iter::from_fn(|| consumer.pop().unwrap().map(word)).collect();
    assert_eq!(popped, ["a", "b", "c", "d"]);
}

#[test]
fn a_mark_ends_a_drain_however_much_comes_after() {
    for order in ORDERS {
        let queue = Sandbox::new(Options::new().size(128 << 10).order(order));
        let mut producer = queue.producer("t").unwrap();
        let mut consumer = queue.consumer().unwrap();
        producer.append(b"before").unwrap();
        let limit = all().before(consumer.mark().unwrap());
        // On a coarse clock, what comes in the same tick counts as before.
        std::thread::sleep(Duration::from_millis(20));
        while producer.append(b"after").is_ok() {}
        let batch = consumer.take(limit).unwrap();
        assert_eq!(words(&batch), ["before"]);
        batch.ack();
        assert!(consumer.take(limit).unwrap().is_empty());
    }
}

#[test]
fn a_pinned_batch_comes_again_exactly_with_its_times() {
    for order in ORDERS {
        let queue = Sandbox::new(Options::new().size(128 << 10).order(order));
        let mut producers = ["a", "b"].map(|tag| queue.producer(tag).unwrap());
        for turn in 0..6 {
            producers[turn % 2].append(turn.to_string().as_bytes()).unwrap();
        }
        let timed = |batch: &shmq_core::Batch<'_>| {
            (words(batch), batch.records().map(|record| record.time()).collect::<Vec<_>>())
        };
        let mut consumer = queue.consumer().unwrap();
        consumer.mark().unwrap();
        let mut batch = consumer.take(Limit::entries(5)).unwrap();
        assert!(!batch.is_replay() && batch.set_checkpoint(&[0; 1025]).is_err());
        batch.set_checkpoint(b"offset 0").unwrap();
        batch.pin();
        let first = timed(&batch);
        drop(consumer);

        producers[0].append(b"6").unwrap();
        let mut consumer = queue.consumer().unwrap();
        let batch = consumer.take(all()).unwrap();
        assert_eq!((batch.is_replay(), batch.checkpoint(), timed(&batch)), (true, &b"offset 0"[..], first));
        batch.ack_prefix(3);
        let batch = consumer.take(all()).unwrap();
        assert!(batch.is_replay() && words(&batch) == ["3", "4"]);
        batch.ack();
        let batch = consumer.take(all()).unwrap();
        assert!(!batch.is_replay() && words(&batch) == ["5", "6"]);
    }
}

#[test]
fn a_wait_ends_with_a_record_a_timeout_or_a_waker() {
    for wait in [shmq_core::Consumer::wait, shmq_core::Consumer::wait_promptly, shmq_core::Consumer::spin] {
        let queue = Sandbox::small();
        let mut producer = queue.producer("t").unwrap();
        let mut consumer = queue.consumer().unwrap();
        assert!(!wait(&mut consumer, Some(Duration::from_millis(10))).unwrap());
        let waker = consumer.waker();
        std::thread::scope(|threads| {
            threads.spawn(|| waker.wake());
            assert!(!wait(&mut consumer, None).unwrap());
            threads.spawn(|| producer.append(b"news").unwrap());
            assert!(wait(&mut consumer, None).unwrap());
        });
        assert_eq!(drain(&mut consumer), ["news"]);
    }
}

#[test]
fn the_consumer_knows_whether_anybody_can_still_append() {
    let queue = Sandbox::small();
    let consumer = queue.consumer().unwrap();
    let own = queue.producer("t").unwrap();
    let other = shmq_core::Queue::open(queue.path()).unwrap();
    std::fs::remove_file(queue.path()).unwrap();
    assert!(!queue.is_at_path() && consumer.has_producers());
    drop(own);
    assert!(consumer.has_producers());
    drop(other);
    assert!(!consumer.has_producers());
}

#[test]
fn a_replay_has_as_many_entries_though_the_lane_changes_hands_and_drops_outlast_it() {
    let queue = Sandbox::new(Options::new().size(128 << 10).producers(1));
    let flood = |tag| {
        let mut producer = queue.producer(tag).unwrap();
        while producer.append(&[0; 9000]).is_ok() {}
    };
    flood("one");
    flood("two");
    let mut consumer = queue.consumer().unwrap();
    let mut batch = consumer.take(all()).unwrap();
    batch.pin();
    let first = words(&batch);
    drop((consumer, queue.producer("three").unwrap()));

    let mut consumer = queue.consumer().unwrap();
    assert!(words(&consumer.take(all()).unwrap()) == first);
    let drops = drain(&mut consumer).into_iter().filter(|word| word.starts_with("<dropped 1 "));
    assert_eq!(drops.count(), 2);
}
