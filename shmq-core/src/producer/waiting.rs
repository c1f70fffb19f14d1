//! Waiting for room, for a lane or for an acknowledgement.

use std::time::Duration;

use crate::layout::bell::Bell;
use crate::layout::region::Region;
use crate::sys::clock::Deadline;
use crate::sys::guest::unnoticed;

/// What an append does when the queue has no room for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenFull {
    /// Fail at once and count the records as dropped. This is wait-free.
    Drop,
    /// Wait for room, and for a lane if there is none, however long it takes. Whoever has waited longest gets room
    /// first, whatever the size of its records.
    Wait,
    /// Wait this long, then fail and count the records as dropped.
    DropAfter(Duration),
    /// Wait this long, then fail without counting: the caller keeps the records to try again. If it does so
    /// within half a second, it keeps its turn.
    KeepAfter(Duration),
}

impl WhenFull {
    /// How many of `records` that are refused count as dropped.
    pub(super) fn counted(self, records: u64) -> u64 {
        if matches!(self, Self::KeepAfter(_)) { 0 } else { records }
    }

    /// `None` means for ever.
    pub(super) fn timeout(self) -> Option<Duration> {
        match self {
            Self::Drop => Some(Duration::ZERO),
            Self::Wait => None,
            Self::DropAfter(timeout) | Self::KeepAfter(timeout) => Some(timeout),
        }
    }

    /// Calls `try_lane` until it gives one or the time is up, and returns it with what is left of the
    /// wait. The argument tells `try_lane` that it is the last try. Nobody rings for a lane, so this polls.
    #[cold]
    pub(super) fn wait_for_lane<T>(self, mut try_lane: impl FnMut(bool) -> Option<T>) -> Option<(T, Self)> {
        if self.timeout() == Some(Duration::ZERO) {
            return Some((try_lane(true)?, self));
        }
        let deadline = Deadline::after(self.timeout());
        let mut pause = Duration::from_micros(50);
        let lane = loop {
            let slice = deadline.slice(pause);
            if let Some(lane) = try_lane(slice.is_none()) {
                break lane;
            }
            unnoticed(|| std::thread::sleep(slice.unwrap_or_default()));
            pause = RECHECK.min(2 * slice?);
        };
        let left = deadline.slice(Duration::MAX).unwrap_or_default();
        let rest = match self {
            Self::DropAfter(_) => Self::DropAfter(left),
            Self::KeepAfter(_) => Self::KeepAfter(left),
            _ => self,
        };
        Some((lane, rest))
    }
}

/// A waiter looks again this often, in case the consumer died, or woke somebody who did.
const RECHECK: Duration = Duration::from_millis(250);

/// Sleeps on one of the consumer's bells until `done`. False if the deadline comes first.
pub(super) fn wait_on(region: &Region, bell: &Bell, deadline: Deadline, mut done: impl FnMut() -> bool) -> bool {
    let mut is_first = true;
    while let Some(slice) = deadline.slice(RECHECK) {
        let token = bell.arm();
        if done() {
            return true;
        }
        if is_first {
            is_first = false;
            // The consumer may be napping, which an ordinary ring does not cut short.
            region.header().bell.ring_anyway();
        }
        bell.sleep(token, slice);
        if done() {
            return true;
        }
    }
    done()
}
