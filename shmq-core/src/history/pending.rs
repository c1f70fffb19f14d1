//! Reading the entries of a queue that its history does not have yet.

use super::checkpoint::Checkpoint;
use super::page::Page;
use crate::error::Error;
use crate::inspect::{Inspector, Scan, Skipped};
use crate::layout::lane::NO_BLOCK;
use crate::layout::region::Region;
use crate::reader::contents::Run;
use crate::reader::entry::Record;
use crate::reader::limit::Limit;
use crate::reader::track::Track;
use crate::sys::atomic::{Acquire, Relaxed, fence};

/// A position in a lane, and a total of its drops.
#[derive(Clone, Copy)]
struct LanePlace {
    position: u64,
    drops: u64,
}

/// How many drops without a lane have been acknowledged.
fn unplaced_reported(region: &Region) -> u64 {
    region.header().notes[region.commit().note()].unplaced_reported.load(Relaxed)
}

/// A queue, and a place in each of its lanes.
pub(super) struct Pending {
    pub(super) file: Inspector,
    scan: Scan,
    limit: Limit,
    /// The lanes that may still have a backlog from before the limit's mark, with their ends then.
    backlogs: Vec<(u32, LanePlace)>,
    /// The total of drops without a lane then.
    unplaced: u64,
}

impl Pending {
    /// Reads what has been appended until now.
    pub(super) fn new(file: Inspector) -> Self {
        let scan = Scan::new(&file.file().region, file.clock());
        let mut pending = Self { file, scan, limit: Limit::default(), backlogs: Vec::new(), unplaced: 0 };
        pending.end_at_present();
        pending
    }

    /// Has reading end with what has been appended until now.
    pub(super) fn end_at_present(&mut self) {
        let region = &self.file.file().region;
        self.unplaced = region.header().unplaced.load(Relaxed);
        self.limit = Limit::default().before(self.scan.mark(region));
        let busy = self.scan.tracks.iter().filter(|track| track.end != 0 || track.dropped != 0);
        self.backlogs =
            busy.map(|track| (track.lane, LanePlace { position: track.end, drops: track.dropped })).collect();
    }

    pub(super) fn region(&self) -> &Region {
        &self.file.file().region
    }

    /// Has reading go on without an end.
    pub(super) fn follow(&mut self) {
        self.limit = Limit::default();
    }

    /// The time of the last look at the lanes, in nanoseconds since 1970.
    pub(super) fn looked_at(&self) -> u64 {
        self.scan.looked_at()
    }

    /// Whether all that was appended before the limit's mark has been acknowledged.
    pub(super) fn is_consumed(&mut self) -> bool {
        let region = &self.file.file().region;
        self.backlogs.retain(|(lane, end)| {
            let cursor = region.cursor(*lane);
            cursor.position < end.position || cursor.reported < end.drops
        });
        self.backlogs.is_empty() && unplaced_reported(region) >= self.unplaced
    }

    /// Whether some entry has been read that is not acknowledged yet.
    pub(super) fn is_ahead_of_consumer(&self) -> bool {
        let region = self.region();
        let is_ahead = |track: &Track| {
            let acked = region.cursor(track.lane);
            track.cursor.position > acked.position || track.cursor.reported > acked.reported
        };
        self.scan.unplaced_shown > unplaced_reported(region) || self.scan.tracks.iter().any(is_ahead)
    }

    /// Where the batch that the history has whole ends in each lane, and its total of drops without a lane.
    /// `None` if that batch has been acknowledged.
    fn pinned_ends(&self, checkpoint: &Checkpoint) -> Option<(Vec<Option<LanePlace>>, u64)> {
        let region = self.region();
        if checkpoint.is_adding || !checkpoint.is_pinned_in(region) {
            return None;
        }
        let unplaced = region.header().notes[region.commit().note()].pin_unplaced.load(Relaxed);
        let pinned = region.lanes().iter().map(|lane| {
            let end = LanePlace { position: lane.pin_position.load(Relaxed), drops: lane.pin_reported.load(Relaxed) };
            (lane.pin_id.load(Relaxed) == checkpoint.pin[0]).then_some(end)
        });
        let ends = pinned.collect();
        // Pairs with the fence in `stage_pin`. The next batch is pinned only once this one is acknowledged.
        fence(Acquire);
        (region.header().pins.load(Relaxed) == checkpoint.pin[0]).then_some((ends, unplaced))
    }

    /// Passes over all that has been acknowledged, and over the pinned batch if the history has it.
    pub(super) fn skip_what_history_has(&mut self, checkpoint: &Checkpoint) {
        // Before the cursors, so that a batch which is acknowledged meanwhile is in one of the two.
        let (pinned_ends, pinned_unplaced) = self.pinned_ends(checkpoint).unwrap_or_default();
        let region = &self.file.file().region;
        let unplaced = unplaced_reported(region).max(pinned_unplaced);
        self.scan.unplaced_shown = self.scan.unplaced_shown.max(unplaced);
        self.scan.look(region, false);
        // Drops are put aside while the lanes are read, or those after the batch would be passed over too.
        let mut drops = Vec::new();
        for track in &mut self.scan.tracks {
            let acked = region.cursor(track.lane);
            let pinned = pinned_ends.get(track.lane as usize).copied().flatten();
            let end = pinned.map_or(acked.position, |pinned| pinned.position.min(track.end).max(acked.position));
            let reported = pinned.map_or(acked.reported, |pinned| pinned.drops.max(acked.reported));
            let reported = reported.max(track.cursor.reported);
            if acked.position > track.cursor.position {
                track.cursor = acked;
                track.cursor_block = region.lane(track.lane).head.load(Relaxed);
            }
            track.cursor.reported = reported;
            track.end = end.max(track.cursor.position);
            drops.push(std::mem::take(&mut track.dropped));
        }
        self.read_to_ends();
        for (track, dropped) in self.scan.tracks.iter_mut().zip(drops) {
            track.dropped = dropped;
        }
    }

    /// Reads each lane to its track's end. Only its frames tell which origin is in force there.
    fn read_to_ends(&mut self) {
        let region = &self.file.file().region;
        while self.scan.tracks.iter().any(|track| track.cursor.position < track.end) {
            self.scan.copy(region, Limit::default());
            self.scan.advance();
            if self.scan.merger.contents.entries == 0 {
                break;
            }
            for track in self.scan.tracks.iter_mut().filter(|track| track.cursor.position > track.end) {
                track.end = track.cursor.position;
                track.cursor_block = NO_BLOCK;
            }
        }
    }

    pub(super) fn has_large_backlog(&self) -> bool {
        self.scan.has_long_lane()
    }

    /// Passes over most of a large backlog, if `count` wanted records are near its end.
    pub(super) fn skip_to_last(&mut self, count: usize, is_wanted: impl FnMut(&Record<'_>) -> bool) -> Option<Skipped> {
        self.scan.skip_to_last(&self.file.file().region, self.limit, count, is_wanted)
    }

    /// Whether the entries that were copied report records that could not be read.
    pub(super) fn has_copied_gap(&self) -> bool {
        self.scan.merger.contents.runs.iter().any(Run::is_gap)
    }

    /// Copies the next entries. They come again unless `accept` is called.
    pub(super) fn copy(&mut self) -> Result<(), Error> {
        let region = &self.file.file().region;
        self.scan.look(region, self.limit.before == u64::MAX);
        self.scan.copy(region, self.limit);
        if region.was_truncated() { Err(self.file.file().truncation()) } else { Ok(()) }
    }

    /// The entries that were copied, unless there were none.
    pub(super) fn accept(&mut self) -> Option<Page> {
        self.scan.advance();
        self.scan.report_unplaced(self.limit);
        (self.scan.merger.contents.entries > 0).then(|| Page::new(std::mem::take(&mut self.scan.merger.contents)))
    }
}
