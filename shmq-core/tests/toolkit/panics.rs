//! A user's code that panics on one of our threads: a callback, a handler, or any drop.

use std::sync::mpsc;

use shmq_core::dispatch::{DaemonQueue, Flow, Served, Target, ThreadOptions, release_worker};
use shmq_core::{Consumer, Limit, Options, Queue};

use crate::targets::{block, forwarder, nested, receive, thread};

/// Panics when it is dropped, unless its thread is panicking already.
struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        assert!(std::thread::panicking(), "a drop panics");
    }
}

/// A panic's payload whose drop panics with another like it.
struct EndlessBomb;

impl Drop for EndlessBomb {
    fn drop(&mut self) {
        std::panic::panic_any(Self);
    }
}

#[track_caller]
fn assert_runs_items(target: &Target) {
    let (queue, items) = forwarder(target);
    queue.enqueue(1).unwrap();
    assert_eq!(receive(&items, 1), [1]);
}

#[test]
fn a_panic_costs_one_item_and_is_counted() {
    let (sender, receiver) = mpsc::channel();
    let queue = DaemonQueue::new(&nested(thread(), 1), move |divisor: u32| sender.send(12 / divisor).unwrap());
    for divisor in [3, 0, 4] {
        queue.enqueue(divisor).unwrap();
    }
    assert_eq!((receiver.recv(), receiver.recv(), queue.panics()), (Ok(4), Ok(3), 1));
}

#[test]
fn a_worker_outlives_a_callback_whose_state_panics_when_dropped() {
    for target in [thread(), nested(thread(), 2), release_worker().unwrap()] {
        let gate = block(&target);
        let state = Bomb;
        // The handle goes first, so the worker is the one that drops the state.
        DaemonQueue::new(&target, move |()| _ = &state).enqueue(()).unwrap();
        drop(gate);
        assert_runs_items(&target);
    }
}

#[test]
fn a_worker_outlives_a_panic_whose_payload_panics_when_dropped() {
    let target = thread();
    let queue = DaemonQueue::new(&target, |()| std::panic::panic_any(EndlessBomb));
    queue.enqueue(()).unwrap();
    assert_runs_items(&target);
    assert_eq!(queue.panics(), 1);
}

#[test]
fn a_worker_outlives_items_that_never_ran_and_panic_when_dropped() {
    let target = thread();
    let (sender, ran) = mpsc::channel();
    let cancelled = DaemonQueue::new(&target, |()| {});
    cancelled.cancel_and_wait().unwrap();
    let gate = block(&target);
    let (own_sender, own) = mpsc::channel::<DaemonQueue<Bomb>>();
    // The first item moves its queue to a cancelled target, which leaves the worker with the
    // items beyond one drain, and with the last reference.
    let queue = DaemonQueue::new(&target, move |item: Bomb| {
        std::mem::forget(item);
        if let Ok(own) = own.try_recv() {
            sender.send(own.set_target(&cancelled.as_target()).is_ok()).unwrap();
        }
    });
    for _ in 0..100 {
        queue.enqueue(Bomb).unwrap();
    }
    own_sender.send(queue).unwrap();
    drop(gate);
    assert_eq!(receive(&ran, 1), [true]);
    assert_runs_items(&target);
}

#[test]
fn cancel_gives_the_items_back_though_the_callbacks_state_panics_when_dropped() {
    let target = thread();
    let state = Bomb;
    let _gate = block(&target);
    let queue = DaemonQueue::new(&target, move |_: u32| _ = &state);
    queue.enqueue(1).unwrap();
    assert_eq!((queue.cancel_and_wait().unwrap(), queue.panics()), (vec![1], 1));
}

#[test]
fn cancel_reaches_every_nested_queue_though_one_panics_when_dropped() {
    let target = thread();
    let state = Bomb;
    let _gate = block(&target);
    let outer = DaemonQueue::new(&target, |_: u32| {});
    DaemonQueue::new(&outer.as_target(), move |()| _ = &state).enqueue(()).unwrap();
    let (sibling, _items) = forwarder(&outer.as_target());
    sibling.enqueue(1).unwrap();
    outer.enqueue(2).unwrap();
    assert_eq!(outer.cancel_and_wait().unwrap(), [2]);
    assert!(sibling.enqueue(3).is_err());
}

#[test]
fn a_consumer_comes_back_though_its_handlers_state_or_panic_panics_when_dropped() {
    for (is_own_thread, handler_panics) in [(true, false), (true, true), (false, false), (false, true)] {
        let folder = tempfile::tempdir().unwrap();
        let options = ThreadOptions::named("served");
        let queue = Queue::create(folder.path().join("queue"), &Options::new().size(64 << 10)).unwrap();
        queue.producer("t").unwrap().append(b"kept").unwrap();
        let state = Bomb;
        let (call, calls) = mpsc::channel();
        let handler = move |_: &mut Consumer| {
            let _ = (&state, call.send(()));
            if handler_panics { std::panic::panic_any(EndlessBomb) } else { Flow::Stop }
        };
        let served = if is_own_thread {
            Served::on_thread(&options, queue.consumer().unwrap(), handler)
        } else {
            Served::on(&thread(), queue.consumer().unwrap(), handler)
        };
        assert_eq!(receive(&calls, 2), [()]);
        assert_eq!(served.unwrap().stop().take(Limit::default()).unwrap().len(), 1);
    }
}
