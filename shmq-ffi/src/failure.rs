//! Failures as C sees them: a number, and text for people.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::fmt::Display;

use shmq_core::{AppendError, Error};

use crate::text::start_of;

/// A positive error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Errno(pub(crate) c_int);

pub(crate) const INVALID: Errno = Errno(libc::EINVAL);

impl From<AppendError> for Errno {
    #[inline]
    fn from(error: AppendError) -> Self {
        Self(match error {
            AppendError::Full => libc::EAGAIN,
            AppendError::TooLarge { .. } => libc::EMSGSIZE,
            AppendError::NoLane => libc::EUSERS,
            AppendError::Removed => libc::ESTALE,
            _ => libc::EIO,
        })
    }
}

/// Runs `work`, and then gives errno the value that it had before.
pub(crate) fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the location is this thread's errno, which lasts as long as the thread.
    let (errno, before) = unsafe { (libc::__errno_location(), *libc::__errno_location()) };
    let result = work();
    // SAFETY: as above.
    unsafe { *errno = before };
    result
}

const MAX_TEXT: usize = 1024;

thread_local! {
    /// It has no destructor, so it serves exit handlers too. Appends never touch it.
    static LAST_ERROR: Cell<[u8; MAX_TEXT]> = const { Cell::new([0; MAX_TEXT]) };
}

impl Errno {
    /// Keeps `text` for `shmq_last_error`.
    pub(crate) fn because(self, text: impl Display) -> Self {
        let text = text.to_string();
        let mut kept = [0; MAX_TEXT];
        let start = start_of(text.as_bytes(), MAX_TEXT - 1);
        kept[..start.len()].copy_from_slice(start);
        LAST_ERROR.set(kept);
        self
    }
}

/// The error's number, with its text kept for `shmq_last_error`.
pub(crate) fn explained(error: Error) -> Errno {
    Errno(error.errno()).because(error)
}

#[unsafe(no_mangle)]
pub(crate) extern "C" fn shmq_last_error() -> *const c_char {
    LAST_ERROR.with(|text| text.as_ptr().cast_const().cast())
}

#[unsafe(no_mangle)]
pub(crate) extern "C" fn shmq_strerror(result: c_int) -> *const c_char {
    let text: &CStr = match result.saturating_abs() {
        0 => c"success",
        libc::EAGAIN => c"the queue is full; drain it or wait for room",
        libc::EMSGSIZE => c"the record or the batch is larger than the queue's limit; split it",
        libc::EUSERS => c"every lane is taken; create the queue for more producers",
        libc::ESTALE => c"the queue was removed, and nobody drains it any more; open it again",
        libc::EINTR => c"shmq_consumer_wake has ended the wait",
        libc::EINVAL => c"an argument is NULL or out of range, or the call is out of turn",
        libc::ENOENT => c"there is no such queue; create it first",
        libc::EEXIST => c"a file of that name exists already",
        libc::EACCES | libc::EPERM => c"permission denied; check the mode and the group of the queue and its folder",
        libc::EBUSY => c"the queue is in use, or the producer has a reservation open",
        libc::ETIMEDOUT => c"the time ran out",
        libc::EBADMSG => c"the file is not a queue, or is damaged",
        libc::EPROTONOSUPPORT => c"a later release of shmq made the queue; upgrade the library",
        libc::EIO => c"the record or the queue changed while it was written or read",
        libc::ENOTRECOVERABLE => c"libshmq met a bug of its own; close the handle",
        // SAFETY: libc's text for a number that it knows is static, and all below EHWPOISON but
        // the two gaps are known.
        known @ (..=40 | 42..=57 | 59..=libc::EHWPOISON) => return keeping_errno(|| unsafe { libc::strerror(known) }),
        _ => c"unknown error",
    };
    text.as_ptr()
}

#[unsafe(no_mangle)]
pub(crate) extern "C" fn shmq_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
