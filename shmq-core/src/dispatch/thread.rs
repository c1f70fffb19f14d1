//! Starting a thread with a name, a priority and a place.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use crate::error::{Error, ErrorKind};

/// How to start a thread. What is not set is inherited.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct ThreadOptions {
    name: String,
    priority: Priority,
    cpu: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Priority {
    Inherited,
    Nice(i32),
    RealTime(i32),
}

impl ThreadOptions {
    /// A thread with this name, of which Linux shows 15 bytes.
    pub fn named(name: &str) -> Self {
        Self { name: name.replace('\0', ""), priority: Priority::Inherited, cpu: None }
    }

    /// An ordinary thread with this nice value: -20, the most favoured, to 19.
    pub fn nice(self, nice: i32) -> Self {
        Self { priority: Priority::Nice(nice), ..self }
    }

    /// A critical thread, under SCHED_FIFO with this priority: 1 to 99.
    pub fn critical(self, priority: i32) -> Self {
        Self { priority: Priority::RealTime(priority), ..self }
    }

    /// Pins the thread to one CPU.
    pub fn cpu(self, cpu: usize) -> Self {
        Self { cpu: Some(cpu), ..self }
    }

    /// Starts `work`, or tells why the thread cannot be as asked, in which case `work` never runs.
    pub(super) fn spawn(&self, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
        let options = self.clone();
        let (report, outcome) = mpsc::channel();
        let start = move || {
            let applied = options.apply();
            if report.send(applied.clone()).is_ok() && applied.is_ok() {
                work();
            }
        };
        let context = |error: Error| error.during(format_args!("start thread {:?}", self.name));
        let builder = std::thread::Builder::new().name(self.name.clone());
        let thread = builder.spawn(start).map_err(Error::system).map_err(context)?;
        if let Ok(Err(error)) = outcome.recv() {
            return Err(context(error));
        }
        Ok(thread)
    }

    /// Gives the calling thread its processor and priority.
    fn apply(&self) -> Result<(), Error> {
        let invalid = |cause: String| Error::new(ErrorKind::InvalidInput, cause);
        if let Some(cpu) = self.cpu {
            let mut set = CpuSet::new();
            set.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &set)).map_err(|_| {
                invalid(format!("CPU {cpu} does not exist or is closed to this process; choose another"))
            })?;
        }
        let (result, need) = match self.priority {
            Priority::Inherited => return Ok(()),
            Priority::Nice(nice @ -20..=19) => {
                // SAFETY: it takes plain integers. On Linux, 0 names the calling thread alone.
                let result = Errno::result(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) });
                (result, format!("nice {nice} needs CAP_SYS_NICE or RLIMIT_NICE (LimitNICE= in a unit)"))
            }
            Priority::RealTime(priority @ 1..=99) => {
                // SAFETY: zeros are a valid sched_param, which the call only reads.
                let errno = unsafe {
                    let mut parameter: libc::sched_param = std::mem::zeroed();
                    parameter.sched_priority = priority;
                    libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &parameter)
                };
                let need = "CAP_SYS_NICE or RLIMIT_RTPRIO (LimitRTPRIO= and RestrictRealtime=no in a unit)";
                let result = if errno == 0 { Ok(0) } else { Err(Errno::from_raw(errno)) };
                (result, format!("real-time priority {priority} needs {need}"))
            }
            Priority::Nice(nice) => return Err(invalid(format!("nice {nice} is out of range; give -20 to 19"))),
            Priority::RealTime(priority) => {
                return Err(invalid(format!("real-time priority {priority} is out of range; give 1 to 99")));
            }
        };
        result.map(drop).map_err(|errno| Error::system(errno).hint(need))
    }
}

/// Locks a mutex whose contents stay sound through a panic.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits on `condition` while `is_blocked`, for `timeout` or for ever.
pub(super) fn wait_while<'a, T>(
    condition: &Condvar,
    guard: MutexGuard<'a, T>,
    timeout: Option<Duration>,
    is_blocked: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    match timeout {
        Some(timeout) => condition.wait_timeout_while(guard, timeout, is_blocked).unwrap_or_else(|e| e.into_inner()).0,
        None => condition.wait_while(guard, is_blocked).unwrap_or_else(|e| e.into_inner()),
    }
}
