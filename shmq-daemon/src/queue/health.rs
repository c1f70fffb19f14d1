//! Whether a sink works: backing off while it fails, and logging each failure once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use shmq_figures::sink_table::{Figure, State};
use tracing::{error, info};

use crate::back_off::BackOff;
use crate::sink::{Failure, LossLog, Meter, Trouble};

/// A wrong Retry-After must not stop a sink for days.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// Which stretch of the way to a destination a feed is.
#[derive(Clone, Copy, PartialEq)]
pub enum Leg {
    QueueToSink,
    QueueToBuffer,
    BufferToSink,
}

struct Retry {
    at: Instant,
    /// Whether the destination itself asked for the pause.
    is_asked_for: bool,
}

pub(super) struct Health {
    /// The queue and the sink, for messages.
    subject: String,
    pub(super) leg: Leg,
    /// Whether the queue goes on without the sink while that is held up.
    pub(super) is_lossy: bool,
    /// Its state is that of the destination, so a feed into a buffer leaves it alone.
    pub(super) meter: Arc<Meter>,
    back_off: BackOff,
    /// `None` while the sink works.
    retry: Option<Retry>,
    trouble: Option<Trouble>,
    is_hurried: bool,
    missed: LossLog,
    rejected: LossLog,
}

impl Health {
    pub(super) fn new(subject: String, meter: Arc<Meter>, leg: Leg, is_lossy: bool) -> Self {
        Self {
            leg,
            is_lossy,
            meter,
            back_off: BackOff::default(),
            retry: None,
            trouble: None,
            is_hurried: false,
            missed: LossLog::new(format!("{subject} is best-effort and has lost")),
            rejected: LossLog::new(format!("{subject} has rejected")),
            subject,
        }
    }

    /// How long the sink is still to be left alone, if it is failing.
    pub(super) fn time_to_retry(&self) -> Option<Duration> {
        self.retry.as_ref().map(|retry| retry.at.saturating_duration_since(Instant::now()))
    }

    pub(super) fn is_backing_off(&self) -> bool {
        self.time_to_retry().is_some_and(|time| !time.is_zero())
    }

    /// Allows a retry now and often from now on, unless the destination asks for time.
    pub(super) fn hurry(&mut self) {
        self.is_hurried = true;
        if let Some(retry) = self.retry.as_mut().filter(|retry| !retry.is_asked_for) {
            retry.at = Instant::now();
        }
    }

    /// A final failure ends the daemon, unless the sink has a buffer in which its records can wait.
    pub(super) fn ends_daemon(&self, failure: &Failure) -> bool {
        failure.is_final && self.leg == Leg::QueueToSink && !self.is_lossy
    }

    /// `has_progressed` tells whether the attempt got anything through, which starts the back-off anew.
    pub(super) fn failed(&mut self, failure: &Failure, has_progressed: bool) {
        if self.retry.is_none() && !self.ends_daemon(failure) {
            let fate = match self.leg {
                _ if self.is_lossy => "are lost to it",
                Leg::QueueToSink | Leg::QueueToBuffer => "wait in the queue",
                Leg::BufferToSink => "wait in its relay",
            };
            error!("{} is failing, and records {fate}: {}", self.subject, failure.cause);
        }
        if has_progressed {
            self.back_off = BackOff::default();
        }
        let asked = failure.retry_after.map(|asked| asked.min(LONGEST_RETRY_AFTER));
        // With jitter, so that the hosts that a collector turned away together do not come back together.
        let own_wait = self.back_off.next_pause(self.is_hurried).mul_f64(1.0 - fastrand::f64() / 2.0);
        let asked_wait = asked.unwrap_or_default().mul_f64(1.0 + fastrand::f64() / 4.0);
        self.retry = Some(Retry { at: Instant::now() + own_wait.max(asked_wait), is_asked_for: asked.is_some() });
        self.show(State::Failing, &failure.cause);
    }

    pub(super) fn blocked(&mut self) {
        if self.retry.is_none() {
            self.show(State::Blocked, "it is blocked");
        }
    }

    pub(super) fn works(&mut self) {
        self.show(State::Ok, "");
        self.back_off = BackOff::default();
        if self.retry.take().is_some() {
            self.missed.report();
            info!("{} works again", self.subject);
        }
    }

    /// It has nothing to send, so what the meter says of an earlier feed no longer holds.
    pub(super) fn rests(&mut self) {
        if self.retry.is_none() {
            self.show(State::Ok, "");
        }
    }

    fn show(&mut self, state: State, cause: &str) {
        if self.leg == Leg::QueueToBuffer {
            return;
        }
        self.trouble = (state != State::Ok).then(|| self.meter.report_trouble(state, cause));
        if self.trouble.is_none() {
            self.meter.report_no_trouble();
        }
    }

    pub(super) fn miss(&mut self, records: usize) {
        if records > 0 {
            self.meter.open_gap(records as u64);
            self.missed.add(records, None);
        }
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
