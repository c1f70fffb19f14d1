//! Changing the target of a daemon queue, whatever the queue is doing.

use std::sync::{Arc, Mutex, mpsc};

use shmq_core::ErrorKind;
use shmq_core::dispatch::{DaemonQueue, Target, ThreadOptions};

use crate::targets::{block, forwarder, nested, pool, receive, thread, without_deadlock};

#[test]
fn a_cycle_of_targets_is_refused_and_another_target_is_taken() {
    let names = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&names);
    let (done, is_done) = mpsc::channel();
    let first = DaemonQueue::new(&thread(), move |()| {
        seen.lock().unwrap().push(std::thread::current().name().unwrap().to_owned());
        done.send(()).unwrap();
    });
    for cycle in [first.as_target(), nested(first.as_target(), 3)] {
        assert_eq!(first.set_target(&cycle).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    first.set_target(&Target::thread(&ThreadOptions::named("other")).unwrap()).unwrap();
    first.enqueue(()).unwrap();
    is_done.recv().unwrap();
    assert_eq!(*names.lock().unwrap(), ["other"]);
}

#[test]
fn a_queue_and_one_that_waits_in_it_can_change_places() {
    for depth in [0, 2] {
        let base = thread();
        let gate = block(&base);
        let (outer, outer_items) = forwarder(&base);
        let (inner, inner_items) = forwarder(&nested(outer.as_target(), depth));
        // More than one drain runs, so `outer` needs a second turn before it gets to `inner`.
        for item in 0..100 {
            outer.enqueue(item).unwrap();
        }
        inner.enqueue(100).unwrap();
        inner.set_target(&base).unwrap();
        outer.set_target(&inner.as_target()).unwrap();
        drop(gate);
        assert_eq!(receive(&outer_items, 100), Vec::from_iter(0..100));
        assert_eq!(receive(&inner_items, 1), [100]);
        assert_eq!(without_deadlock(move || [outer, inner].map(|queue| queue.cancel_and_wait().unwrap())), [[], []]);
    }
}

#[test]
fn a_waiting_queue_leaves_a_target_that_is_blocked() {
    let old = thread();
    let _gate = block(&old);
    let (queue, items) = forwarder(&old);
    queue.enqueue(1).unwrap();
    queue.set_target(&thread()).unwrap();
    assert_eq!(receive(&items, 1), [1]);
}

#[test]
fn a_queue_is_not_cancelled_with_the_target_that_it_left() {
    let base = thread();
    let gate = block(&base);
    let old = DaemonQueue::new(&base, |()| {});
    let (queue, items) = forwarder(&old.as_target());
    queue.enqueue(1).unwrap();
    queue.set_target(&base).unwrap();
    old.cancel_and_wait().unwrap();
    queue.enqueue(2).unwrap();
    drop(gate);
    assert_eq!(receive(&items, 2), [1, 2]);
}

#[test]
fn a_waiting_queue_that_moves_to_a_cancelled_target_keeps_its_items() {
    let base = thread();
    let _gate = block(&base);
    let cancelled = DaemonQueue::new(&base, |()| {});
    cancelled.cancel_and_wait().unwrap();
    let (queue, _items) = forwarder(&base);
    queue.enqueue(1).unwrap();
    queue.set_target(&cancelled.as_target()).unwrap();
    assert!(queue.enqueue(2).is_err());
    assert_eq!(queue.cancel_and_wait().unwrap(), [1]);
}

#[test]
fn every_item_runs_once_and_in_order_while_targets_change_at_random() {
    const EACH: usize = 2000;
    for seed in 0..10 {
        let (queues, receivers): (Vec<_>, Vec<_>) = (0..4).map(|_| forwarder(&thread())).unzip();
        let targets: Vec<_> = queues.iter().map(DaemonQueue::as_target).chain([thread(), pool(2)]).collect();
        std::thread::scope(|threads| {
            for (index, queue) in (0..).zip(&queues) {
                let targets = &targets;
                let mut random = fastrand::Rng::with_seed(4 * seed + index);
                threads.spawn(move || {
                    for item in 0..EACH {
                        queue.enqueue(item).unwrap();
                        if random.u8(..50) == 0 {
                            // A cycle is refused.
                            let _ = queue.set_target(random.choice(targets).unwrap());
                        }
                    }
                });
            }
        });
        for receiver in &receivers {
            assert!(receive(receiver, EACH).into_iter().eq(0..EACH), "seed {seed}");
        }
        assert!(without_deadlock(move || queues.iter().all(|queue| queue.cancel_and_wait().unwrap().is_empty())));
    }
}

#[test]
fn a_nested_queue_whose_state_cancels_its_target_when_dropped_does_not_deadlock() {
    struct Cancels(DaemonQueue<()>);
    impl Drop for Cancels {
        fn drop(&mut self) {
            self.0.cancel_and_wait().unwrap();
        }
    }
    let base = thread();
    let _gate = block(&base);
    let outer = DaemonQueue::new(&base, |()| {});
    let state = Cancels(outer.clone());
    DaemonQueue::new(&outer.as_target(), move |()| _ = &state).enqueue(()).unwrap();
    assert_eq!(without_deadlock(move || outer.cancel_and_wait().unwrap()), []);
}
