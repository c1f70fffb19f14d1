//! Checking C's arguments: the one place for null checks.

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use shmq_core::Level;

use crate::failure::{Errno, INVALID};

/// # Safety
/// `pointer` is null or leads to a `T` that lasts for `'a`.
#[inline(always)]
pub(crate) unsafe fn shared<'a, T>(pointer: *const T) -> Result<&'a T, Errno> {
    // SAFETY: the caller vouches for it.
    unsafe { pointer.as_ref() }.ok_or(INVALID)
}

/// # Safety
/// `pointer` is null or leads to a `T` that nothing else uses during `'a`.
#[inline(always)]
pub(crate) unsafe fn exclusive<'a, T>(pointer: *mut T) -> Result<&'a mut T, Errno> {
    // SAFETY: the caller vouches for it.
    unsafe { pointer.as_mut() }.ok_or(INVALID)
}

/// # Safety
/// Unless it is null or `len` is absurd, `start` leads to `len` items that last for `'a`.
#[inline(always)]
pub(crate) unsafe fn array<'a, T>(start: *const T, len: usize) -> Result<&'a [T], Errno> {
    if start.is_null() || len > isize::MAX as usize / size_of::<T>() {
        return empty_or_invalid_array(start.is_null(), len);
    }
    // SAFETY: the caller vouches for it.
    Ok(unsafe { std::slice::from_raw_parts(start, len) })
}

#[cold]
#[inline(always)]
fn empty_or_invalid_array<'a, T>(is_null: bool, len: usize) -> Result<&'a [T], Errno> {
    match (is_null, len) {
        (_, 0) => Ok(&[]),
        (true, _) => Err(INVALID),
        // Such as a -1 from a failed read.
        (false, _) => Err(Errno(libc::EMSGSIZE)),
    }
}

/// # Safety
/// As for `array`.
#[inline(always)]
pub(crate) unsafe fn bytes<'a>(start: *const c_void, len: usize) -> Result<&'a [u8], Errno> {
    // SAFETY: the caller vouches for it.
    unsafe { array(start.cast(), len) }
}

/// # Safety
/// `string` is null or a C string that lasts for `'a`.
pub(crate) unsafe fn string<'a>(string: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: the caller vouches for it.
    (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }.to_bytes())
}

/// The queue that is given, or else the environment's.
///
/// # Safety
/// `queue` is null or a C string.
pub(crate) unsafe fn queue(queue: *const c_char) -> Result<PathBuf, Errno> {
    // SAFETY: the caller vouches for it.
    let given = unsafe { string(queue) }.map(|name| OsStr::from_bytes(name).into());
    given.or_else(default_queue).ok_or_else(|| INVALID.because("no queue is given; name one, or set SHMQ_QUEUE"))
}

/// `$SHMQ_QUEUE`, which a set-user-id program must not take from its caller.
pub(crate) fn default_queue() -> Option<PathBuf> {
    // SAFETY: getauxval has no preconditions.
    let is_privileged = unsafe { libc::getauxval(libc::AT_SECURE) } != 0;
    std::env::var_os("SHMQ_QUEUE").filter(|name| !name.is_empty() && !is_privileged).map(PathBuf::from)
}

#[inline(always)]
pub(crate) fn level(level: c_int) -> Result<Level, Errno> {
    u8::try_from(level).ok().and_then(Level::from_syslog).ok_or(INVALID)
}

pub(crate) fn timeout(milliseconds: c_int) -> Result<Option<Duration>, Errno> {
    match milliseconds {
        -1 => Ok(None),
        _ => Ok(Some(Duration::from_millis(milliseconds.try_into().map_err(|_| INVALID)?))),
    }
}
