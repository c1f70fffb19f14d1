//! Reading records beside the consumer.
//!
//! A block keeps its name until it is claimed again, so acknowledged records stay readable for a
//! while. Bytes count only if their block had the same name after they were copied.

use std::fmt;
use std::time::SystemTime;

use crate::error::Error;
use crate::file::open::QueueFile;
use crate::layout::geometry::Order;
use crate::layout::lane::NO_BLOCK;
use crate::reader::contents::Entries;
use crate::reader::entry::Cause;
use crate::reader::limit::Limit;
use crate::reader::merge::{Merger, Stop};
use crate::reader::times::{Mark, Times};
use crate::reader::track::Track;
use crate::sys::atomic::{Acquire, Relaxed, fence};
use crate::sys::clock::Clock;

/// Reads a queue's entries in order without consuming them. It never gives a torn record: what is
/// overwritten before it gets there is reported as [`Cause::Missed`].
pub struct Peek<'a> {
    file: &'a QueueFile,
    /// One for each lane.
    tracks: Vec<Track>,
    merger: Merger,
    times: Times,
    unplaced_shown: u64,
    unplaced: u64,
}

impl<'a> Peek<'a> {
    pub(super) fn new(file: &'a QueueFile, clock: Clock) -> Self {
        let region = &file.region;
        let start = |index| {
            let lane = region.lane(index);
            let cursor_block = lane.head.load(Relaxed);
            Track { cursor_block, ..Track::new(index, region.cursor(index), lane.published().position()) }
        };
        let tracks = (0..region.geometry.lanes).map(start).collect();
        let unplaced_shown = region.header().notes[region.commit().note()].unplaced_reported.load(Relaxed);
        Self {
            file,
            tracks,
            merger: Merger::default(),
            times: Times::new(region, clock, false),
            unplaced_shown,
            unplaced: 0,
        }
    }

    /// The present, for [`Limit::before`]: every append that has returned is before it.
    pub fn mark(&mut self) -> Mark {
        self.look(true);
        self.times.present()
    }

    fn look(&mut self, with_drops: bool) {
        let region = &self.file.region;
        // What this first look finds is overdue, so it is given even if its stamp ties with the mark.
        self.tracks.iter_mut().for_each(|track| track.refresh(region, false));
        self.times.begin_round(region);
        self.tracks.iter_mut().for_each(|track| track.refresh(region, with_drops));
        if with_drops {
            self.unplaced = region.header().unplaced.load(Relaxed);
        }
    }

    /// The entries after those already given, as many as `limit` allows. It does not wait.
    pub fn next_entries(&mut self, limit: Limit) -> Result<Entries<'_>, Error> {
        let region = &self.file.region;
        self.look(limit.before == u64::MAX);
        self.merger.contents.clear();
        if limit.entries == 0 {
            return Ok(self.merger.contents.iter());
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
            self.pass_over(index);
        }
        let contents = &mut self.merger.contents;
        for run in &contents.runs {
            let track = &mut self.tracks[run.track as usize];
            contents.advance(&mut track.cursor, run, run.entries());
            track.cursor_block = if run.is_gap() { NO_BLOCK } else { run.block };
        }
        if self.unplaced > self.unplaced_shown && contents.entries < limit.entries {
            contents.add_unplaced(self.unplaced_shown, self.unplaced, self.times.wall());
            self.unplaced_shown = self.unplaced;
        }
        if region.was_truncated() {
            return Err(self.file.truncation());
        }
        Ok(contents.iter())
    }

    fn pass_over(&mut self, index: u32) {
        let (region, track) = (&self.file.region, &self.tracks[index as usize]);
        let (here, acked) = (self.merger.reached(index, track), region.cursor(index));
        if acked.position > here.position {
            let count = acked.passed().saturating_sub(here.passed());
            self.merger.skip((index, track), Cause::Missed, count, &acked, self.times.wall());
        } else {
            self.merger.skip_backlog(region, (index, track), self.times.wall());
        }
    }

    /// When the first record that this would give was appended.
    pub(super) fn oldest(mut self) -> Result<Option<SystemTime>, Error> {
        let limit = Limit::bytes(0).before(self.mark());
        // Damaged lanes come ahead of that record, one at a time. Beyond these it stays unknown.
        for _ in 0..64 {
            let order = self.file.region.geometry.order;
            let entries = self.next_entries(limit)?;
            if order != Order::Clock || entries.clone().next().is_none() {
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
