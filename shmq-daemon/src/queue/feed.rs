//! One sink of one queue, with its progress through the batch in hand.

use std::sync::Arc;

use shmq_core::{Batch, Consumer, Entries};

use super::checkpoint::{self, Progress};
use super::health::{Health, OnFailure};
use super::meter::{Meter, RelayFault, sink_id};
use crate::config::SinkConfig;
use crate::sink::{Failure, Position, Receipt, Sink};
use crate::transform::{Filter, Sieve, count_records};

pub struct SinkFeed {
    pub(super) sink: Box<dyn Sink>,
    filter: Filter,
    pub(super) progress: Progress,
    pub(super) health: Health,
}

impl SinkFeed {
    /// Opens a sink for the queue named `queue`. While the sink fails, the records wait in the queue.
    pub fn open(queue: &str, config: &SinkConfig) -> Result<Self, String> {
        let name = config.settings.name();
        let sink =
            config.settings.open(queue).map_err(|cause| format!("queue {queue:?}: cannot open {name}: {cause}"))?;
        Ok(Self::new(queue, config, sink))
    }

    /// Feeds `sink` in the place of the one that `config` describes.
    pub fn new(queue: &str, config: &SinkConfig, sink: Box<dyn Sink>) -> Self {
        let name = config.settings.name();
        let progress = Progress { sink: sink_id(&name), ..Progress::default() };
        Self { sink, filter: config.filter.clone(), progress, health: Health::new(queue, &name) }
    }

    /// The same sink, fed from a relay. All that is there has passed the filter that was in force.
    pub fn behind_relay(mut self, meter: &Arc<Meter>) -> Self {
        self.filter = Filter::EVERYTHING;
        self.health.on_failure = OnFailure::WaitInRelay;
        self.health.meter = Arc::clone(meter);
        self
    }

    /// The same sink, but the queue goes on without it while it fails.
    pub fn missing_on_failure(mut self) -> Self {
        self.health.on_failure = OnFailure::Miss;
        self
    }

    /// Goes on with the meter of the relay that the sink had.
    pub fn inherit_meter(&mut self, meter: Arc<Meter>) {
        meter.set_relay("".as_ref(), false);
        meter.set_relay_fault(RelayFault::Full, None);
        self.health.meter = meter;
    }

    /// Where `consumer`'s checkpoint says that this sink may have written part of the pinned batch.
    pub fn saved_position(&self, consumer: &Consumer) -> Option<Position> {
        let (_, saved) = checkpoint::decode(consumer.checkpoint())?;
        saved.iter().find(|saved| saved.sink == self.progress.sink)?.position
    }

    fn unsettled<'a>(&self, batch: &'a Batch<'_>) -> Entries<'a> {
        let mut entries = batch.iter();
        if let Some(last) = self.progress.settled.checked_sub(1) {
            entries.nth(last);
        }
        entries
    }

    /// Passes over `sent` entries that are for this sink, and then over those that are not.
    fn advance(&mut self, batch: &Batch<'_>, sent: usize) {
        if self.filter.admits_everything() {
            self.progress.settled = self.progress.settled.saturating_add(sent).min(batch.len());
            return;
        }
        let sieve = Sieve::new(&self.filter);
        let mut ours = self.unsettled(batch).enumerate().filter(|(_, entry)| sieve.admits(entry));
        self.progress.settled = ours.nth(sent).map_or(batch.len(), |(index, _)| self.progress.settled + index);
    }

    /// Whether some of the batch is still to be sent.
    pub(super) fn has_unsent(&mut self, batch: &Batch<'_>) -> bool {
        if self.progress.settled < batch.len() {
            self.advance(batch, 0);
        }
        self.progress.settled < batch.len()
    }

    /// One call of the sink. Returns how many entries it settled.
    pub(super) fn send(&mut self, batch: &Batch<'_>) -> (usize, Result<(), Failure>) {
        let mut receipt = Receipt::default();
        let sieve = Sieve::new(&self.filter);
        let selection = sieve.select(self.unsettled(batch));
        let outcome = self.sink.send(selection.clone(), &mut receipt);
        let records =
            if sieve.may_have_passed_loss() { count_records(selection.take(receipt.settled)) } else { receipt.settled };
        self.health.meter.count_delivered(records.saturating_sub(receipt.rejected) as u64);
        self.advance(batch, receipt.settled);
        self.progress.position = receipt.unfinished;
        if receipt.rejected > 0 {
            self.health.reject(receipt.rejected, receipt.reason);
        }
        (receipt.settled, outcome)
    }

    /// Counts the rest of the batch as lost to this sink.
    pub(super) fn miss_rest(&mut self, batch: &Batch<'_>) {
        let sieve = Sieve::new(&self.filter);
        self.health.miss(count_records(sieve.select(self.unsettled(batch))));
        self.forget_position();
        self.progress.settled = batch.len();
    }

    pub(super) fn forget_position(&mut self) {
        self.progress.position = None;
        self.sink.give_up();
    }
}
