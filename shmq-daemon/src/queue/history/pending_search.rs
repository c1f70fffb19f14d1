//! Finding triggers among the entries that a failing sink keeps from the history.

use std::path::Path;

use shmq_core::internal::{LogReader, fingerprint};
use shmq_core::{Entry, Error};

use crate::config::DumpConfig;
use crate::transform::{Sieve, time_of};

/// Each reader turns stamps into times of day for itself, and two may differ by this many nanoseconds.
const JITTER: u64 = 100_000;

/// A pending entry has no number yet, so it is known by its contents and its time.
#[derive(Clone, Copy)]
pub(super) struct PendingTrigger {
    fingerprint: u64,
    pub(super) time: u64,
    /// Whether it came in the pause after a dump, or took the place of another trigger.
    pub(super) has_waited: bool,
}

impl PendingTrigger {
    /// Whether `entry` is this one, to a reader that has begun later. In ticket order that dates it later too.
    pub(super) fn is(&self, entry: &Entry<'_>) -> bool {
        time_of(entry).saturating_add(JITTER) >= self.time && fingerprint(entry) == self.fingerprint
    }

    /// The latest time that another reader may give it in clock order.
    pub(super) fn latest_time(&self) -> u64 {
        self.time.saturating_add(JITTER)
    }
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

    /// Reads up to the present. Returns the latest trigger without a dump whose time is later than `after`.
    pub(super) fn read_on(
        &mut self,
        after: u64,
        config: &DumpConfig,
        must_wait: bool,
    ) -> Result<Option<PendingTrigger>, Error> {
        self.reader.end_at_present();
        while let Some(page) = self.reader.next_page()? {
            let sieve = Sieve::new(&config.filter);
            let records = page.entries().filter(|entry| matches!(entry, Entry::Record(_)));
            if let Some(entry) = records.filter(|entry| time_of(entry) > after && sieve.admits(entry)).last() {
                let has_waited = must_wait || self.trigger.is_some();
                self.trigger =
                    Some(PendingTrigger { fingerprint: fingerprint(&entry), time: time_of(&entry), has_waited });
            }
        }
        Ok(self.trigger)
    }

    pub(super) fn forget_trigger(&mut self) {
        self.trigger = None;
    }
}
