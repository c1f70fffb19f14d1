//! The boot clock, which stamps records, and its relation to the wall clock.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

use super::cpu;
use super::procfs::{self, Offset};
use super::quick_clock::Sources;

const NANOS: i64 = 1_000_000_000;

#[inline(always)]
fn read(id: libc::clockid_t) -> i64 {
    let mut time = std::mem::MaybeUninit::<libc::timespec>::zeroed();
    // SAFETY: `time` is writable, and all zeros is a timespec should the call fail.
    let libc::timespec { tv_sec: seconds, tv_nsec: nanos, .. } = unsafe {
        libc::clock_gettime(id, time.as_mut_ptr());
        time.assume_init()
    };
    // The fields' widths depend on the processor.
    (i128::from(seconds) * i128::from(NANOS) + i128::from(nanos)) as i64
}

/// Nanoseconds since 1970.
fn read_wall() -> i64 {
    if size_of::<libc::timespec>() == 16 {
        return read(libc::CLOCK_REALTIME);
    }
    // That timespec ends in 2038. std asks for a wider one.
    std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as i64)
}

/// CLOCK_BOOTTIME as the host sees it, whichever time namespace this process is in.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    namespace_offset: i64,
    /// 64 bits of the kernel's boot id, or 0 where /proc does not tell.
    pub(crate) boot: u64,
}

impl Clock {
    /// `recorded` gives the wall offset that another process has noted for a boot, if any has.
    pub(crate) fn new(recorded: impl FnOnce(u64) -> Option<u64>) -> Self {
        let boot = procfs::boot_id().unwrap_or(0);
        // The wall clock is the same in every namespace, so it can stand in for /proc.
        let estimate = || Some(snap_to_second(recorded(boot)?.wrapping_sub(Self::LOCAL.wall_offset()) as i64));
        let namespace_offset = match procfs::boot_clock_offset() {
            Offset::Own(offset) => offset,
            Offset::OfChildren(offset) => estimate().unwrap_or(offset),
            Offset::Unknown => 0,
        };
        Self { namespace_offset, boot }
    }

    /// CLOCK_BOOTTIME as this process sees it.
    pub(crate) const LOCAL: Self = Self { namespace_offset: 0, boot: 0 };

    /// By how many nanoseconds this process's own CLOCK_BOOTTIME is ahead of the host's.
    pub(crate) fn namespace_offset(&self) -> i64 {
        self.namespace_offset
    }

    /// Nanoseconds since boot.
    #[inline]
    pub(crate) fn now(&self) -> u64 {
        read(libc::CLOCK_BOOTTIME).wrapping_sub(self.namespace_offset) as u64
    }

    /// Like `now`, and no later load is executed before the clock is read.
    #[inline]
    pub(crate) fn now_before_loads(&self) -> u64 {
        let now = self.now();
        // The vDSO orders the counter read after earlier instructions only. On arm64 it also
        // makes a load depend on the counter, which the fence then orders.
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE2.
        unsafe {
            std::arch::x86_64::_mm_lfence();
        }
        #[cfg(all(target_arch = "x86", target_feature = "sse2"))]
        // SAFETY: the target has SSE2.
        unsafe {
            std::arch::x86::_mm_lfence();
        }
        #[cfg(not(any(target_arch = "x86_64", all(target_arch = "x86", target_feature = "sse2"))))]
        std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
        std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
        now
    }

    /// What to add to `now` for nanoseconds since 1970: the tightest of three readings.
    pub(crate) fn wall_offset(&self) -> u64 {
        let sample = || {
            let before = self.now();
            let wall = read_wall();
            let after = self.now();
            (after.wrapping_sub(before), (wall as u64).wrapping_sub(after))
        };
        let (_, offset) = sample().min(sample()).min(sample());
        offset
    }
}

impl Sources for Clock {
    #[inline(always)]
    fn ticks(&self) -> u64 {
        cpu::ticks()
    }

    #[inline(always)]
    fn nanos_then_ticks(&self) -> (u64, u64) {
        (self.now_before_loads(), cpu::ticks())
    }
}

/// Whether the kernel's own clock goes by the counter that `cpu::ticks` reads. It does only while it finds
/// that counter steady, and the same on all cores.
pub(crate) fn is_driven_by_counter() -> bool {
    let source = || std::fs::read("/sys/devices/system/clocksource/clocksource0/current_clocksource");
    cfg!(target_arch = "x86_64") && source().is_ok_and(|name| name == b"tsc\n")
}

/// An estimate that is within its error of a whole second stands for that second, as most offsets are whole.
fn snap_to_second(estimate: i64) -> i64 {
    const ERROR: i64 = 200_000;
    let beyond = estimate.wrapping_add(ERROR).rem_euclid(NANOS) - ERROR;
    if beyond <= ERROR { estimate.wrapping_sub(beyond) } else { estimate }
}

/// A clock that follows its process through forks, which may lead into another time namespace.
/// Nothing here allocates.
pub(crate) struct ForkedClock {
    boot: u64,
    namespace_offset: AtomicI64,
    /// The wall clock less the local boot clock, when `namespace_offset` was last known to be right.
    reference: AtomicU64,
}

impl ForkedClock {
    pub(crate) fn new(clock: Clock) -> Self {
        let reference = Clock::LOCAL.wall_offset().into();
        Self { boot: clock.boot, namespace_offset: clock.namespace_offset.into(), reference }
    }

    pub(crate) fn get(&self) -> Clock {
        Clock { namespace_offset: self.namespace_offset.load(Relaxed), boot: self.boot }
    }

    pub(crate) fn before_fork(&self) {
        self.reference.store(Clock::LOCAL.wall_offset(), Release);
    }

    /// `is_just_forked` says that `before_fork` ran a moment ago, so that the wall clock has hardly been set since.
    pub(crate) fn in_child(&self, is_just_forked: bool) {
        let reference = Clock::LOCAL.wall_offset();
        // Acquire pairs with the store below: another thread that was here has corrected the offset.
        let jump = self.reference.load(Acquire).wrapping_sub(reference) as i64;
        // The clocks differ as they did in the parent, so the child is in the same time namespace.
        if jump.unsigned_abs() < 2_000 {
            return;
        }
        match procfs::boot_clock_offset() {
            Offset::Own(offset) => self.namespace_offset.store(offset, Relaxed),
            _ if is_just_forked => _ = self.namespace_offset.fetch_add(snap_to_second(jump), Relaxed),
            _ => {}
        }
        self.reference.store(reference, Release);
    }
}

/// When a wait ends, if ever.
#[derive(Clone, Copy)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Instant::now().checked_add(timeout)))
    }

    pub(crate) fn has_passed(self) -> bool {
        self.slice(Duration::MAX).is_none()
    }

    /// The time left, `most` at most, or `None` once the deadline has passed.
    pub(crate) fn slice(self, most: Duration) -> Option<Duration> {
        let Some(end) = self.0 else { return Some(most) };
        Some(end.saturating_duration_since(Instant::now()).min(most)).filter(|left| !left.is_zero())
    }
}
