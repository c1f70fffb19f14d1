//! Calls on files with 64-bit sizes and inodes. For 32-bit glibc nix has only the narrow ones, which fail with
//! EOVERFLOW on a large file system, and on an overlay that numbers its layers.
//!
//! Nothing here allocates, or uses `statx`, which a sandbox may deny.

use std::ffi::{CStr, c_int};
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

#[cfg(not(all(target_arch = "x86", target_env = "gnu")))]
use libc::{fstat64, stat64};
use nix::errno::Errno;
#[cfg(all(target_arch = "x86", target_env = "gnu"))]
use without_statx::{fstat64, stat64};

/// There glibc's own go through `statx`.
#[cfg(all(target_arch = "x86", target_env = "gnu"))]
mod without_statx {
    use std::ffi::{c_char, c_int};

    const _: () = assert!(size_of::<libc::stat64>() == 96, "it must be the kernel's struct");

    pub(super) unsafe fn fstat64(fd: c_int, status: *mut libc::stat64) -> c_int {
        // SAFETY: the caller keeps the contract of libc's function.
        unsafe { libc::syscall(libc::SYS_fstat64, fd, status) }
    }

    pub(super) unsafe fn stat64(path: *const c_char, status: *mut libc::stat64) -> c_int {
        // SAFETY: as above.
        unsafe { libc::syscall(libc::SYS_stat64, path, status) }
    }
}

/// # Safety
/// `call` fills its argument, unless it returns -1.
unsafe fn filled_by<T>(call: impl FnOnce(*mut T) -> c_int) -> nix::Result<T> {
    let mut answer = MaybeUninit::uninit();
    Errno::result(call(answer.as_mut_ptr()))?;
    // SAFETY: the caller's promise.
    Ok(unsafe { answer.assume_init() })
}

pub(crate) fn fstat(file: &File) -> nix::Result<libc::stat64> {
    // SAFETY: the call fills the status.
    unsafe { filled_by(|status| fstat64(file.as_raw_fd(), status)) }
}

pub(crate) fn stat(path: &CStr) -> nix::Result<libc::stat64> {
    // SAFETY: the call reads the path, and fills the status.
    unsafe { filled_by(|status| stat64(path.as_ptr(), status)) }
}

/// The free bytes of the file's file system, or `None` if that has no size.
pub(crate) fn free_space(file: &File) -> nix::Result<Option<u128>> {
    // SAFETY: the call fills the status.
    let space = unsafe { filled_by(|status| libc::fstatvfs64(file.as_raw_fd(), status)) }?;
    Ok((space.f_blocks != 0).then(|| u128::from(space.f_bfree) * u128::from(space.f_frsize)))
}

/// RLIMIT_FSIZE, which is `u64::MAX` if there is none.
pub(crate) fn size_limit() -> u64 {
    // SAFETY: the call fills the limit.
    unsafe { filled_by(|limit| libc::getrlimit64(libc::RLIMIT_FSIZE, limit)) }.map_or(u64::MAX, |limit| limit.rlim_cur)
}

pub(crate) fn allocate(file: &File, start: u64, len: u64) -> nix::Result<()> {
    // SAFETY: the call touches no memory of ours.
    match unsafe { libc::posix_fallocate64(file.as_raw_fd(), start as i64, len as i64) } {
        0 => Ok(()),
        errno => Err(Errno::from_raw(errno)),
    }
}
