//! Telling of lost records on stderr: at once, and then in sums.

use std::time::{Duration, Instant};

/// Losses of one kind are reported this often at most.
const REPORT_EVERY: Duration = Duration::from_secs(10);

/// Dropping it reports what is left.
pub struct LossLog {
    /// The words ahead of the count.
    prefix: String,
    last_reason: Option<String>,
    total: u64,
    reported: u64,
    reported_at: Option<Instant>,
}

impl LossLog {
    pub fn new(prefix: String) -> Self {
        Self { prefix, last_reason: None, total: 0, reported: 0, reported_at: None }
    }

    pub fn add(&mut self, records: usize, reason: Option<String>) {
        self.total += records as u64;
        self.last_reason = reason;
    }

    pub fn report(&mut self) {
        let unreported = self.total - self.reported;
        if unreported > 0 {
            self.reported = self.total;
            self.reported_at = Some(Instant::now());
            let records = if unreported == 1 { "record" } else { "records" };
            let reason = self.last_reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
            tracing::error!("{} {unreported} {records} ({} in all){reason}", self.prefix, self.total);
        }
    }

    /// Tells when to call again, if a report has to wait.
    pub fn report_if_due(&mut self) -> Option<Duration> {
        if self.total == self.reported {
            return None;
        }
        let wait = self.reported_at.map_or(Duration::ZERO, |at| REPORT_EVERY.saturating_sub(at.elapsed()));
        if !wait.is_zero() {
            return Some(wait);
        }
        self.report();
        None
    }
}

impl Drop for LossLog {
    fn drop(&mut self) {
        self.report();
    }
}
