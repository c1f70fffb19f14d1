//! Choosing how near its end each lane can be begun, so that a queue's last few wanted records all come.
//!
//! Lanes that are begun late leave holes in the merged order, but only until each has given its first entry.
//! So a trial counts the wanted records from there on. If they are too few, it starts again further back.

use super::scan::Scan;
use super::seek::cursor_near_end;
use crate::layout::lane::{Cursor, NO_BLOCK};
use crate::layout::region::Region;
use crate::reader::contents::UNPLACED;
use crate::reader::entry::{Entry, Record};
use crate::reader::limit::Limit;

/// How far before a lane's end the first trial begins, in bytes, and how much further each next one.
const FIRST_DISTANCE: u64 = 32 << 10;
const WIDENING: u64 = 8;

/// What a scan has passed over unread.
#[derive(Default)]
pub(crate) struct Skipped {
    pub(crate) records: u64,
    /// The drops that were reported among them.
    pub(crate) drops: u64,
}

impl Scan {
    /// Whether some lane was too long at the last look to be simply read.
    pub(crate) fn has_long_lane(&self) -> bool {
        self.tracks.iter().any(|track| track.end.saturating_sub(track.cursor.position) > FIRST_DISTANCE)
    }

    /// Moves on to where `count` wanted records or more are still to come within `limit`, with no hole among them.
    /// It stays and gives `None` if that would spare little.
    pub(crate) fn skip_to_last(
        &mut self,
        region: &Region,
        limit: Limit,
        count: usize,
        mut is_wanted: impl FnMut(&Record<'_>) -> bool,
    ) -> Option<Skipped> {
        let mut distance = FIRST_DISTANCE;
        loop {
            let starts: Vec<_> = self.tracks.iter().map(|track| cursor_near_end(region, track, distance)).collect();
            if starts.iter().all(Option::is_none) {
                return None;
            }
            let mut trial = self.fork();
            trial.jump(&starts);
            if trial.finds(region, limit, &starts, count, &mut is_wanted) {
                return Some(self.jump(&starts));
            }
            distance = distance.saturating_mul(WIDENING);
        }
    }

    fn jump(&mut self, starts: &[Option<Cursor>]) -> Skipped {
        let mut skipped = Skipped::default();
        for (track, start) in self.tracks.iter_mut().zip(starts) {
            let Some(start) = *start else { continue };
            skipped.records = skipped.records.saturating_add(start.passed().wrapping_sub(track.cursor.passed()));
            skipped.drops = skipped.drops.saturating_add(start.reported - track.cursor.reported);
            track.cursor = start;
            track.cursor_block = NO_BLOCK;
        }
        skipped
    }

    /// Whether `count` wanted records come once every lane that has one of `starts` has given an entry.
    fn finds(
        mut self,
        region: &Region,
        limit: Limit,
        starts: &[Option<Cursor>],
        count: usize,
        mut is_wanted: impl FnMut(&Record<'_>) -> bool,
    ) -> bool {
        let mut is_awaited: Vec<_> = starts.iter().map(Option::is_some).collect();
        let mut awaited = starts.iter().flatten().count();
        let mut found = 0;
        while found < count {
            self.look(region, false);
            self.copy(region, limit);
            self.advance();
            let contents = &self.merger.contents;
            if contents.entries == 0 {
                return false;
            }
            let mut entries = contents.iter();
            for run in &contents.runs {
                if run.track != UNPLACED && std::mem::take(&mut is_awaited[run.track as usize]) {
                    awaited -= 1;
                }
                let counts =
                    |entry: &Entry<'_>| awaited == 0 && matches!(entry, Entry::Record(record) if is_wanted(record));
                found += entries.by_ref().take(run.entries()).filter(counts).count();
            }
        }
        true
    }
}
