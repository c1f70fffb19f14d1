//! Adding a queue's batches to its history, each entry once.

use std::io::Write;
use std::iter::Take;
use std::path::Path;

use super::ledger::Ledger;
use super::page::Page;
use super::starts::Start;
use super::stored::Stored;
use crate::consumer::{Batch, Consumer};
use crate::deferred;
use crate::error::{AppendError, Error, ErrorKind};
use crate::layout::region::Region;
use crate::producer::RelayWriter;
use crate::queue::Queue;
use crate::reader::contents::Entries;
use crate::reader::entry::{Entry, Record};
use crate::reader::limit::Limit;
use crate::sys::atomic::Relaxed;
use crate::sys::fault;

/// The one process that fills a history and discards from it.
pub struct HistoryWriter {
    relay: RelayWriter,
    consumer: Consumer,
    pub(super) file: Queue,
    pub(super) ledger: Ledger,
    /// The queue's access when it was last given to the history.
    pub(super) access: Option<super::access::Access>,
}

impl HistoryWriter {
    pub(super) fn of(file: Queue) -> Result<Self, Error> {
        let ledger = Stored::open(file.path())?.snapshot()?.ledger;
        let consumer = file.consumer()?;
        Ok(Self { relay: RelayWriter::new(&consumer)?, consumer, file, ledger, access: None })
    }

    fn region(&self) -> &Region {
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
        self.consumer.commit_checkpoint(&self.ledger.encode());
    }

    fn damaged(&self) -> Error {
        let error = Error::new(ErrorKind::NotAQueue, "it was truncated or overwritten while in use");
        error.during(format_args!("add to {}", self.file.attachment().file.location))
    }

    /// For the consumer of `queue`, before its first batch. Reports in the history what others have consumed.
    pub fn attach(&mut self, queue: &Queue) -> Result<(), Error> {
        let region = queue.attachment().region();
        let delivered = region.delivered();
        let note = &region.header().notes[region.commit().note()];
        let is_pinned =
            self.ledger.pin[0] != 0 && [note.pin_id.load(Relaxed), note.pin_time.load(Relaxed)] == self.ledger.pin;
        if is_pinned && delivered <= self.ledger.delivered {
            return Ok(());
        }
        let partial = if self.ledger.is_adding { self.appended().wrapping_sub(self.ledger.batch_number) } else { 0 };
        let missed = delivered.saturating_sub(self.ledger.delivered.wrapping_add(partial));
        if self.ledger.is_attached && missed > 0 {
            let clock = queue.attachment().clock();
            let report = Page::of_missed(missed, clock.now().wrapping_add(clock.wall_offset()));
            self.append_all(report.entries(), |_, _, _| {})?;
        }
        self.ledger = Ledger { pin: [0; 2], is_adding: false, delivered, is_attached: true, ..self.ledger };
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
        let delivered = if batch.is_replay() { batch.region().delivered() } else { self.ledger.delivered };
        let new_records = delivered.wrapping_add(records).saturating_sub(self.ledger.delivered).min(records);
        let present = match pin == self.ledger.pin {
            false => 0,
            true if self.ledger.is_adding => self.appended().wrapping_sub(self.ledger.batch_number) as usize,
            true if new_records == 0 => return Ok(0),
            // Another consumer pinned more than one batch of ours holds, and the replay has moved on.
            true => entries_before_record(batch, (records - new_records) as usize),
        };
        let mut entries = batch.iter();
        if let Some(last) = present.checked_sub(1).filter(|&last| last < batch.len()) {
            entries.nth(last);
        }
        if pin != self.ledger.pin || !self.ledger.is_adding {
            let (batch_position, batch_number) = (self.position(), self.appended().wrapping_sub(present as u64));
            self.ledger = Ledger { pin, is_adding: true, batch_position, batch_number, delivered, ..self.ledger };
            self.commit();
        }
        fault::point("history-begun");
        self.append_all(entries, added)?;
        self.ledger.is_adding = false;
        self.ledger.delivered = delivered.wrapping_add(records);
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
        self.ledger.batch_number = self.ledger.batch_number.wrapping_add(self.appended().wrapping_sub(before));
        Ok(batch.record_count() as u64)
    }

    pub(super) fn append_all<'a, I: Iterator<Item = Entry<'a>> + Clone>(
        &mut self,
        mut entries: I,
        mut added: impl FnMut(&mut Self, u64, Take<I>),
    ) -> Result<(), Error> {
        loop {
            let (from, first) = (entries.clone(), self.appended());
            let count = match self.append_chunk(&mut entries) {
                Ok(0) => return Ok(()),
                Ok(count) => count,
                Err(AppendError::TooLarge { limit }) => {
                    let Some(Entry::Record(record)) = entries.next() else { return Err(self.damaged()) };
                    let message = cut_message(&record, limit);
                    let mut cut = std::iter::once(Entry::Record(record.with_plain_message(&message)));
                    self.append_chunk(&mut cut).map_err(|_| self.damaged())?
                }
                Err(_) => return Err(self.damaged()),
            };
            fault::point("history-step");
            added(self, first, from.take(count));
        }
    }

    /// Makes one publication, discarding the oldest entries if it has no room.
    fn append_chunk<'a>(
        &mut self,
        entries: &mut (impl Iterator<Item = Entry<'a>> + Clone),
    ) -> Result<usize, AppendError> {
        let chunk = (self.region().geometry.capacity() / 16).min(32 << 10) as usize;
        let (position, tail) = (self.position(), self.relay.tail());
        loop {
            match self.relay.append_chunk(entries, chunk) {
                Err(AppendError::Full) if self.discard_oldest() => {}
                Ok(count) if count > 0 => {
                    let (pool, name) = (self.region().pool(), self.region().name(0, position));
                    if let Some(block) = pool.holds(tail, name).then_some(tail).or_else(|| pool.search(name)) {
                        Start { position, block }.note(self.region());
                    }
                    return Ok(count);
                }
                outcome => return outcome,
            }
        }
    }

    /// Discards about a 128th of the history. False if it is empty.
    fn discard_oldest(&mut self) -> bool {
        let region = self.file.attachment().region();
        let (oldest, end) = (region.cursor(0).position, self.position());
        if oldest >= end {
            return false;
        }
        let (pool, mut name) = (region.pool(), region.name(0, oldest));
        let least = name.number + pool.len().div_ceil(128);
        let mut block = pool.follow(region.lane(0).head.load(Relaxed), name).or_else(|| pool.search(name));
        let (position, entries_before) = loop {
            name.number += 1;
            block = block.and_then(|block| pool.follow(block, name));
            let Some(block) = block else { break (end, self.appended()) };
            let start = Start::in_block(region, block, name.number).filter(|start| start.position < end);
            if let Some(start) = start.filter(|_| name.number >= least)
                && let Some(entries_before) = start.entries_before(region)
            {
                break (start.position, entries_before);
            }
        };
        self.consumer.discard_before(position, entries_before);
        fault::point("history-discarded");
        // Whoever keeps overwriting the cursor must not keep this process discarding.
        self.region().cursor(0).position == position
    }

    /// The entry that was bookmarked under `key`.
    pub fn bookmark(&self, key: u64) -> Option<u64> {
        self.ledger.bookmarks.iter().find(|[known, _]| *known == key).map(|[_, number]| *number)
    }

    /// Replaces the bookmarks, of which the first `BOOKMARKS` are kept. They are committed with the next batch.
    pub fn set_bookmarks(&mut self, bookmarks: &[[u64; 2]]) {
        self.ledger.bookmarks = std::array::from_fn(|index| bookmarks.get(index).copied().unwrap_or_default());
    }

    /// Replaces the bookmarks, and commits them now if they differ.
    pub fn commit_bookmarks(&mut self, bookmarks: &[[u64; 2]]) {
        let before = self.ledger.bookmarks;
        self.set_bookmarks(bookmarks);
        if self.ledger.bookmarks != before {
            self.commit();
        }
    }

    /// Gives `see` the pages from the one with the entry `number` on, each with the number of its first entry.
    pub fn read_from(&self, number: u64, mut see: impl FnMut(u64, &Page)) -> Result<(), Error> {
        let mut stored = Stored::open(self.path())?;
        stored.go_to_last(|_, entries_before| entries_before <= number);
        let mut first = stored.number();
        while let Some(page) = stored.read(self.position(), Limit::default())? {
            see(first, &page);
            first = stored.number();
        }
        Ok(())
    }

    /// Offers `is_enough` the pages of the entries before the one with the number `end`, the latest first.
    pub fn rewind_from(&self, end: u64, is_enough: impl FnMut(Page) -> bool) -> Result<(), Error> {
        Stored::open(self.path())?.rewind(self.position(), end, is_enough)
    }
}

/// How many entries of `batch` come before its record with the index `record`.
fn entries_before_record(batch: &Batch<'_>, record: usize) -> usize {
    let mut records = batch.iter().enumerate().filter(|(_, entry)| matches!(entry, Entry::Record(_)));
    records.nth(record).map_or(batch.len(), |(index, _)| index)
}

/// The text that stands for a record of over `limit` bytes: the start of its message, and a note of the cut.
fn cut_message(record: &Record<'_>, limit: usize) -> Vec<u8> {
    let mut message = Vec::new();
    match deferred::is_deferred(record.head) {
        true => deferred::render(record.head, record.stored_message(), &mut message),
        false => message.extend_from_slice(record.stored_message()),
    }
    let mut len = message.len().min(limit / 2);
    // Not inside a character of UTF-8.
    len -= (0..len.min(3)).take_while(|back| message.get(len - back).is_some_and(|byte| byte & 0xc0 == 0x80)).count();
    message.truncate(len);
    let _ = write!(message, " [cut from a record of {} bytes to fit the history]", record.payload.len());
    message
}
