//! From stamps to merge keys and to times of day.
//!
//! Stamps of this boot merge as they are, so a step of the wall clock reorders nothing. Stamps of
//! an earlier boot merge by their time of day, ahead of all of this boot's.
//!
//! Equal boot ids prove one boot, but others do not prove two: a container may hide the kernel's id,
//! and a producer of release 0.1.0 then states the container's.

use crate::layout::geometry::{Geometry, Order};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::sys::clock::Clock;

/// Set in the keys of this boot's stamps.
pub(super) const THIS_BOOT: u64 = 1 << 63;

/// A point in a queue's order, from [`Consumer::mark`](crate::Consumer::mark).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark(pub(super) u64);

/// What is known of when a stamp was taken.
#[derive(Clone, Copy)]
pub(crate) enum Age {
    ThisBoot,
    /// With that boot's wall-clock offset.
    EarlierBoot(u64),
    Unknown,
}

/// A time of day is `(stamp & mask) + base`.
#[derive(Clone, Copy, Default)]
pub(super) struct Dating {
    mask: u64,
    base: u64,
}

impl Dating {
    /// For stamps that are times of day.
    pub(super) const AS_STAMPED: Self = Self { mask: u64::MAX, base: 0 };

    #[inline]
    pub(super) fn time(self, stamp: u64) -> u64 {
        (stamp & self.mask).wrapping_add(self.base)
    }
}

/// The clocks as one round of reading sees them.
#[derive(Clone, Copy)]
pub(crate) struct Times {
    clock: Clock,
    order: Order,
    /// Stamps are times of day, and the one lane is in order whatever they say.
    is_relay: bool,
    pub(super) is_consumer: bool,
    /// Every stamp below this was taken before the round began.
    pub(crate) mark: u64,
    /// The boot clock.
    pub(crate) now: u64,
    pub(crate) wall_offset: u64,
    wall_offset_due: u64,
    /// The boot clock and the wall offset when the reader began, if the queue may have seen another boot.
    began: Option<(u64, u64)>,
}

impl Times {
    pub(crate) fn new(region: &Region, clock: Clock, is_consumer: bool) -> Self {
        // The last reader's offset, so that readings which only jitter give the same times.
        let wall_offset = region.header().wall_offset(clock.boot).unwrap_or(0);
        let Geometry { order, is_relay, .. } = region.geometry;
        let mut times =
            Self { clock, order, is_relay, is_consumer, mark: 0, now: 0, wall_offset, wall_offset_due: 0, began: None };
        times.begin_round(region);
        if order.is_timed() && !is_relay && !region.header().knows_only(clock.boot) {
            times.began = Some((times.now, times.wall_offset));
        }
        times
    }

    /// Reads the source of stamps. Lanes must be read after it.
    #[inline]
    pub(crate) fn begin_round(&mut self, region: &Region) {
        if self.is_relay {
            self.mark = THIS_BOOT - 1;
            self.tick();
        } else if self.order.is_timed() {
            self.mark = self.clock.now_before_loads();
            self.set_now(self.mark);
        } else {
            let counter = &region.header().ticket;
            self.mark = if self.is_consumer { counter.take_mark() } else { counter.read_mark() };
            self.tick();
        }
    }

    /// Begins a round for lanes that have been read already, and of which all is known to be in order.
    #[inline]
    pub(crate) fn begin_round_after_lanes(&mut self) {
        self.tick();
        let has_clock_stamps = self.order.is_timed() && !self.is_relay;
        self.mark = if has_clock_stamps { self.now } else { THIS_BOOT - 1 };
    }

    /// Reads the clock again within a round.
    #[inline]
    pub(crate) fn tick(&mut self) {
        self.set_now(self.clock.now());
    }

    #[inline]
    fn set_now(&mut self, now: u64) {
        self.now = now;
        if self.now >= self.wall_offset_due {
            self.follow_wall_clock();
        }
    }

    /// Once a millisecond: takes over a step of the wall clock, but not the jitter of reading it.
    #[cold]
    fn follow_wall_clock(&mut self) {
        self.wall_offset_due = self.now + 1_000_000;
        let offset = self.clock.wall_offset();
        if (offset.wrapping_sub(self.wall_offset) as i64).unsigned_abs() > 100_000 {
            self.wall_offset = offset;
        }
    }

    /// Just after every stamp taken before the round, one that ties with the mark included.
    pub(crate) fn present(&self) -> Mark {
        Mark(self.mark.min(THIS_BOOT) + u64::from(self.order.is_timed() || !self.is_consumer))
    }

    /// Nanoseconds since 1970.
    pub(crate) fn wall(&self) -> u64 {
        self.now.wrapping_add(self.wall_offset)
    }

    /// The same round as if it had run at `wall` with `wall_offset`.
    pub(crate) fn replayed(self, wall: u64, wall_offset: u64) -> Self {
        Self { now: wall.wrapping_sub(wall_offset), wall_offset, ..self }
    }

    /// For a frame that was there before the reader began: its boot's wall offset, if that is an earlier boot.
    #[inline]
    pub(super) fn earlier_boot(&self, region: &Region, origin: &Origin, stamp: u64) -> Option<u64> {
        let (began_at, booted_at) = self.began?;
        let boot = origin.boot();
        let own_boot = self.clock.boot;
        if boot == own_boot && boot != 0 {
            return None;
        }
        let recorded = region.header().wall_offset(boot).filter(|_| boot != 0);
        let offset = recorded.unwrap_or(origin.wall_offset());
        // Within one boot the offset changes only when the wall clock is set.
        let is_known_as_another = own_boot != 0 && recorded.is_some() && offset.abs_diff(booted_at) > 1_000_000;
        let cannot_be_of_this_boot = stamp > began_at || stamp.wrapping_add(offset) < booted_at;
        (is_known_as_another || cannot_be_of_this_boot).then_some(offset)
    }

    #[inline]
    pub(super) fn dating(&self, age: Age) -> Dating {
        match age {
            Age::EarlierBoot(offset) => Dating { mask: u64::MAX, base: offset },
            Age::ThisBoot if self.is_relay => Dating::AS_STAMPED,
            Age::ThisBoot if self.order.is_timed() => Dating { mask: u64::MAX, base: self.wall_offset },
            _ => Dating { mask: 0, base: self.wall() },
        }
    }
}
