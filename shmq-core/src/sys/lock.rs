//! Open-file-description locks on single bytes, and the mapping that keeps one alive.
//!
//! Nothing here allocates, so it may run in a forked child or a signal handler.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

fn describe(kind: libc::c_int, bytes: Range<u32>) -> libc::flock {
    // SAFETY: flock is a struct of integers, for which zeros are valid.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as _;
    lock.l_whence = libc::SEEK_SET as _;
    lock.l_start = bytes.start as _;
    lock.l_len = bytes.len() as _;
    lock
}

/// Locks `byte`, or answers false if another description holds it.
pub(crate) fn try_lock(file: &File, byte: u32) -> io::Result<bool> {
    match fcntl(file, FcntlArg::F_OFD_SETLK(&describe(libc::F_WRLCK, byte..byte + 1))) {
        Ok(_) => Ok(true),
        Err(Errno::EAGAIN) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

/// Takes a shared lock on `byte`, unless another description holds it alone or the call fails.
pub(crate) fn try_share(file: &File, byte: u32) -> bool {
    fcntl(file, FcntlArg::F_OFD_SETLK(&describe(libc::F_RDLCK, byte..byte + 1))).is_ok()
}

pub(crate) fn unlock(file: &File, byte: u32) {
    // Should it fail, the lock ends with the description.
    let _ = fcntl(file, FcntlArg::F_OFD_SETLK(&describe(libc::F_UNLCK, byte..byte + 1)));
}

/// Whether another description holds any of `bytes` alone.
pub(crate) fn is_held(file: &File, bytes: Range<u32>) -> io::Result<bool> {
    if bytes.is_empty() {
        return Ok(false);
    }
    let mut lock = describe(libc::F_RDLCK, bytes);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok(lock.l_type != libc::F_UNLCK as libc::c_short)
}

/// An inaccessible page of a file. On most file systems it keeps the description, and so its locks,
/// alive after every descriptor is closed, until it is dropped or the process execs or dies.
pub(crate) struct Anchor(NonNull<libc::c_void>);

// SAFETY: the address is never read through; any thread may unmap it.
unsafe impl Send for Anchor {}
// SAFETY: as for Send.
unsafe impl Sync for Anchor {}

impl Anchor {
    pub(crate) fn new(file: &File) -> io::Result<Self> {
        let anywhere = std::ptr::null_mut();
        let fd = file.as_raw_fd();
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let page = unsafe { libc::mmap(anywhere, 1, libc::PROT_NONE, libc::MAP_SHARED, fd, 0) };
        let page = NonNull::new(page).filter(|page| page.as_ptr() != libc::MAP_FAILED);
        page.map(Self).ok_or_else(io::Error::last_os_error)
    }
}

impl Drop for Anchor {
    fn drop(&mut self) {
        // SAFETY: the page is ours and nothing refers to it.
        unsafe { libc::munmap(self.0.as_ptr(), 1) };
    }
}

/// A place for one anchor that can be replaced without a lock.
#[derive(Default)]
pub(crate) struct AnchorCell(std::sync::atomic::AtomicPtr<libc::c_void>);

impl AnchorCell {
    /// Puts `anchor` in and drops the one that was there.
    pub(crate) fn set(&self, anchor: Option<Anchor>) {
        let page = anchor.map(|anchor| std::mem::ManuallyDrop::new(anchor).0.as_ptr());
        let old = self.0.swap(page.unwrap_or_default(), std::sync::atomic::Ordering::AcqRel);
        drop(NonNull::new(old).map(Anchor));
    }

    /// Sets whether a child gets the page. One that does not must call `forget`.
    pub(crate) fn pass_to_children(&self, is_passed: bool) {
        let page = self.0.load(std::sync::atomic::Ordering::Acquire);
        if !page.is_null() {
            // SAFETY: the advice covers our own page only.
            unsafe { libc::madvise(page, 1, if is_passed { libc::MADV_DOFORK } else { libc::MADV_DONTFORK }) };
        }
    }

    /// For a forked child, whose parent has withheld the page.
    pub(crate) fn forget(&self) {
        self.0.store(std::ptr::null_mut(), std::sync::atomic::Ordering::Relaxed);
    }
}

impl Drop for AnchorCell {
    fn drop(&mut self) {
        self.set(None);
    }
}
