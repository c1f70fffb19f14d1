//! Which core a process runs on, and how promptly.

use anyhow::{Context, Result, bail};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Placement {
    /// The consumer on one core, every producer on another
    Pinned,
    /// Wherever the scheduler puts them
    Unpinned,
}

/// The cores that each side of a trial may use.
#[derive(Clone, Copy)]
pub struct Cores {
    pub consumer: CpuSet,
    pub producers: CpuSet,
}

impl Cores {
    /// Pinning takes the first two cores that this process may use, so `taskset` chooses them.
    pub fn new(placement: Placement) -> Result<Self> {
        let allowed = sched_getaffinity(THIS_THREAD)?;
        if placement == Placement::Unpinned {
            return Ok(Self { consumer: allowed, producers: allowed });
        }
        let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
        let mut next = || {
            let Some(core) = cores.next() else {
                bail!("cannot pin: this process may use one core only; run it with two or more");
            };
            let mut set = CpuSet::new();
            set.set(core)?;
            Ok(set)
        };
        Ok(Self { consumer: next()?, producers: next()? })
    }

    /// The first of the consumer's cores, for a peer that pins its own thread.
    pub fn consumer_number(self) -> usize {
        (0..CpuSet::count()).find(|&core| self.consumer.is_set(core) == Ok(true)).unwrap_or(0)
    }
}

/// Confines the calling thread, and the threads and processes it starts from now on.
pub fn pin(cores: &CpuSet) -> Result<()> {
    sched_setaffinity(THIS_THREAD, cores).context("cannot set the CPU affinity")
}

/// Runs `work` on `cores`, and then lets the calling thread go back.
pub fn on<R>(cores: &CpuSet, work: impl FnOnce() -> Result<R>) -> Result<R> {
    let before = sched_getaffinity(THIS_THREAD)?;
    pin(cores)?;
    let result = work();
    pin(&before)?;
    result
}

/// Real-time priority for the process that holds the stopwatch, where that is permitted, so that
/// it wakes on time among hundreds of busy workers. Without it a window only runs long.
pub struct Punctual(());

impl Punctual {
    pub fn begin() -> Self {
        set_policy(libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, 1);
        Self(())
    }
}

impl Drop for Punctual {
    fn drop(&mut self) {
        set_policy(libc::SCHED_OTHER | libc::SCHED_RESET_ON_FORK, 0);
    }
}

fn set_policy(policy: i32, sched_priority: i32) {
    // SAFETY: the call only reads the parameter, which outlives it.
    unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) };
}
