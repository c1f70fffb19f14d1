//! Reading the entries that a history holds, forwards and backwards, beside its writer.

use std::path::Path;

use super::checkpoint::{Checkpoint, Snapshot};
use super::page::Page;
use super::starts::Start;
use crate::error::{Error, ErrorKind};
use crate::inspect::{Inspector, Scan};
use crate::layout::lane::{Cursor, NO_BLOCK};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::reader::limit::Limit;

/// What a history holds.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// The size of its file, in bytes.
    pub size: u64,
    /// Records and reports of loss.
    pub entries: u64,
    /// The time of its first record, in nanoseconds since 1970.
    pub begins_at: Option<u64>,
}

/// The cursor at the publication that begins at `position`.
fn cursor_at(position: u64, entries_before: u64) -> Cursor {
    Cursor { position, delivered: entries_before, reported: 0, skipped: 0, origin: Origin::UNKNOWN }
}

/// A history, and a place in it.
pub(super) struct Stored {
    pub(super) file: Inspector,
    scan: Scan,
}

impl Stored {
    /// Starts at the oldest entry.
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let file = Inspector::open(path)?;
        if !file.file().region.geometry.is_relay {
            let error = Error::new(ErrorKind::NotAQueue, "it is a queue for producers; give that one another name");
            return Err(error.during(format_args!("use {} as a history", file.location())));
        }
        Ok(Self { scan: Scan::new(&file.file().region, file.clock()), file })
    }

    pub(super) fn region(&self) -> &Region {
        &self.file.file().region
    }

    pub(super) fn snapshot(&self) -> Result<Snapshot, Error> {
        let busy = || Error::new(ErrorKind::Busy, "its header changes without a pause; try again");
        Snapshot::take(self.region()).ok_or_else(|| busy().during(format_args!("read {}", self.file.location())))
    }

    /// The size above which a record is cut.
    pub(super) fn max_record(&self) -> usize {
        self.region().geometry.max_record as usize
    }

    pub(super) fn position(&self) -> u64 {
        self.scan.tracks[0].cursor.position
    }

    /// The entries that have ever come before its place.
    pub(super) fn number(&self) -> u64 {
        self.scan.tracks[0].cursor.passed()
    }

    fn go_to(&mut self, cursor: Cursor, block: u32) {
        self.scan.tracks[0].cursor = cursor;
        self.scan.tracks[0].cursor_block = block;
    }

    /// The entries that it has ever had.
    pub(super) fn appended(&self) -> u64 {
        let lane = self.region().lane(0);
        lane.appended(lane.published())
    }

    /// Moves to `position`, where a publication begins or is going to.
    pub(super) fn go_to_publication(&mut self, position: u64, entries_before: u64) {
        self.go_to(cursor_at(position, entries_before), NO_BLOCK);
    }

    pub(super) fn go_to_oldest(&mut self) {
        self.go_to(self.region().cursor(0), NO_BLOCK);
    }

    /// Moves back to where the batch of `checkpoint` begins, if it is beyond that. Tells by how many entries.
    pub(super) fn go_back_to_batch(&mut self, checkpoint: &Checkpoint) -> u64 {
        if self.position() <= checkpoint.batch_position {
            return 0;
        }
        let entries = self.number().saturating_sub(checkpoint.batch_number);
        self.go_to_publication(checkpoint.batch_position, checkpoint.batch_number);
        entries
    }

    /// False if `start` is none, or has been discarded.
    fn go_to_start(&mut self, start: Start) -> bool {
        let Some(entries_before) = start.entries_before(self.region()) else { return false };
        self.go_to(cursor_at(start.position, entries_before), start.block);
        true
    }

    /// Moves to the latest start whose number `is_early` accepts, or else to the oldest entry.
    fn go_to_last(&mut self, is_early: impl Fn(u64) -> bool) {
        let starts = Start::all(self.region());
        let count = starts.partition_point(|start| start.entries_before(self.region()).is_none_or(&is_early));
        if !starts[..count].last().is_some_and(|&start| self.go_to_start(start)) {
            self.go_to_oldest();
        }
    }

    /// Moves to the entry with `number`, or to the oldest or the end if there is no such entry.
    pub(super) fn go_to_number(&mut self, number: u64) -> Result<(), Error> {
        self.go_to_last(|entries_before| entries_before <= number);
        while self.number() < number {
            let limit = self.limit_before(number);
            if self.read(u64::MAX, limit)?.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// The limit that ends a read ahead of the entry with `number`.
    fn limit_before(&self, number: u64) -> Limit {
        let entries = usize::try_from(number.saturating_sub(self.number())).unwrap_or(usize::MAX);
        Limit { entries, ..Limit::default() }
    }

    /// The next entries before `end`, where a publication begins or the history ends.
    pub(super) fn read(&mut self, end: u64, limit: Limit) -> Result<Option<Page>, Error> {
        let region = &self.file.file().region;
        self.scan.look(region, false);
        let track = &mut self.scan.tracks[0];
        track.end = track.end.min(end);
        if track.cursor.position >= track.end {
            return Ok(None);
        }
        self.scan.copy(region, limit);
        self.scan.advance();
        if region.was_truncated() {
            return Err(self.file.file().truncation());
        }
        let contents = std::mem::take(&mut self.scan.merger.contents);
        Ok((contents.entries > 0).then(|| Page::new(contents)))
    }

    /// Offers `is_enough` the pages before `end`, the latest first, and stays where the last of them begins.
    /// Entries from the one with `end_number` on are not offered.
    pub(super) fn rewind(
        &mut self,
        mut end: u64,
        end_number: u64,
        mut is_enough: impl FnMut(Page) -> bool,
    ) -> Result<(), Error> {
        for start in Start::all(self.region()).into_iter().rev() {
            if start.position >= end || !self.go_to_start(start) {
                continue;
            }
            let mut pages = Vec::new();
            // Only damage or a large record makes more than one page.
            while let Some(page) = self.read(end, self.limit_before(end_number))? {
                pages.push(page);
            }
            end = start.position;
            if pages.into_iter().rev().any(&mut is_enough) && self.go_to_start(start) {
                return Ok(());
            }
        }
        self.go_to_oldest();
        Ok(())
    }

    pub(super) fn extent(mut self) -> Result<Extent, Error> {
        let geometry = self.region().geometry;
        let entries = self.region().cursor(0).unread(self.appended(), geometry.capacity());
        let mut begins_at = None;
        // Beside a busy writer the oldest entries may be gone by the time they are read.
        for _ in 0..16 {
            let Some(page) = self.read(u64::MAX, Limit::bytes(4096))? else { break };
            begins_at = page.first_time();
            if begins_at.is_some() {
                break;
            }
        }
        Ok(Extent { size: geometry.size, entries, begins_at })
    }
}
