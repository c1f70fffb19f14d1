//! One sink of one queue or buffer, with its progress through the batch in hand.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use shmq_core::internal::Page;
use shmq_core::{Batch, Entries};

use super::checkpoint::{Progress, is_in_buffer};
use super::health::{Health, Leg};
use super::view::View;
use crate::config::SinkConfig;
use crate::sink::{Failure, Meter, Position, Receipt, Sink, subject};
use crate::transform::{Filter, Sieve, count_records};

/// How often an idle queue tries again to tell a sink of its gap.
const GAP_RETRY: Duration = Duration::from_secs(1);

pub struct Feed {
    pub(super) sink: Box<dyn Sink>,
    filter: Filter,
    pub(super) needs_ids: bool,
    pub(super) progress: Progress,
    pub(super) health: Health,
}

impl Feed {
    /// Feeds `sink`, which is the one that `config` describes or the way into its buffer.
    pub fn new(queue: &str, config: &SinkConfig, meter: &Arc<Meter>, leg: Leg, sink: Box<dyn Sink>) -> Self {
        // All that is in a buffer has passed the filter that was in force, and can wait there.
        let is_behind_buffer = leg == Leg::BufferToSink;
        let filter = if is_behind_buffer { Filter::EVERYTHING } else { config.filter.clone() };
        let is_lossy = config.is_best_effort && !is_behind_buffer;
        let health = Health::new(subject(queue, &config.settings.name()), Arc::clone(meter), leg, is_lossy);
        let needs_ids = config.settings.needs_ids();
        Self { sink, filter, needs_ids, progress: Progress { sink: meter.id, ..Progress::default() }, health }
    }

    /// Goes on from an earlier feed's progress.
    pub(super) fn resume(&mut self, progress: Progress) {
        let is_usable = |position: &Position| self.health.leg == Leg::QueueToBuffer || !is_in_buffer(*position);
        self.progress = Progress { position: progress.position.filter(is_usable), ..progress };
        if let (Some(position), Some(sink)) = (self.progress.position, self.sink.exactly_once()) {
            sink.resume(position);
        }
    }

    /// Passes over `sent` entries that are for this sink, and then over those that are not.
    fn advance(&mut self, batch: &Batch<'_>, sent: usize) {
        if self.filter.admits_everything() {
            self.progress.settled = self.progress.settled.saturating_add(sent).min(batch.len());
            return;
        }
        let sieve = Sieve::new(&self.filter);
        let mut ours = self.progress.unsettled(batch.iter()).enumerate().filter(|(_, entry)| sieve.admits(entry));
        self.progress.settled = ours.nth(sent).map_or(batch.len(), |(index, _)| self.progress.settled + index);
    }

    /// Whether some of the batch is still to be sent.
    pub(super) fn has_unsent(&mut self, batch: &Batch<'_>) -> bool {
        if self.progress.settled < batch.len() {
            self.advance(batch, 0);
        }
        self.progress.settled < batch.len()
    }

    pub(super) fn begin(&mut self) -> Result<Option<Position>, Failure> {
        self.sink.exactly_once().map_or(Ok(None), |sink| sink.begin())
    }

    pub(super) fn end(&mut self) {
        if let Some(sink) = self.sink.exactly_once() {
            sink.end();
        }
    }

    /// Whether a call that had a position and settled nothing was held up, and did not merely find its place.
    pub(super) fn is_busy(&mut self) -> bool {
        self.sink.exactly_once().is_some_and(|sink| sink.is_busy())
    }

    /// One call of the sink. Returns how many entries it settled.
    pub(super) fn send(&mut self, batch: &Batch<'_>, view: &mut View) -> (usize, Result<(), Failure>) {
        let mut receipt = Receipt::default();
        let sieve = Sieve::new(&self.filter);
        let identity = view.identity;
        let events = sieve.select(self.progress.unsettled(view.of(batch, self.progress.version)), identity);
        let outcome = self.sink.send(events.clone(), &mut receipt);
        if self.health.leg != Leg::QueueToBuffer {
            let records = if sieve.may_have_passed_loss() {
                count_records(events.take(receipt.settled))
            } else {
                receipt.settled
            };
            self.health.meter.count_delivered(records.saturating_sub(receipt.rejected) as u64);
        }
        self.advance(batch, receipt.settled);
        self.progress.position = receipt.unfinished;
        if receipt.rejected > 0 {
            self.health.reject(receipt.rejected, receipt.reason);
        }
        (receipt.settled, outcome)
    }

    fn gap(&self) -> Option<u64> {
        self.health.meter.gap().filter(|_| self.health.leg != Leg::BufferToSink)
    }

    /// Sends a report of the records that the sink has missed, unless it is in the middle of a write.
    pub(super) fn report_gap(&mut self) {
        let is_ready = self.progress.position.is_none() && !self.health.is_backing_off();
        let Some(records) = self.gap().filter(|_| is_ready) else { return };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        match Page::with_gap(records, now, |report| self.send_report(report)) {
            Ok(true) => {
                self.health.meter.close_gap(records);
                return self.health.works();
            }
            Ok(false) => {}
            // It is the records' turn to fail, unless they would wait behind a full buffer in any case.
            Err(_) if !self.health.is_lossy => {}
            Err(failure) => self.health.failed(&failure, false),
        }
        self.sink.give_up();
    }

    /// Tells whether the sink took it. No position is committed, so a crash may repeat it.
    fn send_report(&mut self, report: Entries<'_>) -> Result<bool, Failure> {
        let everything = Filter::EVERYTHING;
        let sieve = Sieve::new(&everything);
        loop {
            let has_position = self.begin()?.is_some();
            let mut receipt = Receipt::default();
            let outcome = self.sink.send(sieve.select(report.clone(), 0), &mut receipt);
            self.end();
            if receipt.settled > 0 || !has_position || outcome.is_err() || self.is_busy() {
                return if receipt.settled > 0 { Ok(true) } else { outcome.map(|()| false) };
            }
        }
    }

    /// Counts the rest of the batch as lost to this sink.
    pub(super) fn miss_rest(&mut self, batch: &Batch<'_>) {
        let sieve = Sieve::new(&self.filter);
        self.health.miss(count_records(sieve.select(self.progress.unsettled(batch.iter()), 0)));
        self.forget_position();
        self.progress.settled = batch.len();
    }

    pub(super) fn forget_position(&mut self) {
        self.progress.position = None;
        self.sink.give_up();
    }

    /// Does what is due with the passing of time, and tells when to call again.
    pub(super) fn tend(&mut self) -> Option<Duration> {
        [self.sink.tend(), self.health.report(), self.gap().map(|_| GAP_RETRY)].into_iter().flatten().min()
    }
}
