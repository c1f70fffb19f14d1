//! How long a collector has answered with server errors, such as 500.
//!
//! These seldom are the records' fault, but can be, and then no retry would ever pass.

use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct ServerErrors {
    /// The time between one such answer and the next, summed up.
    lasted: Duration,
    /// When the last request was sent, if it got such an answer.
    last: Option<Instant>,
}

impl ServerErrors {
    /// Counts one at `now`, and tells whether the hour is over. The next hour then begins.
    pub fn have_lasted_too_long(&mut self, now: Instant) -> bool {
        self.lasted += self.last.replace(now).map_or(Duration::ZERO, |last| now.saturating_duration_since(last));
        let is_over = self.lasted >= PATIENCE;
        if is_over {
            self.lasted = Duration::ZERO;
        }
        is_over
    }

    /// A request has failed in another way. The time until the next server error does not count.
    pub fn pause(&mut self) {
        self.last = None;
    }
}
