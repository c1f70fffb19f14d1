//! The panic boundary, which also shields the host's errno and thread cancellation.

use std::ffi::c_int;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::failure::{Errno, INVALID, keeping_errno};

/// What a call gives C when it succeeds.
pub(crate) trait Success {
    type C: From<c_int>;
    fn into_c(self) -> Self::C;
}

impl Success for () {
    type C = c_int;
    #[inline]
    fn into_c(self) -> c_int {
        0
    }
}

impl Success for usize {
    type C = c_int;
    fn into_c(self) -> c_int {
        self.try_into().unwrap_or(c_int::MAX)
    }
}

impl Success for u64 {
    type C = i64;
    fn into_c(self) -> i64 {
        self.try_into().unwrap_or(i64::MAX)
    }
}

/// For wait-free calls, through which the core keeps errno by itself. It costs nothing.
#[inline(always)]
pub(crate) fn wait_free_call<T: Success>(call: impl FnOnce() -> Result<T, Errno>) -> T::C {
    match panic::catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(success)) => success.into_c(),
        Ok(Err(Errno(errno))) => (-errno).into(),
        Err(_) => (-libc::ENOTRECOVERABLE).into(),
    }
}

/// For calls that enter the kernel. Cancellation has to wait, as it would unwind Rust frames.
pub(crate) fn blocking_call<T: Success>(call: impl FnOnce() -> Result<T, Errno>) -> T::C {
    const DISABLE: c_int = 1;
    unsafe extern "C" {
        safe fn pthread_setcancelstate(state: c_int, before: &mut c_int) -> c_int;
    }
    let mut before = 0;
    pthread_setcancelstate(DISABLE, &mut before);
    let result = keeping_errno(|| {
        silence_panics();
        wait_free_call(call)
    });
    pthread_setcancelstate(before, &mut 0);
    result
}

/// The hook belongs to the library's private copy of std, so a Rust host keeps its own.
fn silence_panics() {
    // Not a `Once`, on which a child forked at the wrong moment would wait for ever.
    static IS_SET: AtomicBool = AtomicBool::new(false);
    if !IS_SET.load(Relaxed) && !IS_SET.swap(true, Relaxed) {
        panic::set_hook(Box::new(|_| {}));
    }
}

/// Gives C the handle that `make` makes, or null.
///
/// # Safety
/// `out` is null or writable.
pub(crate) unsafe fn open<T>(out: *mut *mut T, make: impl FnOnce() -> Result<T, Errno>) -> c_int {
    blocking_call(|| {
        if out.is_null() {
            return Err(INVALID.because("cannot open: `out` is NULL; give the address of a handle"));
        }
        // SAFETY: the caller vouches for `out`.
        unsafe {
            out.write(std::ptr::null_mut());
            out.write(Box::into_raw(Box::new(make()?)));
        }
        Ok(())
    })
}

/// # Safety
/// `handle` is null, or came from `open` and is not used again.
pub(crate) unsafe fn close<T>(handle: *mut T) {
    if !handle.is_null() {
        blocking_call(|| {
            // SAFETY: `open` boxed it.
            drop(unsafe { Box::from_raw(handle) });
            Ok(())
        });
    }
}

/// The result of a wait.
pub(crate) fn in_time(is_done: bool) -> Result<(), Errno> {
    if is_done { Ok(()) } else { Err(Errno(libc::ETIMEDOUT)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The hook is the whole process's, so the test runs itself again to panic.
    #[test]
    fn a_panic_becomes_an_error_and_prints_nothing() {
        if std::env::var_os("SHMQ_TEST_PANICS").is_some() {
            assert_eq!(blocking_call::<()>(|| panic!("a bug")), -libc::ENOTRECOVERABLE);
            assert_eq!(wait_free_call::<u64>(|| panic!("a bug")), -i64::from(libc::ENOTRECOVERABLE));
            return;
        }
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let output = again.args(["--nocapture", "a_panic_becomes"]).env("SHMQ_TEST_PANICS", "1").output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    }
}
