//! A place in each lane, and reading on from there beside the consumer.
//!
//! A block keeps its name until it is claimed again, so acknowledged records stay readable for a
//! while. Bytes count only if their block had the same name after they were copied.

use crate::layout::lane::NO_BLOCK;
use crate::layout::region::Region;
use crate::reader::entry::Cause;
use crate::reader::limit::Limit;
use crate::reader::merge::{Merger, Stop};
use crate::reader::times::{Mark, Times};
use crate::reader::track::Track;
use crate::sys::atomic::{Acquire, Relaxed, fence};
use crate::sys::clock::Clock;

/// Reading takes three steps: `look` at the lanes, `copy` entries, and `advance` over them.
pub(crate) struct Scan {
    /// One for each lane.
    pub(crate) tracks: Vec<Track>,
    pub(crate) merger: Merger,
    times: Times,
    /// Of the drops that belong to no lane: the total that has been given, and the total as last seen.
    pub(crate) unplaced_shown: u64,
    unplaced: u64,
}

impl Scan {
    /// Starts at the oldest entry that is not acknowledged.
    pub(crate) fn new(region: &Region, clock: Clock) -> Self {
        let start = |index| {
            let lane = region.lane(index);
            let cursor_block = lane.head.load(Relaxed);
            Track { cursor_block, ..Track::new(index, region.cursor(index), lane.published().position()) }
        };
        let tracks = (0..region.geometry.lanes).map(start).collect();
        let unplaced_shown = region.header().notes[region.commit().note()].unplaced_reported.load(Relaxed);
        Self { tracks, merger: Merger::default(), times: Times::new(region, clock, false), unplaced_shown, unplaced: 0 }
    }

    /// A scan that goes on from the same places by itself.
    pub(super) fn fork(&self) -> Self {
        Self { tracks: self.tracks.clone(), merger: Merger::default(), ..*self }
    }

    /// The present: every append that has returned is before it.
    pub(crate) fn mark(&mut self, region: &Region) -> Mark {
        self.look(region, true);
        self.times.present()
    }

    /// The time of the last look, in nanoseconds since 1970.
    pub(crate) fn looked_at(&self) -> u64 {
        self.times.wall()
    }

    /// Finds where each lane ends now.
    pub(crate) fn look(&mut self, region: &Region, with_drops: bool) {
        // What this first look finds is overdue, so it is given even if its stamp ties with the mark.
        for track in &mut self.tracks {
            track.refresh(region, false);
        }
        self.times.begin_round(region);
        for track in &mut self.tracks {
            track.refresh(region, with_drops);
        }
        if with_drops {
            self.unplaced = region.header().unplaced.load(Relaxed);
        }
    }

    /// Replaces the merger's contents with the next entries.
    pub(crate) fn copy(&mut self, region: &Region, limit: Limit) {
        self.merger.contents.clear();
        if limit.entries == 0 {
            return;
        }
        let mut stop = self.merger.merge(region, &self.times, limit, &mut self.tracks, false);
        // A lane that was emptied and trimmed goes on in a new block under the old name, where the
        // bytes before `resumed_at` are not its own. The fence pairs with `Pool::claim`.
        fence(Acquire);
        let is_void = |track: &Track| {
            let resumed_at = region.lane(track.lane).resumed_at.load(Relaxed);
            track.cursor.position < resumed_at && resumed_at <= region.cursor(track.lane).position
        };
        if let Some(index) = self.tracks.iter().position(|track| track.end != track.cursor.position && is_void(track)) {
            self.merger.contents.clear();
            stop = Stop::Broken(index as u32);
        }
        if let Stop::Broken(index) = stop {
            self.pass_over(region, index);
        }
    }

    /// Reports what cannot be read of a lane: as missed if the consumer has taken it, or else as damaged.
    fn pass_over(&mut self, region: &Region, index: u32) {
        let track = &self.tracks[index as usize];
        let here = self.merger.reached(index, track);
        let acked = region.cursor(index);
        if acked.position > here.position {
            let count = acked.passed().saturating_sub(here.passed());
            self.merger.skip((index, track), Cause::Missed, count, &acked, self.times.wall());
        } else {
            self.merger.skip_backlog(region, (index, track), self.times.wall());
        }
    }

    /// Moves each lane's place to the end of what was copied.
    pub(crate) fn advance(&mut self) {
        let contents = &self.merger.contents;
        for run in &contents.runs {
            let track = &mut self.tracks[run.track as usize];
            contents.advance(&mut track.cursor, run, run.entries());
            track.cursor_block = if run.is_gap() { NO_BLOCK } else { run.block };
        }
    }

    /// After `advance`: adds a report of the new drops that belong to no lane, if `limit` has room for it.
    pub(crate) fn report_unplaced(&mut self, limit: Limit) {
        if self.unplaced > self.unplaced_shown && self.merger.contents.entries < limit.entries {
            self.merger.contents.add_unplaced(self.unplaced_shown, self.unplaced, self.times.wall());
            self.unplaced_shown = self.unplaced;
        }
    }
}
