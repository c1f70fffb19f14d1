//! A sink's troubles: backing off from them, and telling of each once.

use std::time::{Duration, Instant};

use shmq_program::escape::Escaped;
use tracing::{error, info};

use crate::sink::Failure;

/// The first and the longest pause before a retry.
const BACK_OFF: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(5)];
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// Rejections and a best-effort sink's losses are reported this often at most.
const REPORT_EVERY: Duration = Duration::from_secs(10);

struct Trouble {
    cause: String,
    pause: Duration,
    retry_at: Instant,
    /// Whether the destination itself asked for the pause.
    is_asked_for: bool,
}

/// A count that is reported at once, and then in sums.
#[derive(Default)]
struct Tally {
    total: u64,
    reported: u64,
    reported_at: Option<Instant>,
}

impl Tally {
    fn due_in(&self) -> Option<Duration> {
        let wait = || self.reported_at.map_or(Duration::ZERO, |at| REPORT_EVERY.saturating_sub(at.elapsed()));
        (self.total > self.reported).then(wait)
    }

    /// The news in words, if there is any.
    fn take(&mut self) -> Option<String> {
        let news = self.total - std::mem::replace(&mut self.reported, self.total);
        (news > 0).then(|| {
            self.reported_at = Some(Instant::now());
            format!("{news} {} ({} in all)", if news == 1 { "record" } else { "records" }, self.total)
        })
    }
}

pub(super) struct Health {
    name: String,
    /// The queue and the sink, for messages.
    subject: String,
    is_best_effort: bool,
    trouble: Option<Trouble>,
    is_busy: bool,
    lost: Tally,
    rejected: Tally,
    last_reason: String,
}

impl Health {
    pub(super) fn new(queue: &str, name: String, is_best_effort: bool) -> Self {
        let (subject, (lost, rejected, last_reason)) = (format!("queue {queue:?}: {name}"), Default::default());
        Self { name, subject, is_best_effort, trouble: None, is_busy: false, lost, rejected, last_reason }
    }

    pub(super) fn is_best_effort(&self) -> bool {
        self.is_best_effort
    }

    /// How long the sink is still to be left alone, if it is failing.
    pub(super) fn pause(&self) -> Option<Duration> {
        self.trouble.as_ref().map(|trouble| trouble.retry_at.saturating_duration_since(Instant::now()))
    }

    /// Allows a retry now, unless the destination has asked for time.
    pub(super) fn hurry(&mut self) {
        if let Some(trouble) = self.trouble.as_mut().filter(|trouble| !trouble.is_asked_for) {
            trouble.retry_at = Instant::now();
        }
    }

    /// `has_moved` tells whether the attempt got anything through, which starts the back-off anew.
    pub(super) fn failed(&mut self, failure: Failure, has_moved: bool) {
        if self.trouble.is_none() && (self.is_best_effort || !failure.is_final) {
            let fate = if self.is_best_effort { "are lost to it" } else { "wait in the queue" };
            error!("{} is failing, and records {fate}: {}", self.subject, failure.cause);
        }
        let last = self.trouble.as_ref().filter(|_| !has_moved);
        let pause = last.map_or(BACK_OFF[0], |trouble| (trouble.pause * 2).min(BACK_OFF[1]));
        let asked = failure.retry_after.map(|asked| asked.min(LONGEST_RETRY_AFTER));
        let retry_at = Instant::now() + pause.max(asked.unwrap_or_default());
        self.trouble = Some(Trouble { cause: failure.cause, pause, retry_at, is_asked_for: asked.is_some() });
        self.is_busy = false;
    }

    pub(super) fn blocked(&mut self) {
        self.is_busy = true;
    }

    pub(super) fn works(&mut self) {
        self.is_busy = false;
        if self.trouble.take().is_some() {
            self.report_losses();
            info!("{} works again", self.subject);
        }
    }

    pub(super) fn lose(&mut self, records: usize) {
        self.lost.total += records as u64;
    }

    pub(super) fn reject(&mut self, entries: usize, reason: String) {
        self.rejected.total += entries as u64;
        self.last_reason = reason;
    }

    /// A line for `shmq stat`, unless all is well.
    pub(super) fn status(&self) -> Option<String> {
        let cause = self.trouble.as_ref().map(|trouble| &*trouble.cause).or(self.is_busy.then_some("it is blocked"))?;
        let lost = if self.lost.total > 0 { format!(" ({} lost)", self.lost.total) } else { String::new() };
        Some(Escaped(format!("{}: {cause}{lost}", self.name).as_bytes()).to_string())
    }

    fn report_losses(&mut self) {
        if let Some(news) = self.lost.take() {
            error!("{} is best-effort and has lost {news}", self.subject);
        }
    }

    fn report_rejections(&mut self) {
        if let Some(news) = self.rejected.take() {
            error!("{} has rejected {news}: {}", self.subject, self.last_reason);
        }
    }

    /// Makes the reports that are due, and tells when the next is.
    pub(super) fn report(&mut self) -> Option<Duration> {
        if self.lost.due_in() == Some(Duration::ZERO) {
            self.report_losses();
        }
        if self.rejected.due_in() == Some(Duration::ZERO) {
            self.report_rejections();
        }
        self.lost.due_in().into_iter().chain(self.rejected.due_in()).min()
    }
}

impl Drop for Health {
    fn drop(&mut self) {
        self.report_losses();
        self.report_rejections();
    }
}
