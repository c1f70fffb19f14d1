//! Four processes append in turn, each as soon after the last as quick order allows.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant, SystemTime};

use memmap2::MmapRaw;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{ForkResult, Pid, fork};
use shmq_core::{Limit, Queue};

/// Of all runners together.
pub const TURNS: u64 = 4000;
const RUNNERS: u64 = 4;
/// As `Order::Quick` states it.
const INTERVAL: Duration = Duration::from_micros(5);
/// A runner keeps the baton for so many turns of the others, so that two cores suffice for quick hand-offs.
const LEG: u64 = 200;

/// The number of the next turn, in a file.
pub struct Baton(MmapRaw);

impl Baton {
    /// That of the race in `queue`.
    pub fn beside(queue: &Path) -> Self {
        let file = File::options().read(true).append(true).create(true).open(queue.with_extension("baton")).unwrap();
        file.set_len(8).unwrap();
        Self(MmapRaw::map_raw(&file).unwrap())
    }

    fn word(&self) -> &AtomicU64 {
        // SAFETY: the mapping is aligned, has 8 bytes, and is only used as this atomic.
        unsafe { AtomicU64::from_ptr(self.0.as_mut_ptr().cast()) }
    }

    /// Whose turn it is.
    pub fn turn(&self) -> u64 {
        self.word().load(Acquire)
    }
}

/// In each leg two runners take turns, and each pair has its legs.
fn runner_of(turn: u64) -> u64 {
    let leg = turn / LEG;
    if turn.is_multiple_of(2) { leg % RUNNERS } else { (leg + 1 + leg / RUNNERS % 3) % RUNNERS }
}

/// Runs as the runner `place`, and forks the next one. The process must have one thread.
pub fn run(queue: &Path, mut place: u64) {
    let baton = Baton::beside(queue);
    let producer = Queue::open(queue).unwrap().shared_producer("runner").unwrap();
    for _ in 0..20 {
        producer.append(b"").unwrap();
        std::thread::sleep(Duration::from_micros(500));
    }
    // SAFETY: there is no other thread.
    let is_child = matches!(unsafe { fork() }.unwrap(), ForkResult::Child);
    if is_child {
        nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL).unwrap();
        place += 1;
    }
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cores: Vec<_> = (0..CpuSet::count()).filter(|&core| allowed.is_set(core).unwrap()).collect();
    for turn in (0..TURNS).filter(|&turn| runner_of(turn) == place) {
        if turn % 50 < 2 {
            let mut core = CpuSet::new();
            core.set(cores[(turn + turn / 50) as usize % cores.len()]).unwrap();
            sched_setaffinity(Pid::from_raw(0), &core).unwrap();
        }
        let waiting = Instant::now();
        while baton.turn() != turn {
            if waiting.elapsed() > 10 * INTERVAL {
                std::thread::sleep(INTERVAL);
            }
        }
        let handed = Instant::now();
        while handed.elapsed() < INTERVAL {}
        producer.append(&turn.to_ne_bytes()).unwrap();
        baton.word().store(turn + 1, Release);
    }
    if !is_child {
        nix::sys::wait::wait().unwrap();
    }
}

/// After the race: every turn is there, in order, and with a time of today.
pub fn check(queue: &Queue) {
    let mut consumer = queue.consumer().unwrap();
    let batch = consumer.take(Limit::entries(usize::MAX)).unwrap();
    let turns = batch.records().filter_map(|record| Some(u64::from_ne_bytes(record.message().try_into().ok()?)));
    assert_eq!(turns.collect::<Vec<_>>(), Vec::from_iter(0..TURNS));
    assert!(batch.records().all(|record| SystemTime::now().duration_since(record.time()).unwrap().as_secs() < 600));
}
