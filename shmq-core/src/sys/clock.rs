//! The boot clock, which stamps records, and its relation to the wall clock.

use std::time::{Duration, Instant};

const NANOS: i64 = 1_000_000_000;

#[inline]
fn read(id: libc::clockid_t) -> i64 {
    let mut time = std::mem::MaybeUninit::<libc::timespec>::zeroed();
    // SAFETY: `time` is writable, and all zeros is a timespec should the call fail.
    let time = unsafe {
        libc::clock_gettime(id, time.as_mut_ptr());
        time.assume_init()
    };
    (time.tv_sec as i64).wrapping_mul(NANOS).wrapping_add(time.tv_nsec as i64)
}

/// CLOCK_BOOTTIME as the host sees it, whichever time namespace this process is in.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    namespace_offset: i64,
    /// 64 bits of the kernel's boot id, or 0 where /proc does not tell.
    pub(crate) boot: u64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        Self { namespace_offset: namespace_offset().unwrap_or(0), boot: boot_id().unwrap_or(0) }
    }

    /// Nanoseconds since boot.
    #[inline]
    pub(crate) fn now(&self) -> u64 {
        read(libc::CLOCK_BOOTTIME).wrapping_sub(self.namespace_offset) as u64
    }

    /// Like `now`, and no later load is executed before the clock is read.
    pub(crate) fn now_before_loads(&self) -> u64 {
        let now = self.now();
        // The vDSO orders the counter read after earlier instructions only. On arm64 it also
        // makes a load depend on the counter, which the fence then orders.
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE2.
        unsafe {
            std::arch::x86_64::_mm_lfence();
        }
        #[cfg(not(target_arch = "x86_64"))]
        std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
        std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
        now
    }

    /// What to add to `now` for nanoseconds since 1970: the tightest of three readings.
    pub(crate) fn wall_offset(&self) -> u64 {
        let sample = || {
            let (before, wall, after) = (self.now(), read(libc::CLOCK_REALTIME), self.now());
            (after.wrapping_sub(before), (wall as u64).wrapping_sub(after))
        };
        sample().min(sample()).min(sample()).1
    }
}

fn boot_id() -> Option<u64> {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    u64::from_str_radix(id.replace('-', "").get(..16)?, 16).ok()
}

fn namespace_offset() -> Option<i64> {
    let table = std::fs::read_to_string("/proc/self/timens_offsets").ok()?;
    let line = table.lines().find_map(|line| line.strip_prefix("boottime"))?;
    let mut numbers = line.split_whitespace().map(|number| number.parse::<i64>().ok());
    numbers.next()??.checked_mul(NANOS)?.checked_add(numbers.next()??)
}

/// When a wait ends, if ever.
#[derive(Clone, Copy)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Instant::now().checked_add(timeout)))
    }

    /// The time left, `most` at most, or `None` once the deadline has passed.
    pub(crate) fn slice(self, most: Duration) -> Option<Duration> {
        let Some(end) = self.0 else { return Some(most) };
        Some(end.saturating_duration_since(Instant::now()).min(most)).filter(|left| !left.is_zero())
    }
}
