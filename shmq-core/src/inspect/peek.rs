//! Reading records beside the consumer.

use std::fmt;
use std::time::SystemTime;

use super::scan::Scan;
use crate::error::Error;
use crate::file::open::QueueFile;
use crate::layout::lane::Cursor;
use crate::reader::contents::Entries;
use crate::reader::limit::Limit;
use crate::reader::times::Mark;
use crate::sys::clock::Clock;

/// Reads a queue's entries in order without consuming them. It never gives a torn record: what is
/// overwritten before it gets there is reported as [`Cause::Missed`](crate::Cause::Missed).
pub struct Peek<'a> {
    file: &'a QueueFile,
    scan: Scan,
}

impl<'a> Peek<'a> {
    pub(super) fn new(file: &'a QueueFile, clock: Clock) -> Self {
        Self { file, scan: Scan::new(&file.region, clock) }
    }

    /// Where it stands in each lane, and among the drops that belong to none.
    pub(crate) fn place(&self) -> (impl Iterator<Item = Cursor>, u64) {
        (self.scan.tracks.iter().map(|track| track.cursor), self.scan.unplaced_shown)
    }

    /// The present, for [`Limit::before`]: every append that has returned is before it.
    pub fn mark(&mut self) -> Mark {
        self.scan.mark(&self.file.region)
    }

    /// The entries after those already given, as many as `limit` allows. It does not wait.
    pub fn next_entries(&mut self, limit: Limit) -> Result<Entries<'_>, Error> {
        let region = &self.file.region;
        self.scan.look(region, limit.before == u64::MAX);
        self.scan.copy(region, limit);
        self.scan.advance();
        self.scan.report_unplaced(limit);
        if region.was_truncated() {
            return Err(self.file.truncation());
        }
        Ok(self.scan.merger.contents.iter())
    }

    /// When the first record that this would give was appended.
    pub(super) fn oldest(mut self) -> Result<Option<SystemTime>, Error> {
        let limit = Limit::bytes(0).before(self.mark());
        // Damaged lanes come ahead of that record, one at a time. Beyond these it stays unknown.
        for _ in 0..64 {
            let order = self.file.region.geometry.order;
            let entries = self.next_entries(limit)?;
            if !order.is_timed() || entries.clone().next().is_none() {
                break;
            }
            if let Some(record) = entries.records().next() {
                return Ok(Some(record.time()));
            }
        }
        Ok(None)
    }
}

impl fmt::Debug for Peek<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Peek").field(&self.file.location.path).finish()
    }
}
