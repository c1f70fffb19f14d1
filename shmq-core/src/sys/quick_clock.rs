//! Quick stamps: the boot clock, worked out from the processor's counter between readings of the kernel's.
//!
//! An *anchor* is a reading of the kernel's clock with one of the counter just after it. For a millisecond from
//! there, the time is the anchor's plus the counter's advance at a measured rate. The rate is taken a little too low,
//! so a derived time is never ahead of the kernel's, and lags it by 1.5 µs at most. Whatever is odd about the counter
//! leads back to the kernel's clock: a reading outside that millisecond, or a rate unlike the one before.
//!
//! Each lane has a clock of its own, and each lags by another amount. So an anchor serves only while it is its
//! thread's latest. A thread that changes lanes thus reads the kernel's clock, and its stamps never go back.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::cpu::this_thread;

/// For so many nanoseconds an anchor serves, and over at least so many the rate is measured.
const WINDOW: u64 = 1_000_000;
/// The rate is lowered by one part in this many, which is more than a time daemon slews the clock by in steady state.
const RATE_MARGIN: u64 = 1024;
/// Two rates agree if they differ by one part in this many at most.
const RATE_TOLERANCE: u64 = 2 * RATE_MARGIN;
/// A reading that took more than one part in this many of a window was interrupted, or missed the caches.
const BLUR_TOLERANCE: u64 = 4 * RATE_MARGIN;

/// For each thread, by a hash, the counter at its latest anchor. Threads that share a word only lose speed.
static LATEST_ANCHORS: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; 1024];

#[inline(always)]
fn latest_anchor() -> &'static AtomicU64 {
    let hash = (this_thread() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    &LATEST_ANCHORS[(hash >> (64 - LATEST_ANCHORS.len().ilog2())) as usize]
}

/// What a quick clock reads.
pub(crate) trait Sources {
    /// The counter, without waiting for earlier instructions.
    fn ticks(&self) -> u64;

    /// The kernel's clock, and the counter after it.
    fn nanos_then_ticks(&self) -> (u64, u64);
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct QuickClock {
    anchor_ticks: u64,
    anchor_nanos: u64,
    /// For how many ticks the anchor serves, which may be none.
    anchor_life: u64,
    /// Nanoseconds a tick with 32 bits of fraction, less the margin.
    rate: u64,
    /// A window in ticks, or 0 unless the last two measurements of the rate agreed.
    window_ticks: u64,
    /// Where the next measurement of the rate begins.
    reference_ticks: u64,
    reference_nanos: u64,
}

impl QuickClock {
    /// Nanoseconds since boot.
    #[inline(always)]
    pub(crate) fn now(&mut self, sources: &impl Sources) -> u64 {
        let ticks = sources.ticks();
        // A counter that has gone back seems to be far ahead.
        let elapsed = ticks.wrapping_sub(self.anchor_ticks);
        if elapsed < self.anchor_life && latest_anchor().load(Relaxed) == self.anchor_ticks {
            return self.anchor_nanos.wrapping_add(elapsed.wrapping_mul(self.rate) >> 32);
        }
        self.anchor(sources, ticks)
    }

    /// Reads the kernel's clock, and derives the next times from that if it can.
    #[inline(never)]
    fn anchor(&mut self, sources: &impl Sources, ticks_before: u64) -> u64 {
        let (nanos, ticks) = sources.nanos_then_ticks();
        let blur = ticks.wrapping_sub(ticks_before);
        let is_sharp = |this: &Self| blur <= this.window_ticks / BLUR_TOLERANCE;
        if nanos.wrapping_sub(self.reference_nanos) >= WINDOW && (self.window_ticks == 0 || is_sharp(self)) {
            self.measure_rate(nanos, ticks);
        }
        (self.anchor_nanos, self.anchor_ticks) = (nanos, ticks);
        self.anchor_life = if is_sharp(self) { self.window_ticks } else { 0 };
        latest_anchor().store(ticks, Relaxed);
        nanos
    }

    #[inline(always)]
    fn measure_rate(&mut self, nanos: u64, ticks: u64) {
        // In integers, since the host's floating-point flags and traps are its own.
        let (elapsed, counted) = (nanos.wrapping_sub(self.reference_nanos), ticks.wrapping_sub(self.reference_ticks));
        let excess_bits = 32_u32.saturating_sub(elapsed.leading_zeros());
        let exact = (elapsed >> excess_bits << 32).checked_div(counted >> excess_bits).unwrap_or(0);
        let rate = exact - exact / RATE_MARGIN;
        let agrees = rate != 0 && rate.abs_diff(self.rate) <= rate / RATE_TOLERANCE;
        self.window_ticks = if agrees { (WINDOW << 32) / rate } else { 0 };
        (self.rate, self.reference_nanos, self.reference_ticks) = (rate, nanos, ticks);
    }
}

#[cfg(all(test, target_arch = "x86_64", not(shmq_loom)))]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::sys::clock::Clock;

    /// The real clock and counter, the counter with an offset and at a multiple of its speed.
    #[derive(Default)]
    struct Tampered {
        offset: Cell<u64>,
        /// From which reading on it runs at double speed.
        doubled_from: Cell<Option<u64>>,
        kernel_readings: Cell<u64>,
    }

    impl Tampered {
        fn tamper(&self, ticks: u64) -> u64 {
            (ticks + self.doubled_from.get().map_or(0, |from| ticks - from)).wrapping_add(self.offset.get())
        }
    }

    impl Sources for Tampered {
        fn ticks(&self) -> u64 {
            self.tamper(Clock::LOCAL.ticks())
        }

        fn nanos_then_ticks(&self) -> (u64, u64) {
            self.kernel_readings.set(self.kernel_readings.get() + 1);
            let (nanos, ticks) = Clock::LOCAL.nanos_then_ticks();
            (nanos, self.tamper(ticks))
        }
    }

    /// Checks stamps against the kernel's clock, until a thousand in a row have been derived.
    fn assert_true_until_derived(clock: &mut QuickClock, sources: &Tampered) {
        let start = Clock::LOCAL.now();
        let mut derived = 0;
        while derived < 1000 {
            let readings = sources.kernel_readings.get();
            let before = Clock::LOCAL.now_before_loads();
            let stamp = clock.now(sources);
            let after = Clock::LOCAL.now();
            assert!((before - 1500..=after).contains(&stamp), "{stamp} is not between {before} and {after}");
            assert!(after - start < 60_000_000_000, "the counter was never used");
            derived = if sources.kernel_readings.get() == readings { derived + 1 } else { 0 };
        }
    }

    fn wait_out_window() {
        std::thread::sleep(std::time::Duration::from_nanos(2 * WINDOW));
    }

    #[test]
    fn a_counter_that_jumps_or_changes_speed_leads_back_to_the_kernels_clock() {
        let (mut clock, sources) = (QuickClock::default(), Tampered::default());
        assert_true_until_derived(&mut clock, &sources);
        for jump in [1 << 24, -(1 << 24), 1 << 62, -(Clock::LOCAL.ticks() as i64), i64::MIN] {
            sources.offset.set(sources.offset.get().wrapping_add_signed(jump));
            assert_true_until_derived(&mut clock, &sources);
        }
        sources.doubled_from.set(Some(Clock::LOCAL.ticks()));
        wait_out_window();
        assert_true_until_derived(&mut clock, &sources);
    }

    #[test]
    fn a_threads_stamps_never_go_back_between_two_clocks() {
        let (mut clocks, sources) = ([QuickClock::default(); 2], Tampered::default());
        clocks.iter_mut().for_each(|clock| assert_true_until_derived(clock, &sources));
        let mut random = fastrand::Rng::with_seed(1);
        let mut last = 0;
        for _ in 0..2000 {
            let clock = &mut clocks[random.usize(..2)];
            for _ in 0..random.usize(1..300) {
                let stamp = clock.now(&sources);
                assert!(stamp >= last, "{stamp} came after {last}");
                last = stamp;
            }
        }
    }

    #[test]
    fn a_counter_that_stands_still_is_never_used() {
        struct Stuck;
        impl Sources for Stuck {
            fn ticks(&self) -> u64 {
                7
            }

            fn nanos_then_ticks(&self) -> (u64, u64) {
                (Clock::LOCAL.now(), 7)
            }
        }
        let mut clock = QuickClock::default();
        for _ in 0..5 {
            let before = Clock::LOCAL.now();
            assert!(clock.now(&Stuck) >= before);
            assert_eq!(clock.anchor_life, 0);
            wait_out_window();
        }
    }
}
