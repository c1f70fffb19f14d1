//! Targets and queues for the tests to run on.

use std::sync::mpsc;
use std::time::Duration;

use shmq_core::dispatch::{DaemonQueue, Target, ThreadOptions};

/// What has not happened after this long never will.
const PATIENCE: Duration = Duration::from_secs(60);

pub fn thread() -> Target {
    Target::thread(&ThreadOptions::named("test")).unwrap()
}

pub fn pool(threads: usize) -> Target {
    Target::pool(&ThreadOptions::named("test"), threads).unwrap()
}

pub fn nested(base: Target, depth: usize) -> Target {
    (0..depth).fold(base, |target, _| DaemonQueue::new(&target, |()| {}).as_target())
}

/// A queue whose callback passes its items on.
pub fn forwarder<T: Send + 'static>(target: &Target) -> (DaemonQueue<T>, mpsc::Receiver<T>) {
    let (sender, receiver) = mpsc::channel();
    (DaemonQueue::new(target, move |item| _ = sender.send(item)), receiver)
}

/// Keeps a thread of `target` in a callback until the sender is dropped.
pub fn block(target: &Target) -> mpsc::Sender<()> {
    let (release, released) = mpsc::channel::<()>();
    let (enter, entered) = mpsc::channel();
    let wait_for_release = move |()| {
        let _ = enter.send(());
        let _ = released.recv();
    };
    DaemonQueue::new(target, wait_for_release).enqueue(()).unwrap();
    entered.recv().unwrap();
    release
}

/// Runs `work` on another thread, so that a deadlock fails the test.
pub fn without_deadlock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || sender.send(work()));
    receiver.recv_timeout(PATIENCE).expect("the call returns")
}

/// The next `count` items, or as many as come.
pub fn receive<T>(receiver: &mpsc::Receiver<T>, count: usize) -> Vec<T> {
    std::iter::from_fn(|| receiver.recv_timeout(PATIENCE).ok()).take(count).collect()
}
