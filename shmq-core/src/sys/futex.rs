//! Waiting on a word that other processes share.

use std::time::Duration;

use super::atomic::AtomicU32;

/// Sleeps while `word` holds `expected`, for `timeout` at most. It may return early.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Duration) {
    let time = nix::sys::time::TimeSpec::from_duration(timeout);
    // SAFETY: the kernel only reads the word and the timespec, which outlive the call.
    let result = unsafe { libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAIT, expected, time.as_ref()) };
    let ordinary = [libc::EAGAIN, libc::EINTR, libc::ETIMEDOUT];
    if result < 0 && !ordinary.contains(&nix::errno::Errno::last_raw()) {
        // A sandbox refuses the call: poll rather than spin.
        std::thread::sleep(timeout.min(Duration::from_millis(1)));
    }
}

/// Wakes up to `most` of those who sleep on `word`, and tells how many. Keeps errno.
pub(crate) fn wake(word: &AtomicU32, most: i32) -> i32 {
    let errno = nix::errno::Errno::last_raw();
    // SAFETY: the kernel uses the address as a key and touches no memory.
    let woken = unsafe { libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAKE, most) };
    nix::errno::Errno::set_raw(errno);
    woken as i32
}
