//! A sink's troubles: backing off from them, and telling of each once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use shmq_program::sink_table::{Figure, State};
use tracing::{error, info};

use super::loss_log::LossLog;
use super::meter::Meter;
use crate::sink::Failure;

/// The first and the longest pause before a retry.
const BACK_OFF: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(5)];
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// What becomes of the records of a sink that is failing.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    WaitInQueue,
    WaitInRelay,
    /// For a best-effort sink that could not be given a relay.
    Lost,
}

struct Trouble {
    pause: Duration,
    retry_at: Instant,
    /// Whether the destination itself asked for the pause.
    is_asked_for: bool,
}

pub(super) struct Health {
    /// The queue and the sink, for messages.
    subject: String,
    pub(super) fate: Fate,
    pub(super) meter: Arc<Meter>,
    trouble: Option<Trouble>,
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
            fate: Fate::WaitInQueue,
            meter: Meter::new(sink),
            trouble: None,
            missed: LossLog::of_missed(&subject),
            rejected: LossLog::new(format!("{subject} has rejected")),
            subject,
        }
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
    pub(super) fn failed(&mut self, failure: &Failure, has_moved: bool) {
        if self.trouble.is_none() && (self.fate != Fate::WaitInQueue || !failure.is_final) {
            let fate = match self.fate {
                Fate::WaitInQueue => "wait in the queue",
                Fate::WaitInRelay => "wait in its relay",
                Fate::Lost => "are lost to it",
            };
            error!("{} is failing, and records {fate}: {}", self.subject, failure.cause);
        }
        let last = self.trouble.as_ref().filter(|_| !has_moved);
        let pause = last.map_or(BACK_OFF[0], |trouble| (trouble.pause * 2).min(BACK_OFF[1]));
        let asked = failure.retry_after.map(|asked| asked.min(LONGEST_RETRY_AFTER));
        // With jitter, so that the hosts that a collector turned away together do not come back together.
        let own_wait = pause.mul_f64(1.0 - fastrand::f64() / 2.0);
        let asked_wait = asked.unwrap_or_default().mul_f64(1.0 + fastrand::f64() / 4.0);
        let retry_at = Instant::now() + own_wait.max(asked_wait);
        self.trouble = Some(Trouble { pause, retry_at, is_asked_for: asked.is_some() });
        self.meter.set_state(State::Failing, &failure.cause);
    }

    pub(super) fn blocked(&mut self) {
        if self.trouble.is_none() {
            self.meter.set_state(State::Blocked, "it is blocked");
        }
    }

    pub(super) fn works(&mut self) {
        self.meter.set_state(State::Ok, "");
        if self.trouble.take().is_some() {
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
