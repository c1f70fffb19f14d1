//! The one back-off, for sinks and tasks alike.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// The longest pause during a stop, which has only so much time.
const LONGEST_HURRIED_PAUSE: Duration = Duration::from_millis(250);

/// The default is for something that has not failed.
#[derive(Clone, Copy, Default)]
pub struct BackOff(Duration);

impl BackOff {
    /// The pause after one more failure. It doubles from the first to the longest.
    pub fn next_pause(&mut self, is_hurried: bool) -> Duration {
        self.0 = (2 * self.0).clamp(FIRST_PAUSE, if is_hurried { LONGEST_HURRIED_PAUSE } else { LONGEST_PAUSE });
        self.0
    }
}
