//! Many consumers on one pool, and the threads that wait for them.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use shmq_core::dispatch::{Flow, Served, Target, ThreadOptions};
use shmq_core::{Consumer, ErrorKind, Options, Queue};

use crate::seccomp::deny;
use crate::targets::receive;

/// Long enough for every lane to be parked and every consumer to sleep.
const SILENCE: Duration = Duration::from_millis(15);

/// Served queues, whose handlers report each record and each failure with the queue's index.
struct ServedQueues {
    queues: Vec<Queue>,
    served: Vec<Served>,
    reports: mpsc::Receiver<(usize, Option<ErrorKind>)>,
    _folder: tempfile::TempDir,
}

impl ServedQueues {
    fn new(thread_name: &str, count: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let target = Target::thread(&ThreadOptions::named(thread_name)).unwrap();
        let create =
            |index: usize| Queue::create(folder.path().join(index.to_string()), &Options::new().size(64 << 10));
        let queues: Vec<_> = (0..count).map(|index| create(index).unwrap()).collect();
        let (report, reports) = mpsc::channel();
        let serve = |(index, queue): (usize, &Queue)| {
            let report = report.clone();
            let handler = move |consumer: &mut Consumer| match consumer.pop() {
                Ok(None) => Flow::Continue,
                Ok(Some(_)) => report.send((index, None)).map_or(Flow::Stop, |()| Flow::Continue),
                Err(error) => {
                    let _ = report.send((index, Some(error.kind())));
                    Flow::Stop
                }
            };
            Served::on(&target, queue.consumer().unwrap(), handler).unwrap()
        };
        let served = queues.iter().enumerate().map(serve).collect();
        Self { queues, served, reports, _folder: folder }
    }

    fn append(&self, index: usize) {
        self.queues[index].producer("t").unwrap().append(b"x").unwrap();
    }

    fn open_file(&self, index: usize) -> fs::File {
        fs::File::options().write(true).open(self.queues[index].path()).unwrap()
    }
}

fn threads_named(name: &str) -> usize {
    let threads = fs::read_dir("/proc/self/task").unwrap();
    let names = threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("comm")).ok());
    names.filter(|found| found.trim_end() == name).count()
}

fn assert_threads_end(name: &str) {
    let start = Instant::now();
    while threads_named(name) > 0 {
        assert!(start.elapsed() < Duration::from_secs(60), "threads are left");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Serves 130 queues, which is more than one watcher takes.
fn assert_every_append_wakes(thread_name: &str, watchers: usize) {
    let served = ServedQueues::new(thread_name, 130);
    assert_eq!(threads_named(thread_name), 2 + watchers, "the worker, the timer and the watchers");
    let mut random = fastrand::Rng::with_seed(1);
    // If wake-ups were left to the sweeps, each append would take up to two seconds.
    let start = Instant::now();
    for round in 0..400 {
        let index = if round < 260 { round % 130 } else { random.usize(126..129) };
        if round >= 260 {
            // Around the moment at which the consumer goes to sleep.
            std::thread::sleep(Duration::from_micros(random.u64(0..4000)));
        }
        served.append(index);
        assert_eq!(receive(&served.reports, 1), [(index, None)]);
        assert!(start.elapsed() < Duration::from_secs(120), "wake-ups are lost");
    }
    std::thread::sleep(SILENCE);
    drop(served);
    assert_threads_end(thread_name);
}

#[test]
fn two_watchers_hear_every_append_to_130_queues_and_end_with_them() {
    assert_every_append_wakes("with-waitv", 2);
}

#[test]
fn without_futex_waitv_each_queue_has_a_watcher() {
    deny(libc::SYS_futex_waitv, libc::ENOSYS);
    assert_every_append_wakes("without-waitv", 130);
}

#[test]
fn a_truncated_queue_fails_alone() {
    shmq_core::survive_truncation();
    let served = ServedQueues::new("truncated", 3);
    std::thread::sleep(SILENCE);
    served.open_file(1).set_len(0).unwrap();
    let mut failures = Vec::new();
    for index in [0, 2].repeat(5) {
        served.append(index);
        loop {
            match receive(&served.reports, 1)[0] {
                report if report == (index, None) => break,
                report => failures.push(report),
            }
        }
        std::thread::sleep(SILENCE);
    }
    if failures.is_empty() {
        failures = receive(&served.reports, 1);
    }
    assert_eq!(failures, [(1, Some(ErrorKind::Truncated))]);
    assert!(!served.served[0].has_stopped() && !served.served[2].has_stopped());
}

#[test]
fn a_sweep_finds_the_record_behind_an_overwritten_bell() {
    /// See docs/format.md.
    const BELL: u64 = 384;
    let served = ServedQueues::new("overwritten", 1);
    std::thread::sleep(SILENCE);
    served.open_file(0).write_all_at(&[0; 4], BELL).unwrap();
    served.append(0);
    assert_eq!(receive(&served.reports, 1), [(0, None)]);
}

#[test]
fn a_consumers_own_waker_has_its_handler_called() {
    let folder = tempfile::tempdir().unwrap();
    let queue = Queue::create(folder.path().join("queue"), &Options::new().size(64 << 10)).unwrap();
    let consumer = queue.consumer().unwrap();
    let waker = consumer.waker();
    let (call, calls) = mpsc::channel();
    let handler = move |_: &mut Consumer| call.send(()).map_or(Flow::Stop, |()| Flow::Continue);
    let _served = Served::on(&crate::targets::thread(), consumer, handler).unwrap();
    for _ in 0..100 {
        assert_eq!(receive(&calls, 1), [()]);
        waker.wake();
    }
}
