//! Finding triggers among the entries that a failing sink keeps from the history.

use std::path::Path;

use shmq_core::internal::{LogReader, fingerprint};
use shmq_core::{Entry, Error};

use super::excerpt::Excerpt;
use crate::config::DumpConfig;
use crate::transform::Sieve;

/// A pending entry has no number yet, so it is known by its contents.
pub(super) struct PendingTrigger {
    fingerprint: u64,
    /// Whether it came in the pause after a dump, or took the place of another trigger.
    pub(super) has_waited: bool,
}

pub(super) struct PendingSearch {
    reader: LogReader,
    /// The latest that has no dump yet.
    trigger: Option<PendingTrigger>,
}

impl PendingSearch {
    /// Begins at the last page of the history of the queue at `queue`.
    pub(super) fn new(queue: &Path) -> Result<Self, Error> {
        let mut reader = LogReader::open(queue)?;
        reader.rewind(|_| true)?;
        Ok(Self { reader, trigger: None })
    }

    /// Reads up to the present, and notes the latest trigger whose time is later than `after`.
    pub(super) fn read_on(&mut self, after: u64, config: &DumpConfig, must_wait: bool) -> Result<(), Error> {
        let sieve = Sieve::new(&config.filter);
        let is_trigger = |entry: &Entry<'_>| match entry {
            Entry::Record(record) => record.unix_nanos() > after && sieve.admits(entry),
            Entry::Loss(_) => false,
        };
        self.reader.end_at_present();
        while let Some(page) = self.reader.next_page()? {
            if let Some(entry) = page.entries().filter(is_trigger).last() {
                let has_waited = must_wait || self.trigger.is_some();
                self.trigger = Some(PendingTrigger { fingerprint: fingerprint(&entry), has_waited });
            }
        }
        Ok(())
    }

    /// The stretch that ends with the trigger, if one was found.
    pub(super) fn excerpt(&self, queue: &Path, config: &DumpConfig) -> Result<Option<Excerpt>, Error> {
        let Some(trigger) = &self.trigger else { return Ok(None) };
        Excerpt::of_queue(queue, config.settings.last, |entry| fingerprint(entry) == trigger.fingerprint)
    }

    /// For when the trigger's dump is written.
    pub(super) fn take_trigger(&mut self) -> Option<PendingTrigger> {
        self.trigger.take()
    }
}
