//! Warnings whose cause may come again with every request.

use std::fmt;
use std::time::{Duration, Instant};

/// One is passed on in this time.
const WARN_EVERY: Duration = Duration::from_secs(60);

pub struct Warnings {
    /// The queue and the sink.
    subject: String,
    warned_at: Option<Instant>,
}

impl Warnings {
    pub fn new(subject: String) -> Self {
        Self { subject, warned_at: None }
    }

    pub fn warn(&mut self, warning: fmt::Arguments<'_>) {
        if self.warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            tracing::warn!("{}: {warning}", self.subject);
            self.warned_at = Some(Instant::now());
        }
    }
}
