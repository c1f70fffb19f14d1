//! Running a command in this program's stead: it gets the signals, and its status is ours.

use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::{ChildStderr, ChildStdout, Command};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{fmt, fs};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpgid, getpgrp};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

/// Those of `signals` that this process does not ignore. Catching one of the others would undo
/// what `nohup` or a shell's `&` has asked for, in the command too.
pub fn not_ignored(signals: &[i32]) -> Vec<i32> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    signals.iter().copied().filter(|signal| mask.unwrap_or(0) >> (signal - 1) & 1 == 0).collect()
}

/// Makes a write beyond `ulimit -f` fail instead of ending the process. The signal is caught and not
/// ignored, since a command would inherit that.
pub fn survive_file_size_limit() {
    for signal in not_ignored(&[libc::SIGXFSZ]) {
        // It fails only for signals that cannot be caught.
        let _ = signal_hook::flag::register(signal, Arc::default());
    }
}

fn forwarded() -> Vec<i32> {
    not_ignored(&[SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2])
}

/// Lets the signals that a [`Child`] was sent end this process again, once the child has ended.
pub fn die_of_signals() {
    for signal in forwarded() {
        // It fails only for signals that cannot be caught.
        let _ = signal_hook::flag::register_conditional_default(signal, Arc::new(AtomicBool::new(true)));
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

/// A running command. From its start on, HUP, INT, QUIT, TERM, USR1 and USR2 no longer end this
/// process: see [`die_of_signals`].
pub struct Child {
    process: std::process::Child,
    signals: SignalsInfo<WithRawSiginfo>,
}

impl Child {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Result<Self, SpawnError> {
        // The signals are caught first, so that none falls between the start and the wait.
        let started = SignalsInfo::new(forwarded().into_iter().chain([SIGCHLD]))
            .and_then(|signals| Ok(Self { process: command.spawn()?, signals }));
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
        self.process.id()
    }

    /// Its stdout and stderr, where those are piped.
    pub fn take_pipes(&mut self) -> (Option<ChildStdout>, Option<ChildStderr>) {
        (self.process.stdout.take(), self.process.stderr.take())
    }

    /// Forwards signals until the command ends, on any thread. Returns its exit status, or 128 and
    /// the number of the signal that killed it.
    pub fn wait(mut self) -> u8 {
        let pid = Pid::from_raw(self.process.id() as i32);
        loop {
            match self.process.try_wait() {
                Ok(Some(status)) => {
                    return status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8;
                }
                Ok(None) => {}
                Err(_) => return 1,
            }
            // Only this thread reaps, so until the next look the pid is still the command's.
            for info in self.signals.wait().filter(|info| info.si_signo != SIGCHLD) {
                // A terminal signals its whole foreground group, and one Ctrl-C must not count twice.
                let is_from_keyboard = info.si_code == libc::SI_KERNEL && matches!(info.si_signo, SIGINT | SIGQUIT);
                if !is_from_keyboard || getpgid(Some(pid)) != Ok(getpgrp()) {
                    let _ = kill(pid, Signal::try_from(info.si_signo).ok());
                }
            }
        }
    }
}
