//! Shared-memory queues on daemon queues and behind a descriptor.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use shmq_core::dispatch::{DaemonQueue, Flow, Pollable, Served, Target, ThreadOptions};
use shmq_core::{Consumer, Limit, Options, Queue};

const LONG: Duration = Duration::from_secs(120);

fn queue(folder: &tempfile::TempDir, name: usize) -> Queue {
    Queue::create(folder.path().join(name.to_string()), &Options::new().size(64 << 10)).unwrap()
}

fn discard(consumer: &mut Consumer) -> Flow {
    consumer.take(Limit::default()).unwrap().ack();
    Flow::Continue
}

fn until(done: impl Fn() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < LONG, "gave up waiting");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn two_hundred_queues_on_one_pool_all_deliver_while_one_is_flooded() {
    let folder = tempfile::tempdir().unwrap();
    let pool = Target::pool(&ThreadOptions::named("pool"), 1).unwrap();
    let queues: Vec<_> = (0..200).map(|name| queue(&folder, name)).collect();
    let _served: Vec<_> =
        queues.iter().map(|queue| Served::on(&pool, queue.consumer().unwrap(), discard).unwrap()).collect();
    let is_over = AtomicBool::new(false);
    let delivered = std::thread::scope(|threads| {
        threads.spawn(|| {
            let mut flooder = queues[0].producer("flood").unwrap();
            while !is_over.load(Relaxed) {
                let _ = flooder.append(&[0; 100]);
            }
        });
        let mut producers: Vec<_> = queues[1..].iter().map(|queue| queue.producer("quiet").unwrap()).collect();
        let delivered = (0..3).all(|_| {
            producers.iter_mut().all(|producer| producer.append(b"x").is_ok())
                && producers.iter_mut().all(|producer| producer.flush(Some(LONG)))
        });
        is_over.store(true, Relaxed);
        delivered
    });
    assert!(delivered);
}

#[test]
fn a_handler_says_when_it_is_called_next() {
    for is_own_thread in [true, false] {
        let folder = tempfile::tempdir().unwrap();
        let options = ThreadOptions::named("served");
        let queue = queue(&folder, 0);
        let (call, calls) = mpsc::channel();
        let mut flows = [Flow::Within(Duration::from_millis(1)), Flow::Continue, Flow::Pause(LONG * 9)].into_iter();
        let handler = move |consumer: &mut Consumer| {
            call.send(consumer.take(Limit::default()).unwrap().len()).unwrap();
            flows.next().expect("a panic stops it")
        };
        let served = if is_own_thread {
            Served::on_thread(&options, queue.consumer().unwrap(), handler)
        } else {
            Served::on(&Target::thread(&options).unwrap(), queue.consumer().unwrap(), handler)
        };
        let served = served.unwrap();
        let mut producer = queue.producer("t").unwrap();
        assert_eq!([calls.recv(), calls.recv()], [Ok(0), Ok(0)]);
        producer.append(b"wakes it").unwrap();
        assert_eq!(calls.recv(), Ok(1));
        producer.append(b"does not end the pause").unwrap();
        assert!(calls.recv_timeout(Duration::from_millis(30)).is_err() && !served.has_stopped());
        served.wake();
        assert_eq!(calls.recv(), Ok(2));
        until(|| served.has_stopped());
        assert_eq!(served.stop().take(Limit::default()).unwrap().len(), 2);
        assert!(calls.recv().is_err());
    }
}

#[test]
fn a_consumer_comes_back_when_its_target_is_cancelled() {
    let folder = tempfile::tempdir().unwrap();
    let queue = queue(&folder, 0);
    let thread = Target::thread(&ThreadOptions::named("t")).unwrap();
    let parent = DaemonQueue::new(&thread, |()| {});
    let served = Served::on(&parent.as_target(), queue.consumer().unwrap(), discard).unwrap();
    parent.cancel_and_wait().unwrap();
    queue.producer("t").unwrap().append(b"kept").unwrap();
    until(|| served.has_stopped());
    assert_eq!(served.stop().take(Limit::default()).unwrap().len(), 1);
}

#[test]
fn a_descriptor_signals_every_record_to_edge_triggered_epoll_and_then_falls_quiet() {
    let folder = tempfile::tempdir().unwrap();
    let queue = queue(&folder, 0);
    let mut pollable = Pollable::new(queue.consumer().unwrap()).unwrap();
    let epoll = Epoll::new(EpollCreateFlags::empty()).unwrap();
    epoll.add(pollable.as_fd(), EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0)).unwrap();
    let mut seen = 0;
    let mut serve = |millis: u16| {
        let is_ready = epoll.wait(&mut [EpollEvent::empty()], millis).unwrap() == 1;
        while let Some(batch) = is_ready.then(|| pollable.take(Limit::entries(2)).unwrap()).filter(|b| !b.is_empty()) {
            seen += batch.len();
            batch.ack();
        }
        (is_ready, seen)
    };
    let mut producer = queue.producer("t").unwrap();
    for round in 1..=20 {
        producer.append_batch(&["a", "b", "c"]).unwrap();
        assert!(
            (0..1000).map(|_| serve(60_000)).take_while(|&(is_ready, _)| is_ready).any(|(_, seen)| seen == 3 * round)
        );
        if round % 2 == 0 {
            assert!((0..1000).any(|_| !serve(20).0), "it never falls quiet");
        }
    }
}

#[test]
fn stop_does_not_wait_for_a_turn_on_a_blocked_target() {
    let folder = tempfile::tempdir().unwrap();
    let thread = Target::thread(&ThreadOptions::named("t")).unwrap();
    let (_gate, blocked) = mpsc::channel::<()>();
    DaemonQueue::new(&thread, move |()| _ = blocked.recv()).enqueue(()).unwrap();
    let queue = queue(&folder, 0);
    let mut consumer = Served::on(&thread, queue.consumer().unwrap(), discard).unwrap().stop();
    queue.producer("t").unwrap().append(b"kept").unwrap();
    assert!(consumer.wait(None).unwrap());
}
