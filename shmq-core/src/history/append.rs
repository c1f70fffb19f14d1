//! Putting entries into a history, and discarding the oldest to make room for them.

use std::iter::Take;

use super::cut::cut_message;
use super::starts::Start;
use super::writer::HistoryWriter;
use crate::error::{AppendError, Error, ErrorKind};
use crate::reader::entry::Entry;
use crate::sys::atomic::Relaxed;
use crate::sys::fault;

impl HistoryWriter {
    /// After each publication, `added` gets its entries with the number of the first.
    pub(super) fn append_all<'a, I: Iterator<Item = Entry<'a>> + Clone>(
        &mut self,
        mut entries: I,
        mut added: impl FnMut(&mut Self, u64, Take<I>),
    ) -> Result<(), Error> {
        loop {
            let from = entries.clone();
            let first = self.appended();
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
        let position = self.position();
        let tail = self.relay.tail();
        loop {
            match self.relay.append_chunk(entries, chunk) {
                Err(AppendError::Full) if self.discard_oldest() => {}
                Ok(count) if count > 0 => {
                    let pool = self.region().pool();
                    let name = self.region().name(0, position);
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
        let oldest = region.cursor(0).position;
        let end = self.position();
        if oldest >= end {
            return false;
        }
        let pool = region.pool();
        let mut name = region.name(0, oldest);
        let first_block_to_keep = name.number + pool.len().div_ceil(128);
        let mut block = pool.follow(region.lane(0).head.load(Relaxed), name).or_else(|| pool.search(name));
        let (position, entries_before) = loop {
            name.number += 1;
            block = block.and_then(|block| pool.follow(block, name));
            let Some(block) = block else { break (end, self.appended()) };
            let start = Start::in_block(region, block, name.number).filter(|start| start.position < end);
            if let Some(start) = start.filter(|_| name.number >= first_block_to_keep)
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

    fn damaged(&self) -> Error {
        let error = Error::new(ErrorKind::NotAQueue, "it was truncated or overwritten while in use");
        error.during(format_args!("add to {}", self.file.attachment().file.location))
    }
}
