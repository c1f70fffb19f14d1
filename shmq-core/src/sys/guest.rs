//! Making system calls inside a host's thread without a trace.

use nix::errno::Errno;

/// Runs `work`, keeps errno, and holds back the thread's cancellation, which would unwind Rust frames.
pub(crate) fn unnoticed<T>(work: impl FnOnce() -> T) -> T {
    const DISABLE: libc::c_int = 1;
    unsafe extern "C" {
        safe fn pthread_setcancelstate(state: libc::c_int, before: &mut libc::c_int) -> libc::c_int;
    }
    let (errno, mut before) = (Errno::last_raw(), 0);
    pthread_setcancelstate(DISABLE, &mut before);
    let result = work();
    pthread_setcancelstate(before, &mut 0);
    Errno::set_raw(errno);
    result
}
