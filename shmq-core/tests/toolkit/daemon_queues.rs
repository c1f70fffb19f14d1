//! Daemon queues on every kind of target.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, OnceLock, mpsc};

use shmq_core::ErrorKind;
use shmq_core::dispatch::{DaemonQueue, Target, ThreadOptions, release_worker};

use crate::targets::{block, forwarder, nested, pool, thread};

#[test]
fn items_run_in_order_and_never_two_at_once_on_any_target() {
    for target in [thread(), pool(4), nested(pool(4), 3), nested(thread(), 200), release_worker().unwrap()] {
        let is_running = AtomicBool::new(false);
        let (sender, receiver) = mpsc::channel();
        let queue = DaemonQueue::new(&target, move |item: (usize, u32)| {
            assert!(!is_running.swap(true, SeqCst));
            sender.send(item).unwrap();
            is_running.store(false, SeqCst);
        });
        std::thread::scope(|threads| {
            for producer in 0..3 {
                let queue = &queue;
                threads.spawn(move || {
                    for number in 0..3000 {
                        queue.enqueue((producer, number)).unwrap();
                    }
                });
            }
        });
        let mut next = [0; 3];
        for (producer, number) in receiver.iter().take(9000) {
            assert_eq!(std::mem::replace(&mut next[producer], number + 1), number);
        }
        assert_eq!(queue.panics(), 0);
    }
}

#[test]
fn a_thread_has_its_name_priority_and_cpu() {
    let cpus = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).unwrap();
    let cpu = (0..1024).rfind(|&cpu| cpus.is_set(cpu).unwrap()).unwrap();
    let stat_of = |options| {
        let (sender, receiver) = mpsc::channel();
        let report = move |()| sender.send(std::fs::read_to_string("/proc/thread-self/stat").unwrap()).unwrap();
        DaemonQueue::new(&Target::thread(&options)?, report).enqueue(()).unwrap();
        Ok::<Vec<String>, shmq_core::Error>(receiver.recv().unwrap().split(' ').map(String::from).collect())
    };
    let stat = stat_of(ThreadOptions::named("polite").nice(19).cpu(cpu)).unwrap();
    assert_eq!([&stat[1], &stat[18], &stat[38]], ["(polite)", "19", &cpu.to_string()]);
    match stat_of(ThreadOptions::named("urgent").critical(7)) {
        Ok(stat) => assert_eq!([&stat[39], &stat[40]], ["7", "1"]),
        Err(error) => assert!(error.to_string().contains("real-time priority 7 needs CAP_SYS_NICE"), "{error}"),
    }
    for wrong in
        [ThreadOptions::named("t").nice(20), ThreadOptions::named("t").critical(0), ThreadOptions::named("t").cpu(1023)]
    {
        assert_eq!(stat_of(wrong).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn a_busy_queue_does_not_starve_its_sibling() {
    for target in [thread(), nested(thread(), 3)] {
        let runs = Arc::new(AtomicU64::new(0));
        let gate = block(&target);
        let counted = Arc::clone(&runs);
        let (sender, receiver) = mpsc::channel();
        let busy = DaemonQueue::new(&nested(target.clone(), 2), move |()| _ = counted.fetch_add(1, SeqCst));
        let quiet = DaemonQueue::new(&target, move |()| sender.send(runs.load(SeqCst)).unwrap());
        for _ in 0..10_000 {
            busy.enqueue(()).unwrap();
        }
        quiet.enqueue(()).unwrap();
        drop(gate);
        assert!(receiver.recv().unwrap() <= 64);
    }
}

#[test]
fn a_pool_goes_on_with_more_blocked_callbacks_than_threads() {
    let target = pool(1);
    let _gates = [0; 4].map(|_| block(&target));
    let (queue, receiver) = forwarder(&target);
    queue.enqueue(5).unwrap();
    assert_eq!(receiver.recv(), Ok(5));
}

#[test]
fn every_accepted_item_is_run_or_returned_and_none_runs_after_cancel() {
    for round in 0..200 {
        let (queue, receiver) = forwarder(&nested(pool(2), round % 3));
        let start = Barrier::new(3);
        std::thread::scope(|threads| {
            let produce = || {
                start.wait();
                (0..2000).take_while(|_| queue.enqueue(()).is_ok()).count()
            };
            let producers = [threads.spawn(produce), threads.spawn(produce)];
            start.wait();
            let returned = queue.cancel_and_wait().unwrap().len();
            let run = receiver.try_iter().count();
            assert_eq!(receiver.try_recv(), Err(mpsc::TryRecvError::Disconnected));
            assert_eq!(producers.map(|producer| producer.join().unwrap()).iter().sum::<usize>(), run + returned);
        });
        assert!(queue.cancel_and_wait().unwrap().is_empty() && queue.enqueue(()).is_err());
    }
}

#[test]
fn cancel_waits_for_a_running_callback_and_takes_nested_queues_along() {
    let parent = DaemonQueue::new(&thread(), |()| {});
    let gate = block(&parent.as_target());
    let (child, receiver) = forwarder(&nested(parent.as_target(), 2));
    child.enqueue(1).unwrap();
    std::thread::scope(|threads| {
        let cancel = threads.spawn(|| parent.cancel_and_wait().unwrap());
        while parent.enqueue(()).is_ok() {
            std::thread::yield_now();
        }
        assert!(!cancel.is_finished());
        drop(gate);
    });
    assert_eq!((child.enqueue(2).unwrap_err().0, child.cancel_and_wait().unwrap()), (2, vec![1]));
    assert!(receiver.recv().is_err());
}

#[test]
fn a_callback_that_cancels_its_own_queue_is_refused() {
    let own = Arc::new(OnceLock::<DaemonQueue<()>>::new());
    let (sender, receiver) = mpsc::channel();
    let seen = Arc::clone(&own);
    let queue = DaemonQueue::new(&thread(), move |()| sender.send(seen.get().unwrap().cancel_and_wait()).unwrap());
    own.set(queue.clone()).unwrap();
    for _ in 0..2 {
        queue.enqueue(()).unwrap();
        assert_eq!(receiver.recv().unwrap().unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    queue.cancel_and_wait().unwrap();
}
