//! How soon one dump may follow another.

use std::time::{Duration, Instant};

/// The bounds of the first pause, which is otherwise as long as a dump's stretch.
const SHORTEST_FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// Each dump is followed by a pause, which doubles for as long as a trigger has had to wait in every one.
#[derive(Default)]
pub(super) struct Pace {
    pause: Duration,
    pause_ends_at: Option<Instant>,
}

impl Pace {
    /// How long the next dump still has to wait.
    pub(super) fn wait(&self, now: Instant) -> Duration {
        self.pause_ends_at.map_or(Duration::ZERO, |pause_ends_at| pause_ends_at.saturating_duration_since(now))
    }

    /// Begins the pause after a dump of `last`, whose trigger `has_waited` or not.
    pub(super) fn dumped(&mut self, now: Instant, last: Duration, has_waited: bool) {
        let first = last.clamp(SHORTEST_FIRST_PAUSE, LONGEST_FIRST_PAUSE);
        self.pause = if has_waited { (2 * self.pause).clamp(first, LONGEST_PAUSE) } else { first };
        self.pause_ends_at = Some(now + self.pause);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_of_errors_gives_fewer_dumps_than_are_kept_and_calm_ends_the_long_pauses() {
        let mut pace = Pace::default();
        let start = Instant::now();
        let last = Duration::from_secs(10);
        let mut dumps = 0;
        for now in (0..3600).map(|second| start + Duration::from_secs(second)) {
            if pace.wait(now).is_zero() {
                pace.dumped(now, last, dumps > 0);
                dumps += 1;
            }
        }
        assert_eq!(dumps, 16);
        let later = start + Duration::from_secs(4000);
        pace.dumped(later, last, false);
        assert_eq!(pace.wait(later), last);
    }
}
