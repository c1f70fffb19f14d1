//! Beginning with a log's last few records, in a time that does not depend on how many come before them.

use super::pending::Pending;
use super::reader::{LogReader, end_of, is_batch_pending};
use crate::error::Error;
use crate::reader::entry::{Entry, Record};
use crate::sys::atomic::{Acquire, fence};

/// How often a reader tries to find its places in the queue between two of the history's batches.
const TRIES: usize = 100;

impl LogReader {
    /// Before the first read: passes over entries, but not the last `count` records that `is_wanted` accepts, nor
    /// the reports of loss just ahead of those. Entries before them may still come, with gaps that are not reported.
    /// A record may be offered more than once.
    pub fn rewind_to_last(
        &mut self,
        count: usize,
        mut is_wanted: impl FnMut(&Record<'_>) -> bool,
    ) -> Result<(), Error> {
        if self.skip_into_backlog(count.saturating_add(1), &mut is_wanted)? {
            return Ok(());
        }
        self.aligned_at = None;
        let mut found = 0;
        self.rewind(|page| {
            found += page.entries().filter(|entry| matches!(entry, Entry::Record(record) if is_wanted(record))).count();
            found >= count
        })
    }

    /// Passes over the history and most of a large backlog, if `count` wanted records are near its end.
    fn skip_into_backlog(&mut self, count: usize, is_wanted: impl FnMut(&Record<'_>) -> bool) -> Result<bool, Error> {
        if !self.pending.as_ref().is_some_and(Pending::has_large_backlog) {
            return Ok(false);
        }
        let seam = if self.stored.is_some() { self.find_seam()? } else { None };
        let Some(pending) = self.pending.as_mut().filter(|_| seam.is_some() || self.stored.is_none()) else {
            return Ok(false);
        };
        let Some(skipped) = pending.skip_to_last(count, is_wanted) else { return Ok(false) };
        self.shown.add_unread(&skipped);
        if let Some((stored, seam)) = self.stored.as_mut().zip(seam) {
            stored.go_to_publication(seam.position, seam.number);
            self.shown.discount(seam.bypassed);
            self.is_ahead_of_history = true;
        }
        self.has_given = true;
        Ok(true)
    }

    /// Sets the places in the queue to just after the history, and tells where that ends.
    fn find_seam(&mut self) -> Result<Option<Seam>, Error> {
        for _ in 0..TRIES {
            let Some(stored) = &self.stored else { break };
            let snapshot = stored.snapshot()?;
            let position = end_of(&snapshot, self.pending.as_ref());
            let is_batch_pending = is_batch_pending(&snapshot, self.pending.as_ref());
            let number = if is_batch_pending { snapshot.checkpoint.batch_number } else { stored.appended() };
            self.aligned_at = None;
            let bypassed = self.align(&snapshot);
            // As in `read_queue`: the history takes each batch before it is acknowledged.
            fence(Acquire);
            if self.stored.as_ref().is_some_and(|stored| stored.region().commit() == snapshot.commit) {
                return Ok(Some(Seam { position, number, bypassed }));
            }
        }
        Ok(None)
    }
}

/// Where a history's entries end and the pending ones begin.
struct Seam {
    position: u64,
    /// The entries that the history has had before it.
    number: u64,
    /// The records that another consumer has taken since, and that the history is going to report as missed.
    bypassed: u64,
}
