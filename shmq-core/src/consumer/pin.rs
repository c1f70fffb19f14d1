//! A *pin* fixes a batch, so that every consumer takes the same entries until they are acknowledged.
//!
//! Each lane of the batch holds the pin's number and where the batch ends there. The ledger commits that
//! number. Taking the batch again is a *replay*: a merge up to those ends, dated as the first one was.

use super::ledger::Pin;
use super::state::Consumer;
use crate::reader::contents::UNPLACED;
use crate::reader::limit::Limit;
use crate::reader::merge::Stop;
use crate::sys::atomic::{Relaxed, Release, fence};

impl Consumer {
    /// Pins the batch that was taken last, as of the ledger's next commit.
    pub(super) fn stage_pin(&mut self) {
        let region = self.attachment.region();
        let id = region.header().pins.fetch_add(1, Relaxed).wrapping_add(1).max(1);
        // Pairs with `history::pending`: new ends are not seen without the new number.
        fence(Release);
        let mut unplaced = self.ledger.unplaced_reported;
        for run in &self.merger.contents.runs {
            if run.track == UNPLACED {
                unplaced = run.drops_reported().unwrap_or(unplaced);
                continue;
            }
            let track = &self.roster.tracks[run.track as usize];
            let lane = region.lane(track.lane);
            if lane.pin_id.load(Relaxed) != id {
                lane.pin_id.store(id, Relaxed);
                lane.pin_reported.store(track.cursor.reported, Relaxed);
            }
            lane.pin_position.store(run.end, Relaxed);
            if let Some(total) = run.drops_reported() {
                lane.pin_reported.store(total, Relaxed);
            }
        }
        region.header().record_boot(self.attachment.clock().boot, self.times.wall_offset);
        self.ledger.set_pin(Pin { id, unplaced, time: self.times.wall(), wall_offset: self.times.wall_offset });
    }

    /// Merges what is left of the pinned batch.
    #[cold]
    pub(super) fn replay(&mut self, pin: Pin, limit: Limit) -> Stop {
        self.roster.sort();
        let true_ends: Vec<_> = self.roster.tracks.iter().map(|track| (track.end, track.dropped)).collect();
        for track in &mut self.roster.tracks {
            let lane = self.attachment.region().lane(track.lane);
            if lane.pin_id.load(Relaxed) == pin.id {
                track.end = lane.pin_position.load(Relaxed).min(track.end).max(track.cursor.position);
                track.dropped = lane.pin_reported.load(Relaxed);
            } else {
                track.end = track.cursor.position;
                track.dropped = track.cursor.reported;
            }
            track.overdue = track.end;
        }
        let times = self.times;
        self.times = times.replayed(pin.time, pin.wall_offset);
        let stop = self.merge_anew(pin.unplaced, Limit { before: u64::MAX, ..limit });
        self.times = times;
        for (track, (end, dropped)) in self.roster.tracks.iter_mut().zip(true_ends) {
            track.end = end;
            track.dropped = dropped;
        }
        stop
    }
}
