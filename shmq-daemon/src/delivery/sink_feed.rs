//! One sink of one queue, with its progress through the batch in hand.

use shmq_core::{Batch, Entries, Level};

use super::checkpoint::Progress;
use super::health::Health;
use crate::config::SinkConfig;
use crate::digest::digest;
use crate::sink::{Failure, Receipt, Selection, Sink};

pub struct SinkFeed {
    pub(super) sink: Box<dyn Sink>,
    level: Level,
    pub(super) progress: Progress,
    pub(super) health: Health,
}

impl SinkFeed {
    /// Opens a sink for the queue named `queue`.
    pub fn open(queue: &str, config: &SinkConfig) -> Result<Self, String> {
        let name = config.settings.name();
        let sink =
            config.settings.open(queue).map_err(|cause| format!("queue {queue:?}: cannot open {name}: {cause}"))?;
        let progress = Progress { sink: digest(name.as_bytes()), ..Progress::default() };
        Ok(Self { sink, level: config.level, progress, health: Health::new(queue, name, config.is_best_effort) })
    }

    fn unsettled<'a>(&self, batch: &'a Batch<'_>) -> Entries<'a> {
        let mut entries = batch.iter();
        self.progress.settled.checked_sub(1).map(|last| entries.nth(last));
        entries
    }

    /// Passes over `sent` entries that are for this sink, and then over those that are not.
    fn advance(&mut self, batch: &Batch<'_>, sent: usize) {
        if self.level == Level::Debug {
            self.progress.settled = self.progress.settled.saturating_add(sent).min(batch.len());
            return;
        }
        let mut ours = self.unsettled(batch).enumerate().filter(|(_, entry)| Selection::admits(self.level, entry));
        self.progress.settled = ours.nth(sent).map_or(batch.len(), |(index, _)| self.progress.settled + index);
    }

    /// Whether some of the batch is still to be sent.
    pub(super) fn wants(&mut self, batch: &Batch<'_>) -> bool {
        if self.progress.settled < batch.len() {
            self.advance(batch, 0);
        }
        self.progress.settled < batch.len()
    }

    /// One call of the sink. Returns how many entries it settled.
    pub(super) fn send(&mut self, batch: &Batch<'_>) -> (usize, Result<(), Failure>) {
        let mut receipt = Receipt::default();
        let outcome = self.sink.send(Selection::new(self.unsettled(batch), self.level), &mut receipt);
        self.advance(batch, receipt.settled);
        self.progress.position = receipt.unfinished;
        if receipt.rejected > 0 {
            self.health.reject(receipt.rejected, receipt.reason);
        }
        (receipt.settled, outcome)
    }

    /// Counts the rest of the batch as lost to this sink.
    pub(super) fn lose_rest(&mut self, batch: &Batch<'_>) {
        self.health.lose(self.unsettled(batch).records().filter(|record| record.level() <= self.level).count());
        self.forget_position();
        self.progress.settled = batch.len();
    }

    pub(super) fn forget_position(&mut self) {
        self.progress.position = None;
        self.sink.give_up();
    }
}
