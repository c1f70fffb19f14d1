//! A short busy wait for a daemon queue's next item.
//!
//! Waking a thread takes microseconds, so two queues that answer each other would spend most of
//! their time on that. A drain that has run out of items therefore spins for a moment, but only
//! where that can help and has not just failed to.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

/// Long enough for an answer from a thread that had to be woken first.
const LONGEST_SPIN: Duration = Duration::from_micros(30);
/// The clock is read once for so many polls.
const POLLS: u32 = 32;
/// A queue whose spins all fail makes one in so many drains.
const MOST_DRAINS_SKIPPED: u32 = 255;

/// How a queue's recent spins went.
#[derive(Default)]
pub(super) struct Spinner {
    /// The drains that are to end without a spin before the next one is tried.
    drains_to_skip: u32,
    /// How many were skipped after the last spin. It doubles with each failure in a row.
    back_off: u32,
}

impl Spinner {
    /// Calls `poll` until it breaks, with an item or without, or the time is up. It does not call it
    /// at all while it backs off.
    pub(super) fn spin<T>(&mut self, mut poll: impl FnMut() -> ControlFlow<Option<T>>) -> Option<T> {
        if self.drains_to_skip > 0 {
            self.drains_to_skip -= 1;
            return None;
        }
        let start = Instant::now();
        loop {
            for _ in 0..POLLS {
                if let ControlFlow::Break(item) = poll() {
                    // A store for each item would take a cache line away from those who enqueue.
                    if item.is_some() && self.back_off != 0 {
                        self.back_off = 0;
                    }
                    return item;
                }
                std::hint::spin_loop();
            }
            if start.elapsed() >= LONGEST_SPIN {
                self.back_off = (2 * self.back_off + 1).min(MOST_DRAINS_SKIPPED);
                self.drains_to_skip = self.back_off;
                return None;
            }
        }
    }
}

/// The processor that a thread ran on, if the kernel tells.
#[derive(Clone, Copy, Default)]
pub(super) struct Cpu(Option<usize>);

impl Cpu {
    pub(super) fn current() -> Self {
        Self(nix::sched::sched_getcpu().ok())
    }

    /// Whether a thread there can run while the caller spins. With one processor it never can.
    pub(super) fn is_another(self) -> bool {
        self.0.zip(Self::current().0).is_some_and(|(there, here)| there != here)
    }
}

#[cfg(all(test, not(shmq_loom)))]
mod tests {
    use super::*;

    /// Whether the spinner polled at all, when an item comes at once or never.
    fn spins(spinner: &mut Spinner, has_item: bool) -> bool {
        let mut has_polled = false;
        spinner.spin(|| {
            has_polled = true;
            if has_item { ControlFlow::Break(Some(())) } else { ControlFlow::Continue(()) }
        });
        has_polled
    }

    #[test]
    fn failed_spins_become_rare_and_one_success_brings_them_back() {
        let mut spinner = Spinner::default();
        let spun: Vec<_> = (0..1024).filter(|_| spins(&mut spinner, false)).collect();
        assert_eq!(spun, [0, 2, 6, 14, 30, 62, 126, 254, 510, 766, 1022]);
        assert_eq!((0..1024).filter(|_| !spins(&mut spinner, true)).count(), 254);
        assert_eq!([(); 3].map(|()| spins(&mut spinner, false)), [true, false, true]);
    }

    #[test]
    fn a_thread_never_spins_for_one_on_its_own_processor() {
        let here = Cpu::current().0.unwrap();
        let mut only_here = nix::sched::CpuSet::new();
        only_here.set(here).unwrap();
        nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &only_here).unwrap();
        assert_eq!([Cpu::current(), Cpu(None), Cpu(Some(here + 1))].map(Cpu::is_another), [false, false, true]);
    }
}
