//! Making system calls in a host program's thread without disturbing its errno, cancellation or signals.

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

/// Runs `work`, keeps errno, and holds back the thread's cancellation, which would unwind Rust frames.
pub(crate) fn unnoticed<T>(work: impl FnOnce() -> T) -> T {
    const DISABLE: libc::c_int = 1;
    unsafe extern "C" {
        safe fn pthread_setcancelstate(state: libc::c_int, before: &mut libc::c_int) -> libc::c_int;
    }
    let errno = Errno::last_raw();
    let mut before = 0;
    pthread_setcancelstate(DISABLE, &mut before);
    let result = work();
    pthread_setcancelstate(before, &mut 0);
    Errno::set_raw(errno);
    result
}

/// Holds back this thread's signals until it is dropped. Signals of faults are not held, as they cannot wait.
pub(crate) struct HeldSignals {
    before: Option<SigSet>,
}

impl HeldSignals {
    pub(crate) fn new() -> Self {
        use Signal::{SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
        let mut held = SigSet::all();
        for fault in [SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP] {
            held.remove(fault);
        }
        Self { before: held.thread_swap_mask(SigmaskHow::SIG_BLOCK).ok() }
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        if let Some(before) = &self.before {
            let _ = before.thread_set_mask();
        }
    }
}
