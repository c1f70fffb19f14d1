//! Daemon queues that answer each other, so that their drains spin where there are two processors.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};

use shmq_core::dispatch::{DaemonQueue, Target, ThreadOptions};

use crate::targets::{forwarder, receive, thread, without_deadlock};

/// Two queues that count up between them until one is cancelled.
struct PingPong {
    queues: [DaemonQueue<u64>; 2],
    latest: Arc<AtomicU64>,
}

impl PingPong {
    fn start(targets: [&Target; 2]) -> Self {
        let shared = Arc::new(OnceLock::<[DaemonQueue<u64>; 2]>::new());
        let latest = Arc::<AtomicU64>::default();
        let queues = [0, 1].map(|side| {
            let queues = Arc::clone(&shared);
            let latest = Arc::clone(&latest);
            DaemonQueue::new(targets[side], move |number| {
                assert_eq!(latest.fetch_add(1, Relaxed), number);
                let _ = queues.wait()[1 - side].enqueue(number + 1);
            })
        });
        shared.set(queues.clone()).unwrap();
        queues[0].enqueue(0).unwrap();
        Self { queues, latest }
    }

    fn wait_for_more(&self, items: u64) {
        let latest = Arc::clone(&self.latest);
        let goal = latest.load(Relaxed) + items;
        without_deadlock(move || {
            while latest.load(Relaxed) < goal {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        });
    }
}

#[test]
fn a_ping_pong_loses_no_item_starves_no_other_queue_and_can_be_cancelled() {
    let targets = [thread(), thread()];
    let ping_pong = PingPong::start(targets.each_ref());
    let (other, items) = forwarder(&targets[0]);
    for number in 0..20 {
        ping_pong.wait_for_more(200);
        other.enqueue(number).unwrap();
        assert_eq!(receive(&items, 1), [number]);
    }
    without_deadlock(move || {
        for queue in ping_pong.queues {
            assert!(queue.cancel_and_wait().unwrap().len() <= 1);
            assert_eq!(queue.panics(), 0);
        }
    });
}

#[test]
fn a_queue_that_gets_a_new_target_between_items_leaves_the_old_one() {
    let names = ["first", "second"];
    let targets = names.map(|name| Target::thread(&ThreadOptions::named(name)).unwrap());
    let (sender, ran_on) = mpsc::channel();
    let queue = DaemonQueue::new(&targets[0], move |()| sender.send(std::thread::current()).unwrap());
    for side in [0, 1].repeat(50) {
        queue.set_target(&targets[side]).unwrap();
        // A drain that is in progress may still run a budget of items on the old target.
        let has_moved = (0..=64).any(|_| {
            queue.enqueue(()).unwrap();
            receive(&ran_on, 1)[0].name() == Some(names[side])
        });
        assert!(has_moved);
    }
}
