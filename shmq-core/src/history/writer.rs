//! Adding a queue's batches to its history, each entry once.

use std::iter::Take;
use std::path::Path;

use super::access::Access;
use super::checkpoint::Checkpoint;
use super::page::Page;
use super::stored::Stored;
use crate::consumer::{Batch, Consumer};
use crate::error::Error;
use crate::layout::region::Region;
use crate::producer::RelayWriter;
use crate::queue::Queue;
use crate::reader::contents::Entries;
use crate::reader::entry::Entry;
use crate::sys::fault;

/// The one process that fills a history and discards from it.
pub struct HistoryWriter {
    pub(super) relay: RelayWriter,
    pub(super) consumer: Consumer,
    pub(super) file: Queue,
    pub(super) checkpoint: Checkpoint,
    /// The queue's access when it was last given to the history, and what the history got of it.
    pub(super) given_access: Option<(Access, Access)>,
}

impl HistoryWriter {
    pub(super) fn of(file: Queue) -> Result<Self, Error> {
        let checkpoint = Stored::open(file.path())?.snapshot()?.checkpoint;
        let consumer = file.consumer()?;
        Ok(Self { relay: RelayWriter::new(&consumer)?, consumer, file, checkpoint, given_access: None })
    }

    pub(super) fn region(&self) -> &Region {
        self.file.attachment().region()
    }

    /// The path of its file.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// The size of its file in bytes.
    pub fn size(&self) -> u64 {
        self.file.size()
    }

    /// The entries that it has ever taken, which is the number that the next one gets.
    pub fn appended(&self) -> u64 {
        self.relay.appended()
    }

    /// The bytes that it has ever taken.
    pub fn position(&self) -> u64 {
        self.relay.position()
    }

    pub(super) fn commit(&mut self) {
        self.consumer.commit_checkpoint(&self.checkpoint.encode());
    }

    /// For the consumer of `queue`, before its first batch. Reports in the history what others have consumed.
    pub fn attach(&mut self, queue: &Queue) -> Result<(), Error> {
        let region = queue.attachment().region();
        let delivered = region.delivered();
        let is_pinned = self.checkpoint.pin[0] != 0 && self.checkpoint.is_pinned_in(region);
        if is_pinned && delivered <= self.checkpoint.delivered {
            return Ok(());
        }
        // Of a batch that a killed daemon left in part, the history has these.
        let partial =
            if self.checkpoint.is_adding { self.appended().wrapping_sub(self.checkpoint.batch_number) } else { 0 };
        let missed = delivered.saturating_sub(self.checkpoint.delivered.wrapping_add(partial));
        if self.checkpoint.is_attached && missed > 0 {
            let report = Page::of_missed(missed, unix_nanos(queue));
            self.append_all(report.entries(), |_, _, _| {})?;
        }
        self.checkpoint = Checkpoint { pin: [0; 2], is_adding: false, delivered, is_attached: true, ..self.checkpoint };
        self.commit();
        Ok(())
    }

    /// Adds what it lacks of `batch`, which is pinned. After each step, and before it discards any of them,
    /// `added` gets the entries of that step with the number of the first. Returns how many records were new.
    pub fn add(
        &mut self,
        batch: &Batch<'_>,
        added: impl FnMut(&mut Self, u64, Take<Entries<'_>>),
    ) -> Result<u64, Error> {
        let pin = batch.pin_identity().unwrap_or_default();
        let records = batch.record_count() as u64;
        let delivered = if batch.is_replay() { batch.region().delivered() } else { self.checkpoint.delivered };
        let new_records = delivered.wrapping_add(records).saturating_sub(self.checkpoint.delivered).min(records);
        // How many of the batch's first entries the history has already.
        let present = if pin != self.checkpoint.pin {
            0
        } else if self.checkpoint.is_adding {
            self.appended().wrapping_sub(self.checkpoint.batch_number) as usize
        } else if new_records == 0 {
            return Ok(0);
        } else {
            // Another consumer pinned more than one batch of ours holds, and the replay has moved on.
            entries_before_record(batch, (records - new_records) as usize)
        };
        let mut entries = batch.iter();
        if let Some(last) = present.checked_sub(1).filter(|&last| last < batch.len()) {
            entries.nth(last);
        }
        if pin != self.checkpoint.pin || !self.checkpoint.is_adding {
            let batch_position = self.position();
            let batch_number = self.appended().wrapping_sub(present as u64);
            self.checkpoint =
                Checkpoint { pin, is_adding: true, batch_position, batch_number, delivered, ..self.checkpoint };
            self.commit();
        }
        fault::point("history-begun");
        self.append_all(entries, added)?;
        self.checkpoint.is_adding = false;
        self.checkpoint.delivered = delivered.wrapping_add(records);
        self.commit();
        fault::point("history-added");
        Ok(if present == 0 { records } else { new_records })
    }

    /// The same for a batch of a removed file of the queue. No reader can find that pending, and no later daemon either.
    pub fn add_foreign(
        &mut self,
        batch: &Batch<'_>,
        added: impl FnMut(&mut Self, u64, Take<Entries<'_>>),
    ) -> Result<u64, Error> {
        let before = self.appended();
        self.append_all(batch.iter(), added)?;
        // A batch that a killed daemon left in part is resumed by the count of entries since its first.
        self.checkpoint.batch_number = self.checkpoint.batch_number.wrapping_add(self.appended().wrapping_sub(before));
        Ok(batch.record_count() as u64)
    }
}

/// The present, in nanoseconds since 1970.
pub(super) fn unix_nanos(queue: &Queue) -> u64 {
    let clock = queue.attachment().clock();
    clock.now().wrapping_add(clock.wall_offset())
}

/// How many entries of `batch` come before its record with the index `record`.
fn entries_before_record(batch: &Batch<'_>, record: usize) -> usize {
    let mut records = batch.iter().enumerate().filter(|(_, entry)| matches!(entry, Entry::Record(_)));
    records.nth(record).map_or(batch.len(), |(index, _)| index)
}
