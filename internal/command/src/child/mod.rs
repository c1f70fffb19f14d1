//! Running a command in this program's stead: it gets the signals, and its status is ours.
//!
//! The duties are those of a container's first process, as in tini. Unlike there, the command stays
//! in this process's group, so that a shell's job control and a pipeline's terminal work as without us.

mod sys;

use std::fmt;
use std::io::ErrorKind;
use std::mem::ManuallyDrop;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::{
    SIGABRT, SIGBUS, SIGCHLD, SIGCONT, SIGFPE, SIGILL, SIGINT, SIGKILL, SIGPIPE, SIGQUIT, SIGSEGV, SIGSTOP, SIGSYS,
    SIGTERM, SIGTRAP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH, SIGXCPU, SIGXFSZ, siginfo_t,
};
use nix::sys::signal::SigSet;
use nix::unistd::{Pid, getpgid, getpgrp};
use shmq_core::internal::Exit;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

pub use sys::limit_open_files;

/// Those that cannot be caught, those that tell of a fault in this process, and those with which
/// a terminal stops a whole background job.
const NOT_CAUGHT: [i32; 11] =
    [SIGKILL, SIGSTOP, SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, SIGTTIN, SIGTTOU];
/// Those that tell a command to stop.
const STOPPING: [i32; 3] = [SIGINT, SIGQUIT, SIGTERM];

/// Those of `signals` that this process does not ignore. Catching one of the others would undo
/// what `nohup` or a shell's `&` has asked for, in the command too.
pub fn not_ignored(signals: &[i32]) -> Vec<i32> {
    signals.iter().copied().filter(|&signal| !sys::is_ignored(signal)).collect()
}

/// Makes a write beyond `ulimit -f` fail instead of ending the process. The signal is caught and not
/// ignored, since a command would inherit that.
pub fn survive_file_size_limit() {
    for signal in not_ignored(&[SIGXFSZ]) {
        // It fails only for signals that cannot be caught.
        let _ = signal_hook::flag::register(signal, Arc::default());
    }
}

/// Ends this process as `signal` would have, had it not been caught.
pub fn die_of(signal: i32) -> ! {
    sys::raise_uncaught(signal);
    // The kernel spares pid 1.
    std::process::exit(128 + signal)
}

fn caught() -> Vec<i32> {
    let all = (1..32).chain(libc::SIGRTMIN()..=libc::SIGRTMAX()).filter(|signal| !NOT_CAUGHT.contains(signal));
    // Rust's runtime ignores PIPE, and an ignored CHLD would discard the command's status.
    all.filter(|&signal| matches!(signal, SIGPIPE | SIGCHLD) || !sys::is_ignored(signal)).collect()
}

/// Whether the signal is about this process: its children, its writes or its processor time.
fn concerns_this_process(info: &siginfo_t) -> bool {
    match info.si_signo {
        SIGCHLD => true,
        SIGPIPE | SIGXFSZ => sys::is_from_this_process(info),
        SIGXCPU => info.si_code == libc::SI_KERNEL,
        _ => false,
    }
}

/// What a shell would exit with after a command that has ended so.
pub fn status_of(exit: Exit) -> u8 {
    match exit {
        Exit::Status(status) => status,
        Exit::Signal(signal) => 128 + signal,
        Exit::Unknown => 1,
    }
}

/// Why a command did not start.
#[derive(Debug)]
pub struct SpawnError {
    /// What a shell would exit with: 127 if the command was not found, and otherwise 126.
    pub status: u8,
    message: String,
}

impl fmt::Display for SpawnError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for SpawnError {}

/// A running command. From its start on, signals no longer end this process.
///
/// It reaps every child of the process, since pid 1 inherits all orphans. So a process has one
/// `Child`, and nothing else in it may wait for a child.
pub struct Child {
    pid: i32,
    /// Dropping it closes its pipe first. A handler that then wrote to the pipe would raise PIPE,
    /// whose handler would write again, without end.
    signals: ManuallyDrop<SignalsInfo<WithRawSiginfo>>,
    is_stopping: Arc<AtomicBool>,
}

impl Child {
    /// Starts `command`, with the signal mask and the ignored signals that this process was given.
    pub fn spawn(command: &mut Command) -> Result<Self, SpawnError> {
        // The signals are caught first, so that none falls between the start and the wait.
        let started = SignalsInfo::new(caught())
            .map(ManuallyDrop::new)
            .and_then(|signals| Ok(Self { pid: command.spawn()?.id() as i32, signals, is_stopping: Arc::default() }));
        started.map_err(|error| {
            let (status, cause) = match error.kind() {
                ErrorKind::NotFound => (127, "there is no such command; check its name and PATH".into()),
                _ => (126, error.to_string()),
            };
            SpawnError { status, message: format!("cannot run {:?}: {cause}", command.get_program()) }
        })
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.pid as u32
    }

    /// Set once the command has been told to stop.
    pub fn stop_flag(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.is_stopping)
    }

    /// Forwards signals until the command ends, on any thread.
    pub fn wait(&mut self) -> Exit {
        // The program may have been started with signals blocked, and one thread must take them.
        let _ = SigSet::all().thread_unblock();
        let mut received = Vec::new();
        let mut is_told_to_suspend = false;
        let mut is_suspended = false;
        loop {
            // Only this thread reaps, so until it has, the pid is still the command's.
            for info in self.signals.wait().filter(|info| !concerns_this_process(info)) {
                self.forward(&info);
                if matches!(info.si_signo, SIGTSTP | SIGCONT) {
                    is_told_to_suspend = info.si_signo == SIGTSTP;
                }
                if !received.contains(&info.si_signo) {
                    received.push(info.si_signo);
                }
            }
            if let Some(status) = self.reap() {
                if let Some(code) = status.code() {
                    return Exit::Status(code as u8);
                }
                if let Some(signal) = status.signal() {
                    self.is_stopping.fetch_or(received.contains(&signal), Relaxed);
                    return Exit::Signal(signal as u8);
                }
                is_suspended = status.stopped_signal().is_some();
            }
            // A shell sees only this process. It follows the command, which may tidy the terminal first.
            if is_told_to_suspend && is_suspended {
                is_told_to_suspend = false;
                sys::raise_uncaught(SIGTSTP);
            }
        }
    }

    /// After [`wait`](Self::wait): goes on reaping until a signal comes that would end a process.
    pub fn wait_for_late_signal(&mut self) -> i32 {
        loop {
            for info in self.signals.wait().filter(|info| !concerns_this_process(info)) {
                match info.si_signo {
                    SIGTSTP => sys::raise_uncaught(SIGTSTP),
                    SIGCONT | SIGPIPE | SIGURG | SIGWINCH | SIGXFSZ => {}
                    signal => return signal,
                }
            }
            self.reap();
        }
    }

    fn forward(&self, info: &siginfo_t) {
        self.is_stopping.fetch_or(STOPPING.contains(&info.si_signo), Relaxed);
        // A terminal signals its whole foreground group, and one Ctrl-C must not count twice.
        let is_from_terminal =
            info.si_code == libc::SI_KERNEL && matches!(info.si_signo, SIGINT | SIGQUIT | SIGTSTP | SIGWINCH);
        if !is_from_terminal || getpgid(Some(Pid::from_raw(self.pid))) != Ok(getpgrp()) {
            sys::pass_on(info, self.pid);
        }
    }

    /// Reaps all that have ended. Returns the command's latest change, if it had one.
    fn reap(&self) -> Option<ExitStatus> {
        std::iter::from_fn(sys::changed_child).filter(|&(pid, _)| pid == self.pid).map(|(_, status)| status).last()
    }
}
