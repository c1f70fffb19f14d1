//! Producers whose file is removed or replaced.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use shmq_core::{AppendError, Level, Log, Options, Queue, WhenFull};

use crate::sandbox::{Sandbox, all, drain, folder};

fn create(path: &Path) -> Queue {
    Queue::create(path, &Options::new().size(1 << 20)).unwrap()
}

fn is_removed_file_mapped(path: &Path) -> bool {
    fs::read_to_string("/proc/self/maps").unwrap().contains(&format!("{} (deleted)", path.display()))
}

#[test]
fn without_a_consumer_a_removal_ends_appends_and_waits_at_once() {
    let queue = Sandbox::small();
    let (mut waiter, shared) = (queue.producer("waits").unwrap(), queue.shared_producer("web").unwrap());
    shared.append(b"one").unwrap();
    while waiter.append(&[0; 100]).is_ok() {}
    std::thread::scope(|threads| {
        let wait = threads.spawn(|| waiter.append_wait(&[0; 100], None));
        Queue::remove_by_force(queue.path()).unwrap();
        assert_eq!(wait.join().unwrap(), Err(AppendError::Removed));
    });
    assert_eq!(shared.append(b"two"), Err(AppendError::Removed));
    assert_eq!(shmq_core::info!(shared, "{}", 3), Err(AppendError::Removed));
    assert_eq!(shared.dropped(), 2);
}

#[test]
fn with_a_consumer_appends_go_on_until_that_is_dropped() {
    let queue = Sandbox::small();
    let (mut producer, mut consumer) = (queue.producer("web").unwrap(), queue.consumer().unwrap());
    Queue::remove_by_force(queue.path()).unwrap();
    producer.append(b"one").unwrap();
    consumer.reclaim().unwrap();
    producer.append(b"two").unwrap();
    assert_eq!(drain(&mut consumer), ["one", "two"]);
    drop(consumer);
    assert_eq!(producer.append(b"three"), Err(AppendError::Removed));
}

#[test]
fn a_file_that_has_another_name_takes_records_for_a_later_consumer() {
    let queue = Sandbox::small();
    let other = queue.path().with_extension("link");
    fs::hard_link(queue.path(), &other).unwrap();
    Queue::remove_by_force(queue.path()).unwrap();
    queue.producer("web").unwrap().append(b"one").unwrap();
    let by_other_name = Queue::open(&other).unwrap();
    by_other_name.shared_producer("web").unwrap().following().append(b"two").unwrap();
    assert_eq!(drain(&mut by_other_name.consumer().unwrap()), ["one", "two"]);
}

#[test]
fn a_follower_takes_the_new_files_level_and_lets_go_of_the_old_file() {
    let folder = folder();
    let path = folder.path().join("app");
    let producer = create(&path).shared_producer("web").unwrap().following();
    producer.append(b"old").unwrap();
    Queue::remove_by_force(&path).unwrap();
    assert!(is_removed_file_mapped(&path));
    let new = create(&path);
    new.set_min_level(Level::Error);
    assert!(!producer.enabled(Level::Info));
    producer.append(b"hidden").unwrap();
    producer.append_all([Log::new(Level::Debug, "data").ignoring_level()], WhenFull::Drop).unwrap();
    assert!(!is_removed_file_mapped(&path));
    assert_eq!(drain(&mut new.consumer().unwrap()), ["data"]);
}

#[test]
fn a_followers_flush_waits_for_the_old_file_too() {
    let folder = folder();
    let path = folder.path().join("app");
    let old = create(&path);
    let (producer, mut old_consumer) = (old.shared_producer("web").unwrap().following(), old.consumer().unwrap());
    drop(old);
    producer.append(b"old").unwrap();
    Queue::remove_by_force(&path).unwrap();
    let mut new_consumer = create(&path).consumer().unwrap();
    producer.append(b"new").unwrap();
    assert_eq!(drain(&mut new_consumer), ["new"]);
    assert!(!producer.flush(Some(Duration::ZERO)));
    assert_eq!(drain(&mut old_consumer), ["old"]);
    assert!(producer.flush(None));
    while old_consumer.has_producers() {
        producer.enabled(Level::Info);
    }
}

/// Ends the threads also when the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn threads_follow_through_many_replacements_and_each_keeps_its_order() {
    const THREADS: usize = 4;
    let folder = folder();
    let (path, next_path) = (folder.path().join("app"), folder.path().join("next"));
    let producer = create(&path).shared_producer("web").unwrap().following();
    // Through the producer's own `Queue` it would not see a thread that has yet to take its lane.
    let mut consumer = Queue::open(&path).unwrap().consumer().unwrap();
    let (is_done, mut expected) = (AtomicBool::new(false), [0; THREADS]);
    let mut check = |consumer: &mut shmq_core::Consumer| {
        let batch = consumer.take(all()).unwrap();
        for record in batch.records() {
            let [thread, number] = [0, 8].map(|at| u64::from_ne_bytes(record.message()[at..][..8].try_into().unwrap()));
            assert_eq!(number, expected[thread as usize]);
            expected[thread as usize] += 1;
        }
        let count = batch.len();
        batch.ack();
        count
    };
    let sent = std::thread::scope(|threads| {
        let senders: [_; THREADS] = std::array::from_fn(|thread| {
            let (producer, is_done) = (&producer, &is_done);
            threads.spawn(move || {
                let mut number = 0;
                while !is_done.load(Relaxed) {
                    let record = [thread as u64, number].map(u64::to_ne_bytes).concat();
                    let outcome = producer.append_all([record], WhenFull::KeepAfter(Duration::from_millis(1)));
                    assert_ne!(outcome, Err(AppendError::Removed));
                    number += u64::from(outcome.is_ok());
                }
                number
            })
        });
        let stop = Stop(&is_done);
        for _ in 0..20 {
            create(&next_path);
            fs::rename(&next_path, &path).unwrap();
            consumer.reclaim().unwrap();
            while consumer.has_producers() {
                check(&mut consumer);
            }
            while check(&mut consumer) != 0 {}
            consumer = Queue::open(&path).unwrap().consumer().unwrap();
        }
        drop(stop);
        senders.map(|sender| sender.join().unwrap())
    });
    while check(&mut consumer) != 0 {}
    assert_eq!((expected, producer.dropped()), (sent, 0));
}
