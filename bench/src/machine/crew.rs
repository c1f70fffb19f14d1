//! Forked worker processes. A worker never ends by itself: it is killed when its trial is over.

use super::cores::pin;
use anyhow::{Error, Result, anyhow, bail};
use nix::sched::CpuSet;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::{ForkResult, Pid, fork, pause};
use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::sleep;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(60);
const ROLL_CALL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Crew(Vec<Pid>);

impl Crew {
    pub fn fork(&mut self, cores: &CpuSet, work: impl FnOnce() -> Result<Infallible>) -> Result<()> {
        // SAFETY: the benchmark's main process starts no thread, so its child may do anything.
        if let ForkResult::Parent { child } = unsafe { fork() }? {
            self.0.push(child);
            return Ok(());
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            set_pdeathsig(Signal::SIGKILL)?;
            pin(cores)?;
            work()
        }));
        let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("it panicked")));
        give_up(&error)
    }

    /// Fails if any worker has ended.
    pub fn roll_call(&self) -> Result<()> {
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        for &pid in &self.0 {
            match waitid(Id::Pid(pid), peek)? {
                WaitStatus::StillAlive => {}
                status => bail!("a worker ended early: {status:?}"),
            }
        }
        Ok(())
    }

    pub fn wait_for(&self, what: &str, mut done: impl FnMut() -> bool) -> Result<()> {
        let start = Instant::now();
        let mut next_roll_call = ROLL_CALL;
        while !done() {
            let waited = start.elapsed();
            if waited > PATIENCE {
                bail!("gave up waiting for {what} after {PATIENCE:?}");
            }
            if waited > next_roll_call {
                self.roll_call()?;
                next_roll_call = waited + ROLL_CALL;
            }
            sleep(Duration::from_micros(200));
        }
        Ok(())
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        for &pid in &self.0 {
            let _ = kill(pid, Signal::SIGKILL);
        }
        for &pid in &self.0 {
            let _ = waitpid(pid, None);
        }
    }
}

/// Ends a worker from any of its threads, which fails its trial.
pub fn give_up(error: &Error) -> ! {
    eprintln!("shmq-bench: worker: {error:#}");
    // SAFETY: leaving at once keeps the child from running its parent's destructors.
    unsafe { libc::_exit(1) }
}

/// Sleeps until killed, with everything that the worker holds still attached.
pub fn park() -> ! {
    loop {
        pause();
    }
}
