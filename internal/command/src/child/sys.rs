//! The calls on signals and children that have no safe form, or none for real-time signals.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::{io, mem, ptr};

use libc::siginfo_t;

fn default_action() -> libc::sigaction {
    // SAFETY: zeros are a valid sigaction: SIG_DFL, with no flags and an empty mask.
    unsafe { mem::zeroed() }
}

pub fn is_ignored(signal: i32) -> bool {
    let mut action = default_action();
    // SAFETY: with no new action, the call only writes `action`.
    unsafe { libc::sigaction(signal, ptr::null(), &mut action) };
    action.sa_sigaction == libc::SIG_IGN
}

/// Has `signal` do to this process what it would without a handler.
pub fn raise_uncaught(signal: i32) {
    let mut caught = default_action();
    // SAFETY: the first action has no handler, and the second is the one that was in force.
    unsafe {
        libc::sigaction(signal, &default_action(), &mut caught);
        libc::raise(signal);
        libc::sigaction(signal, &caught, ptr::null_mut());
    }
}

/// Whether the signal names this process as its sender, as the kernel has it do after a failed write.
pub fn is_from_this_process(info: &siginfo_t) -> bool {
    // SAFETY: a signal with the code SI_USER has a sender.
    info.si_code == libc::SI_USER && unsafe { info.si_pid() } as u32 == std::process::id()
}

/// Sends the same signal to `pid`, with the value that it carries.
pub fn pass_on(info: &siginfo_t, pid: i32) {
    // SAFETY: a signal with the code SI_QUEUE has a value, and neither call touches memory.
    unsafe {
        match info.si_code {
            libc::SI_QUEUE => libc::sigqueue(pid, info.si_signo, info.si_value()),
            _ => libc::kill(pid, info.si_signo),
        };
    }
}

/// A child that has ended, stopped or gone on since the last call. One that has ended is reaped.
pub fn changed_child() -> Option<(i32, ExitStatus)> {
    let mut status = 0;
    // SAFETY: the call only writes `status`.
    let pid = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED) };
    (pid > 0).then(|| (pid, ExitStatus::from_raw(status)))
}

/// Starts `command` with these limits on open files, whatever this process has by then.
pub fn limit_open_files(command: &mut Command, soft: libc::rlim_t, hard: libc::rlim_t) {
    let limits = libc::rlimit { rlim_cur: soft, rlim_max: hard };
    // SAFETY: the closure makes one system call, which reads `limits`, and neither locks nor allocates.
    unsafe {
        command.pre_exec(move || match libc::setrlimit(libc::RLIMIT_NOFILE, &limits) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        });
    }
}
