//! The pending entries that a reader has given, so that it can leave them out once the history has them.
//!
//! They are known by their contents and not by their number or time: an append that was in flight may
//! come between them in the history, and in ticket order each reader dates a record for itself. That
//! holds for the latest, among which such an append comes. The `Tally` knows less of those long before.
//!
//! They are the next that the history takes. So when it reports records as missed, those that have been
//! given are the first among them, and only the others are reported.

use super::cut::cut_message;
use super::page::Page;
use super::tally::{Key, Tally};
use crate::inspect::Skipped;
use crate::reader::entry::{Cause, Entry, Record};

/// The same for an entry in a queue and in its history, and for entries that differ in time or count alone.
pub fn fingerprint(entry: &Entry<'_>) -> u64 {
    Key::of(entry).contents
}

/// The key that `record` will have in a history that cuts those of over `max_record` bytes.
fn key_in_history(record: Record<'_>, max_record: usize) -> Key {
    if record.payload.len() <= max_record {
        return Key::of(&Entry::Record(record));
    }
    let message = cut_message(&record, max_record);
    Key::of(&Entry::Record(record.with_plain_message(&message)))
}

#[derive(Default)]
pub(super) struct Shown {
    records: Tally,
    /// The records that reports of drops and damage stood for. One that does not know counts for one.
    losses: Tally,
    /// How many records have been given or reported as missed, and may still come in the history.
    awaited: u64,
    /// How many more went to another consumer. The history will report those as missed.
    bypassed: u64,
    /// A history counts the reports of loss that it discards as missed too, which leaves `awaited` too low.
    may_await_more: bool,
    /// The latest time of a record that was given. It tells which records those further ones can be.
    given_until: u64,
}

impl Shown {
    /// Whether the history may still come to repeat an entry.
    pub(super) fn is_waiting(&self) -> bool {
        self.awaited > 0 || !self.losses.is_empty()
    }

    /// Remembers a page of pending entries. The history cuts records of over `max_record` bytes.
    pub(super) fn add(&mut self, page: &Page, max_record: usize) {
        for entry in page.entries() {
            match entry {
                Entry::Record(record) => {
                    self.records.add(key_in_history(record, max_record), 1);
                    self.awaited = self.awaited.saturating_add(1);
                    self.given_until = self.given_until.max(record.unix_nanos());
                }
                Entry::Loss(loss) if loss.cause() == Cause::Missed => {
                    self.awaited = self.awaited.saturating_add(loss.count());
                }
                Entry::Loss(loss) => self.losses.add(Key::of(&entry), loss.count().max(1)),
            }
        }
    }

    /// Counts pending entries that were passed over as given.
    pub(super) fn add_unread(&mut self, skipped: &Skipped) {
        self.records.add_unnamed(skipped.records);
        self.losses.add_unnamed(skipped.drops);
        self.awaited = self.awaited.saturating_add(skipped.records);
    }

    /// Has the next report of missed records leave out `count` of them, which are still pending.
    pub(super) fn discount(&mut self, count: u64) {
        self.awaited = self.awaited.saturating_add(count);
    }

    /// Leaves what has been given out of a page of the history.
    pub(super) fn leave_out_of(&mut self, page: &mut Page) {
        if self.is_waiting() || self.may_await_more || self.bypassed > 0 {
            page.reduce(|entry| self.still_to_give(&entry));
        }
        if self.awaited == 0 && !self.may_await_more {
            self.records = Tally::default();
        }
    }

    /// How many of the records that an entry of the history stands for have not been given.
    fn still_to_give(&mut self, entry: &Entry<'_>) -> u64 {
        if self.awaited == 0 {
            // Reports that were passed over came ahead of records. What is left of them the history has discarded.
            self.losses.forget_unnamed();
        }
        match entry {
            Entry::Record(record) => {
                self.may_await_more &= self.awaited > 0 || record.unix_nanos() <= self.given_until;
                let given = self.records.take(Key::of(entry), u64::from(self.awaited > 0 || self.may_await_more));
                self.awaited = self.awaited.saturating_sub(given);
                1 - given
            }
            Entry::Loss(loss) if loss.cause() == Cause::Missed => self.still_missed(loss.count()),
            Entry::Loss(loss) => {
                let count = loss.count().max(1);
                count - self.losses.take(Key::of(entry), count)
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
            self.losses = Tally::default();
        }
        self.may_await_more = !self.losses.is_empty();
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
