//! Reading the entries of a queue that its history does not have yet.

use super::ledger::Ledger;
use super::page::Page;
use crate::error::Error;
use crate::inspect::{Inspector, Scan};
use crate::layout::lane::NO_BLOCK;
use crate::layout::region::Region;
use crate::reader::limit::Limit;
use crate::sys::atomic::{Acquire, Relaxed, fence};

/// A position in a lane, and a total of its drops.
#[derive(Clone, Copy)]
struct Reach {
    position: u64,
    drops: u64,
}

/// A queue, and a place in each of its lanes.
pub(super) struct Pending {
    pub(super) file: Inspector,
    scan: Scan,
    limit: Limit,
    /// The lanes that may still have a backlog from before the limit's mark, with their ends then.
    backlogs: Vec<(u32, Reach)>,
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

    pub(super) fn end_at_present(&mut self) {
        let region = &self.file.file().region;
        self.unplaced = region.header().unplaced.load(Relaxed);
        self.limit = Limit::default().before(self.scan.mark(region));
        let busy = self.scan.tracks.iter().filter(|track| track.end != 0 || track.dropped != 0);
        self.backlogs = busy.map(|track| (track.lane, Reach { position: track.end, drops: track.dropped })).collect();
    }

    pub(super) fn region(&self) -> &Region {
        &self.file.file().region
    }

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
        let unplaced_reported = region.header().notes[region.commit().note()].unplaced_reported.load(Relaxed);
        self.backlogs.is_empty() && unplaced_reported >= self.unplaced
    }

    /// Whether the batch that `ledger` speaks of is still pinned.
    pub(super) fn has_pinned(&self, ledger: &Ledger) -> bool {
        let note = &self.region().header().notes[self.region().commit().note()];
        [note.pin_id.load(Relaxed), note.pin_time.load(Relaxed)] == ledger.pin
    }

    /// Where the batch that the history has whole ends in each lane, and its total of drops without a lane.
    /// `None` if that batch has been acknowledged.
    fn pinned_ends(&self, ledger: &Ledger) -> Option<(Vec<Option<Reach>>, u64)> {
        let region = self.region();
        if ledger.is_adding || !self.has_pinned(ledger) {
            return None;
        }
        let unplaced = region.header().notes[region.commit().note()].pin_unplaced.load(Relaxed);
        let pinned = region.lanes().iter().map(|lane| {
            let end = Reach { position: lane.pin_position.load(Relaxed), drops: lane.pin_reported.load(Relaxed) };
            (lane.pin_id.load(Relaxed) == ledger.pin[0]).then_some(end)
        });
        let ends = pinned.collect();
        // Pairs with the fence in `stage_pin`. The next batch is pinned only once this one is acknowledged.
        fence(Acquire);
        (region.header().pins.load(Relaxed) == ledger.pin[0]).then_some((ends, unplaced))
    }

    /// Passes over all that has been acknowledged, and over the pinned batch if the history has it.
    /// Tells whether some lane's place was beyond that already.
    pub(super) fn skip_what_history_has(&mut self, ledger: &Ledger) -> bool {
        // Before the cursors, so that a batch which is acknowledged meanwhile is in one of the two.
        let (pinned_ends, pinned_unplaced) = self.pinned_ends(ledger).unwrap_or_default();
        let region = &self.file.file().region;
        let unplaced =
            region.header().notes[region.commit().note()].unplaced_reported.load(Relaxed).max(pinned_unplaced);
        let mut is_ahead = self.scan.unplaced_shown > unplaced;
        self.scan.unplaced_shown = self.scan.unplaced_shown.max(unplaced);
        self.scan.look(region, false);
        let mut drops = Vec::new();
        for track in &mut self.scan.tracks {
            let acked = region.cursor(track.lane);
            let pinned = pinned_ends.get(track.lane as usize).copied().flatten();
            let end = pinned.map_or(acked.position, |pinned| pinned.position.min(track.end).max(acked.position));
            let reported = pinned.map_or(acked.reported, |pinned| pinned.drops.max(acked.reported));
            is_ahead |= track.cursor.position > end || track.cursor.reported > reported;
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
        is_ahead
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
