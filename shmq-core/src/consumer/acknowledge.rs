//! Acknowledging entries: the cursors move in one commit, and only then are blocks freed and producers told.

use super::repair;
use super::state::Consumer;
use crate::layout::lane::NO_BLOCK;
use crate::layout::pool::Name;
use crate::layout::region::Region;
use crate::reader::contents::UNPLACED;
use crate::reader::track::Track;
use crate::sys::atomic::Relaxed;
use crate::sys::fault;

/// However full the queue stays, a producer that waits for room is woken after this many nanoseconds.
const LONGEST_WITHOUT_WAKE: u64 = 5_000_000;

impl Consumer {
    /// Acknowledges the first `entries` of the batch that was taken last.
    #[inline]
    pub(super) fn acknowledge(&mut self, entries: usize) {
        self.move_cursors(entries);
        let region = self.attachment.region();
        for &(index, _) in &self.moved {
            let track = &self.roster.tracks[index as usize];
            region.lane(track.lane).stage(self.ledger.epoch(), &track.cursor);
            fault::point("staged");
        }
        self.ledger.commit(region);
        fault::point("committed");
        for &(index, old_position) in &self.moved {
            let track = &mut self.roster.tracks[index as usize];
            track.is_moving = false;
            self.has_made_room |= free_blocks(region, track, old_position);
            fault::point("freed");
            region.lane(track.lane).show(&track.cursor);
        }
        self.moved.clear();
        fault::point("acknowledged");
    }

    /// Moves the private cursors over the first `entries`, and lists their tracks in `moved`.
    #[inline]
    fn move_cursors(&mut self, mut entries: usize) {
        let contents = &self.merger.contents;
        for run in &contents.runs {
            let taken = run.entries().min(entries);
            if taken == 0 {
                break;
            }
            entries -= taken;
            if run.track == UNPLACED {
                self.ledger.set_unplaced_reported(run.drops_reported().unwrap_or(0));
                continue;
            }
            let track = &mut self.roster.tracks[run.track as usize];
            if !track.is_moving {
                track.is_moving = true;
                self.moved.push((run.track, track.cursor.position));
            }
            contents.advance(&mut track.cursor, run, taken);
        }
    }

    /// Wakes whoever waits for an acknowledgement, and one of those who wait for room. Waking
    /// more, or for less room, has them fight over it; the next acknowledgement wakes the next.
    #[inline]
    pub(super) fn wake_producers(&mut self, is_caught_up: bool) {
        let region = self.attachment.region();
        region.header().progress.ring_for(i32::MAX);
        let since = self.times.now.wrapping_sub(self.woke_producer_at);
        // The one woken last gets about the time that it needs to fill a quarter of the queue.
        let has_had_its_time = since >= region.geometry.capacity() / 32;
        if is_caught_up || since >= LONGEST_WITHOUT_WAKE || has_had_its_time && region.pool().is_half_free() {
            self.woke_producer_at = self.times.now;
            // A producer that begins to wait just now has seen all the room that there is, unless more was made.
            if std::mem::take(&mut self.has_made_room) || region.header().room.is_armed() {
                region.wake_for_room();
            }
        }
    }

    /// After a report of damage has been acknowledged: stops reading the lane if even its end makes no sense.
    #[cold]
    pub(super) fn set_aside_unless_sound(&mut self, index: u32) {
        let region = self.attachment.region();
        let lane = self.roster.tracks[index as usize].lane;
        if !repair::can_resume(region, lane, region.lane(lane).published().position()) {
            region.lane(lane).aside.store(1, Relaxed);
            self.roster.retain(|track| track.lane != lane);
        }
    }
}

/// Frees the blocks that a track's cursor has left since it stood at `old_position`, and notes the one that it is in.
/// Tells whether there were any.
#[inline]
pub(super) fn free_blocks(region: &Region, track: &mut Track, old_position: u64) -> bool {
    let numbers = region.name(track.lane, old_position).number..region.name(track.lane, track.cursor.position).number;
    let knows_block = || region.pool().holds(track.cursor_block, Name { lane: track.lane, number: numbers.end });
    let has_left_block = !numbers.is_empty();
    if has_left_block || old_position != track.cursor.position && !knows_block() {
        free_numbered(region, track, old_position, numbers);
    }
    has_left_block
}

#[inline(never)]
fn free_numbered(region: &Region, track: &mut Track, old_position: u64, numbers: std::ops::Range<u64>) {
    let pool = region.pool();
    let lane = track.lane;
    let mut block = track.locate(region, track.cursor_block, old_position).unwrap_or(NO_BLOCK);
    if !numbers.is_empty() {
        // One credit for all keeps the counter's cache line from going back and forth.
        pool.credit((numbers.end - numbers.start).min(region.geometry.blocks.into()));
    }
    for number in numbers.clone() {
        let freed = block;
        block = pool.next(freed);
        fault::point("free");
        if !pool.free(freed, Name { lane, number }, true) {
            repair::discard_before(region, lane, numbers.end);
            pool.recount();
            break;
        }
    }
    track.cursor_block = track.locate(region, block, track.cursor.position).unwrap_or(NO_BLOCK);
    region.lane(lane).head.store(track.cursor_block, Relaxed);
}
