//! Whether a sink works: backing off while it fails, and logging each failure once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use shmq_figures::sink_table::{Figure, State};
use tracing::{error, info};

use super::loss_log::LossLog;
use super::meter::Meter;
use crate::sink::Failure;

/// The pause before a retry doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A wrong Retry-After must not stop a sink for days.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// What becomes of the records of a sink that is failing.
#[derive(Clone, Copy, PartialEq)]
pub enum OnFailure {
    WaitInQueue,
    WaitInRelay,
    /// For a best-effort sink that could not be given a relay.
    Miss,
}

struct BackOff {
    pause: Duration,
    retry_at: Instant,
    /// Whether the destination itself asked for the pause.
    is_asked_for: bool,
}

pub(super) struct Health {
    /// The queue and the sink, for messages.
    subject: String,
    pub(super) on_failure: OnFailure,
    pub(super) meter: Arc<Meter>,
    /// `None` while the sink works.
    back_off: Option<BackOff>,
    missed: LossLog,
    rejected: LossLog,
}

/// `queue "app": file /var/log/app.log`
pub fn subject(queue: &str, sink: &str) -> String {
    format!("queue {queue:?}: {sink}")
}

impl Health {
    pub(super) fn new(queue: &str, sink: &str) -> Self {
        let subject = subject(queue, sink);
        Self {
            on_failure: OnFailure::WaitInQueue,
            meter: Meter::new(sink),
            back_off: None,
            missed: LossLog::of_missed(&subject),
            rejected: LossLog::new(format!("{subject} has rejected")),
            subject,
        }
    }

    /// How long the sink is still to be left alone, if it is failing.
    pub(super) fn time_to_retry(&self) -> Option<Duration> {
        self.back_off.as_ref().map(|back_off| back_off.retry_at.saturating_duration_since(Instant::now()))
    }

    /// Allows a retry now, unless the destination has asked for time.
    pub(super) fn skip_back_off(&mut self) {
        if let Some(back_off) = self.back_off.as_mut().filter(|back_off| !back_off.is_asked_for) {
            back_off.retry_at = Instant::now();
        }
    }

    /// `has_progressed` tells whether the attempt got anything through, which starts the back-off anew.
    pub(super) fn failed(&mut self, failure: &Failure, has_progressed: bool) {
        // A final failure of a sink that the queue waits for ends the daemon, which then gives the reason.
        let ends_daemon = failure.is_final && self.on_failure == OnFailure::WaitInQueue;
        if self.back_off.is_none() && !ends_daemon {
            let fate = match self.on_failure {
                OnFailure::WaitInQueue => "wait in the queue",
                OnFailure::WaitInRelay => "wait in its relay",
                OnFailure::Miss => "are lost to it",
            };
            error!("{} is failing, and records {fate}: {}", self.subject, failure.cause);
        }
        let last = self.back_off.as_ref().filter(|_| !has_progressed);
        let pause = last.map_or(FIRST_PAUSE, |back_off| (back_off.pause * 2).min(LONGEST_PAUSE));
        let asked = failure.retry_after.map(|asked| asked.min(LONGEST_RETRY_AFTER));
        // With jitter, so that the hosts that a collector turned away together do not come back together.
        let own_wait = pause.mul_f64(1.0 - fastrand::f64() / 2.0);
        let asked_wait = asked.unwrap_or_default().mul_f64(1.0 + fastrand::f64() / 4.0);
        let retry_at = Instant::now() + own_wait.max(asked_wait);
        self.back_off = Some(BackOff { pause, retry_at, is_asked_for: asked.is_some() });
        self.meter.set_state(State::Failing, &failure.cause);
    }

    pub(super) fn blocked(&mut self) {
        if self.back_off.is_none() {
            self.meter.set_state(State::Blocked, "it is blocked");
        }
    }

    pub(super) fn works(&mut self) {
        self.meter.set_state(State::Ok, "");
        if self.back_off.take().is_some() {
            self.missed.report();
            info!("{} works again", self.subject);
        }
    }

    pub(super) fn miss(&mut self, records: usize) {
        self.meter.count_lost(Figure::Missed, records as u64);
        self.missed.add(records, None);
    }

    pub(super) fn reject(&mut self, entries: usize, reason: String) {
        self.meter.count_lost(Figure::Rejected, entries as u64);
        self.rejected.add(entries, Some(reason));
    }

    /// Makes the reports that are due, and tells when the next is.
    pub(super) fn report(&mut self) -> Option<Duration> {
        self.missed.report_if_due().into_iter().chain(self.rejected.report_if_due()).min()
    }
}
