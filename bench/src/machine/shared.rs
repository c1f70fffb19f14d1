//! Memory that forked workers share with the process that forked them.

use anyhow::{Context, Result};
use std::ops::Deref;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::{fs, ptr, slice};

/// Anonymous, zeroed memory that stays shared across `fork`.
pub struct Pages {
    start: *mut u8,
    len: usize,
}

// SAFETY: the mapping belongs to the process, and `Pages` itself never reads or writes it.
unsafe impl Send for Pages {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pages {}

impl Pages {
    pub fn new(len: usize) -> Result<Self> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
        // SAFETY: a new mapping at an address of the kernel's choice touches no other memory.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(std::io::Error::last_os_error()).context("cannot map shared memory");
        }
        Ok(Self { start: start.cast(), len })
    }

    pub fn start(&self) -> *mut u8 {
        self.start
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows from it any more.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}

/// Shared counters that start at zero.
pub struct Counters(Pages);

impl Counters {
    pub fn new(count: usize) -> Result<Self> {
        Pages::new(count * size_of::<AtomicU64>()).map(Self)
    }

    pub fn sum(&self) -> u64 {
        self.iter().map(|counter| counter.load(Ordering::Acquire)).sum()
    }
}

impl Deref for Counters {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the pages are aligned, initialised, and only ever used as these atomics.
        unsafe { slice::from_raw_parts(self.0.start.cast(), self.0.len / size_of::<AtomicU64>()) }
    }
}

/// A shared number that only grows, and that workers can sleep on.
pub struct Gauge(Pages);

impl Gauge {
    pub fn new() -> Result<Self> {
        Pages::new(size_of::<AtomicU32>()).map(Self)
    }

    #[inline]
    fn word(&self) -> &AtomicU32 {
        // SAFETY: the page is aligned, initialised, and only ever used as this atomic.
        unsafe { AtomicU32::from_ptr(self.0.start.cast()) }
    }

    #[inline]
    pub fn get(&self) -> u32 {
        self.word().load(Ordering::Acquire)
    }

    pub fn advance(&self) {
        self.word().fetch_add(1, Ordering::AcqRel);
        self.futex(libc::FUTEX_WAKE, i32::MAX as u32);
    }

    pub fn sleep_until(&self, value: u32) {
        loop {
            match self.get() {
                seen if seen >= value => return,
                seen => self.futex(libc::FUTEX_WAIT, seen),
            }
        }
    }

    fn futex(&self, operation: i32, value: u32) {
        let forever = ptr::null::<libc::timespec>();
        // SAFETY: the word is mapped, and neither operation writes to it.
        unsafe { libc::syscall(libc::SYS_futex, self.word().as_ptr(), operation, value, forever) };
    }
}

/// Faults in every shared mapping of this process, so that a short window sees the steady state
/// whether or not the contender does so itself.
pub fn prefault() -> Result<()> {
    for line in fs::read_to_string("/proc/self/maps")?.lines() {
        let Some((start, end)) = line.split_once(" rw-s ").and_then(|(range, _)| range.split_once('-')) else {
            continue;
        };
        let start = usize::from_str_radix(start, 16)?;
        let end = usize::from_str_radix(end, 16)?;
        // SAFETY: populating changes no contents. On tmpfs it maps the pages writable as well.
        let status = unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_POPULATE_READ) };
        nix::errno::Errno::result(status).context("cannot pre-fault a mapping; the benchmark needs Linux 5.14")?;
    }
    Ok(())
}
