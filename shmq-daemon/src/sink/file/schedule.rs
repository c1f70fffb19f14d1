//! When a file is to be rotated: for its size, for its age, or by the calendar.

use std::fs::Metadata;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use super::calendar::Period;
use super::settings::FileSettings;

const RETRY: Duration = Duration::from_secs(60);
/// Timers know nothing of a suspend or of a step of the wall clock, so it is read this often.
const CLOCK_CHECK_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Schedule {
    size: Option<u64>,
    age: Option<Duration>,
    period: Option<Period>,
    /// When the file got its first line.
    begun: Option<SystemTime>,
    /// From a time at which the file was written to the end of that hour, day or week.
    current_period: Option<Range<SystemTime>>,
    /// When the file was last looked at, which is just before each write.
    observed_at: SystemTime,
    /// Whether the next line would take the file beyond its size.
    pub(super) is_full: bool,
    /// After a rotation that failed: when to try the next.
    retry_at: Option<Instant>,
}

impl Schedule {
    pub(super) fn new(settings: &FileSettings) -> Self {
        Self {
            size: settings.rotate_size,
            age: settings.rotate_age,
            period: settings.rotate_at,
            begun: None,
            current_period: None,
            observed_at: SystemTime::now(),
            is_full: false,
            retry_at: None,
        }
    }

    pub(super) fn forget_file(&mut self) {
        self.begun = None;
        self.current_period = None;
        self.is_full = false;
    }

    pub(super) fn opened(&mut self, file: &Metadata) {
        self.begun = (file.len() > 0).then(|| file.created().unwrap_or_else(|_| SystemTime::now()));
        self.observe(file);
    }

    /// Takes note of what others have done to the file, and to the clock.
    pub(super) fn observe(&mut self, file: &Metadata) {
        let now = SystemTime::now();
        self.observed_at = now;
        if file.len() == 0 {
            self.forget_file();
        } else if self.current_period.as_ref().is_none_or(|period| now < period.start) {
            // All lines of a file are of one period, so the last write tells which.
            self.start_period(file.modified().map_or(now, |written| written.min(now)));
        }
    }

    fn start_period(&mut self, start: SystemTime) {
        self.current_period = self.period.map(|period| start..period.end_after(start));
    }

    pub(super) fn wrote(&mut self) {
        self.begun.get_or_insert_with(SystemTime::now);
        if self.current_period.is_none() {
            self.start_period(self.observed_at);
        }
    }

    /// Puts rotation off after a failure. Tells whether it is the first in a row.
    pub(super) fn postpone(&mut self) -> bool {
        self.retry_at.replace(Instant::now() + RETRY).is_none()
    }

    fn pause(&self) -> Duration {
        self.retry_at.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()))
    }

    /// The size that the file must stay within just now.
    pub(super) fn size_limit(&self) -> Option<u64> {
        self.size.filter(|_| self.pause().is_zero())
    }

    /// Zero if it is time to rotate, and otherwise when to ask again.
    pub(super) fn time_left(&self) -> Option<Duration> {
        let by_age =
            self.age.zip(self.begun).map(|(age, begun)| age.saturating_sub(begun.elapsed().unwrap_or_default()));
        let until = |end: SystemTime| end.duration_since(SystemTime::now()).unwrap_or_default();
        let by_calendar = self.current_period.as_ref().map(|period| until(period.end).min(CLOCK_CHECK_EVERY));
        let left = by_age.into_iter().chain(by_calendar).min()?;
        Some(left.max(self.pause()))
    }

    /// Whether to rotate now. The next write finds out anew whether the file is full.
    pub(super) fn take_due(&mut self) -> bool {
        std::mem::take(&mut self.is_full) || self.time_left() == Some(Duration::ZERO)
    }
}
