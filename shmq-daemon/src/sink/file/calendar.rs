//! When the local hour, day or week ends.
//!
//! A local time may not exist, or exist twice, so none is ever converted to an instant. The search
//! goes the other way: it steps through instants and reads the local clock at each.

use std::time::{Duration, SystemTime};

use chrono::{DateTime, Datelike, Local, NaiveDateTime, Timelike};

/// Zones change their offsets on a quarter of the local hour. In seconds.
const STEP: u32 = 15 * 60;

#[derive(Clone, Copy, Debug)]
pub(super) enum Period {
    Hour,
    Day,
    /// From Monday.
    Week,
}

fn local_clock(instant: SystemTime) -> NaiveDateTime {
    DateTime::<Local>::from(instant).naive_local()
}

impl Period {
    /// The first instant of the period after the one that `start` is in.
    pub(super) fn end_after(self, start: SystemTime) -> SystemTime {
        let seconds = start.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        let mut instant = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let first = local_clock(instant);
        let mut clock = first;
        loop {
            instant += Duration::from_secs((STEP - clock.num_seconds_from_midnight() % STEP).into());
            clock = local_clock(instant);
            let has_ended = match self {
                // An hour that the clock repeats is an hour of its own.
                Self::Hour => clock.minute() == 0 || clock.hour() != first.hour(),
                Self::Day => clock.date() > first.date(),
                Self::Week => clock.iso_week() > first.iso_week(),
            };
            if has_ended {
                return instant;
            }
        }
    }
}
