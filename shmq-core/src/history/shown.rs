//! The pending entries that a reader has given, so that it can leave them out once the history has them.
//!
//! They are known by their contents and not by their number or time: an append that was in flight may
//! come between them in the history, and in ticket order each reader dates a record for itself.
//!
//! They are the next that the history takes. So when it reports records as missed, those that have been
//! given are the first among them, and only the others are reported.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::cut::cut_message;
use super::page::Page;
use crate::reader::entry::{Cause, Entry, Record};

/// The same for an entry in a queue and in its history, and for entries that differ in time or count alone.
pub fn fingerprint(entry: &Entry<'_>) -> u64 {
    let mut hasher = DefaultHasher::new();
    let origin = entry.origin();
    (origin.pid(), origin.tid(), origin.tag()).hash(&mut hasher);
    match entry {
        Entry::Record(record) => (record.level(), record.payload).hash(&mut hasher),
        Entry::Loss(loss) => loss.cause().name().hash(&mut hasher),
    }
    hasher.finish()
}

/// The fingerprint that `record` will have in a history that cuts those of over `max_record` bytes.
fn fingerprint_in_history(record: Record<'_>, max_record: usize) -> u64 {
    if record.payload.len() <= max_record {
        return fingerprint(&Entry::Record(record));
    }
    let message = cut_message(&record, max_record);
    fingerprint(&Entry::Record(record.with_plain_message(&message)))
}

/// A count for each fingerprint.
#[derive(Default)]
struct Counts(HashMap<u64, u64>);

impl Counts {
    fn add(&mut self, fingerprint: u64, count: u64) {
        let total = self.0.entry(fingerprint).or_default();
        *total = total.saturating_add(count);
    }

    /// Takes up to `most` from the count of `fingerprint`, and tells how much that was.
    fn take(&mut self, fingerprint: u64, most: u64) -> u64 {
        let total = self.0.remove(&fingerprint).unwrap_or(0);
        if total > most {
            self.0.insert(fingerprint, total - most);
        }
        total.min(most)
    }
}

#[derive(Default)]
pub(super) struct Shown {
    records: Counts,
    /// The records that reports of drops and damage stood for. One that does not know counts for one.
    losses: Counts,
    /// How many records have been given or reported as missed, and may still come in the history.
    awaited: u64,
    /// How many more went to another consumer. The history will report those as missed.
    bypassed: u64,
}

impl Shown {
    /// Whether the history may still come to repeat an entry.
    pub(super) fn is_waiting(&self) -> bool {
        self.awaited > 0 || !self.losses.0.is_empty()
    }

    /// Remembers a page of pending entries. The history cuts records of over `max_record` bytes.
    pub(super) fn add(&mut self, page: &Page, max_record: usize) {
        for entry in page.entries() {
            match entry {
                Entry::Record(record) => {
                    self.records.add(fingerprint_in_history(record, max_record), 1);
                    self.awaited = self.awaited.saturating_add(1);
                }
                Entry::Loss(loss) if loss.cause() == Cause::Missed => {
                    self.awaited = self.awaited.saturating_add(loss.count());
                }
                Entry::Loss(loss) => self.losses.add(fingerprint(&entry), loss.count().max(1)),
            }
        }
    }

    /// Has the next report of missed records leave out `count` of them, which are still pending.
    pub(super) fn discount(&mut self, count: u64) {
        self.awaited = self.awaited.saturating_add(count);
    }

    /// Leaves what has been given out of a page of the history.
    pub(super) fn leave_out_of(&mut self, page: &mut Page) {
        if self.is_waiting() || self.bypassed > 0 {
            page.reduce(|entry| self.still_to_give(&entry));
        }
        if self.awaited == 0 {
            self.records = Counts::default();
        }
    }

    /// How many of the records that an entry of the history stands for have not been given.
    fn still_to_give(&mut self, entry: &Entry<'_>) -> u64 {
        match entry {
            Entry::Record(_) => {
                let given = self.records.take(fingerprint(entry), self.awaited.min(1));
                self.awaited -= given;
                1 - given
            }
            Entry::Loss(loss) if loss.cause() == Cause::Missed => self.still_missed(loss.count()),
            Entry::Loss(loss) => {
                let count = loss.count().max(1);
                count - self.losses.take(fingerprint(entry), count)
            }
        }
    }

    fn still_missed(&mut self, mut count: u64) -> u64 {
        for given in [&mut self.bypassed, &mut self.awaited] {
            let accounted = count.min(*given);
            *given -= accounted;
            count -= accounted;
        }
        if count > 0 {
            // The gap reaches beyond all that was given, so a later report of drops is a new one.
            self.losses = Counts::default();
        }
        count
    }

    /// For when another consumer has taken all that was given. The history is going to report
    /// `bypassed` records as missed, of which the reader may not have got to the latest yet.
    pub(super) fn forget_entries(&mut self, bypassed: u64) {
        let accounted = self.bypassed.saturating_add(self.awaited);
        *self = Self { bypassed: accounted.min(bypassed), ..Self::default() };
    }

    /// For when the history's report of the records that another consumer took may be gone.
    pub(super) fn forget_bypassed(&mut self) {
        self.bypassed = 0;
    }
}
