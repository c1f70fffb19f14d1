//! Waiting on a word that other processes share.

use std::time::Duration;

use nix::errno::Errno;

use super::atomic::AtomicU32;

/// As many words as [`wait_for_any`] takes.
pub(crate) const MOST_WORDS: usize = 128;
/// Where a sandbox refuses a wait, the caller polls this often rather than spin.
const POLL: Duration = Duration::from_millis(1);

/// The kernel's `struct futex_waitv`.
#[repr(C)]
struct Waiter {
    expected: u64,
    address: u64,
    flags: u32,
    reserved: u32,
}

/// `FUTEX2_SIZE_U32`. With no other flag, other processes may share the word.
const SHARED_32_BITS: u32 = 2;

/// Whether a wait ended as waits do, and was not refused.
fn has_waited(result: libc::c_long) -> bool {
    result >= 0 || matches!(Errno::last(), Errno::EAGAIN | Errno::EINTR | Errno::ETIMEDOUT)
}

/// Sleeps while `word` holds `expected`, for `timeout` at most. It may return early.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Duration) {
    // The kernel's timespec for this call is two longs, whatever the width of libc's `time_t`.
    let time = [timeout.as_secs().try_into().unwrap_or(libc::c_long::MAX), timeout.subsec_nanos() as libc::c_long];
    // SAFETY: the kernel only reads the word and the timespec, which outlive the call.
    let result = unsafe { libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAIT, expected, &time) };
    if !has_waited(result) {
        std::thread::sleep(timeout.min(POLL));
    }
}

fn futex_waitv<'a>(words: impl Iterator<Item = (&'a AtomicU32, u32)>) -> bool {
    let waiter = |(word, expected): (&AtomicU32, u32)| Waiter {
        expected: expected.into(),
        address: std::ptr::from_ref(word).expose_provenance() as u64,
        flags: SHARED_32_BITS,
        reserved: 0,
    };
    let waiters: Vec<_> = words.map(waiter).collect();
    let no_timeout = std::ptr::null::<libc::timespec>();
    // SAFETY: the kernel only reads the waiters and their words, which outlive the call.
    has_waited(unsafe { libc::syscall(libc::SYS_futex_waitv, waiters.as_ptr(), waiters.len(), 0, no_timeout, 0) })
}

/// Whether this thread may call `futex_waitv`, which came with Linux 5.16 and which a sandbox may deny.
pub(crate) fn can_wait_for_any() -> bool {
    // The word does not hold what is expected, so the call returns at once.
    futex_waitv([(&AtomicU32::new(0), 1)].into_iter())
}

/// Sleeps while each word holds the value beside it. It may return early, and does if a word's
/// file has been truncated.
pub(crate) fn wait_for_any<'a>(words: impl Iterator<Item = (&'a AtomicU32, u32)>) {
    if !futex_waitv(words) {
        std::thread::sleep(POLL);
    }
}

/// Wakes up to `most` of those who sleep on `word`, and tells how many. Keeps errno.
pub(crate) fn wake(word: &AtomicU32, most: i32) -> i32 {
    let errno = Errno::last_raw();
    // SAFETY: the kernel uses the address as a key and touches no memory.
    let woken = unsafe { libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAKE, most) };
    Errno::set_raw(errno);
    woken as i32
}
