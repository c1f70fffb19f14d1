//! A batch, and what acknowledging or pinning it does to the region.

use std::fmt;

use super::ledger::Pin;
use super::repair;
use super::state::Consumer;
use crate::error::{Error, ErrorKind};
use crate::layout::header::MAX_CHECKPOINT;
use crate::layout::lane::NO_BLOCK;
use crate::layout::pool::Name;
use crate::layout::region::Region;
use crate::reader::contents::{Entries, UNPLACED};
use crate::reader::entry::{Entry, Record};
use crate::reader::merge::Stop;
use crate::reader::track::Track;
use crate::sys::atomic::{Relaxed, Release, fence};
use crate::sys::fault;

/// However full the queue stays, a waiting producer is woken after this many nanoseconds.
const ROUSE: u64 = 5_000_000;

/// A private copy of the queue's oldest entries. Dropping it puts them back.
///
/// # Exactly once
///
/// Writing a batch out and then acknowledging it delivers it at least once. To deliver it exactly
/// once, note where the output ends with [`set_checkpoint`](Self::set_checkpoint), [`pin`](Self::pin)
/// the batch, write it, and acknowledge it. After a crash the same batch comes again as a
/// [replay](Self::is_replay), and what lies beyond the checkpoint tells how much of it was written.
#[must_use = "acknowledge the batch, or its entries come again"]
pub struct Batch<'a> {
    consumer: &'a mut Consumer,
    taking: Taking,
    new_checkpoint: Option<Vec<u8>>,
}

/// How a batch came about.
#[derive(Clone, Copy)]
pub(super) struct Taking {
    pub(super) stop: Stop,
    pub(super) before: u64,
    pub(super) is_resumed: bool,
    pub(super) is_replay: bool,
}

impl<'a> Batch<'a> {
    /// The most that a checkpoint may hold, in bytes.
    pub const MAX_CHECKPOINT: usize = MAX_CHECKPOINT;

    pub(super) fn new(consumer: &'a mut Consumer, taking: Taking) -> Self {
        Self { consumer, taking, new_checkpoint: None }
    }

    /// The number of entries: records and reports of loss.
    #[inline]
    pub fn len(&self) -> usize {
        self.consumer.merger.contents.entries
    }

    /// Whether there are no entries.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The entries, in order.
    #[inline]
    pub fn iter(&self) -> Entries<'_> {
        self.consumer.merger.contents.iter()
    }

    /// The records, in order, without the reports of loss.
    #[inline]
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        self.iter().records()
    }

    /// Acknowledges every entry, which takes it out of the queue.
    #[inline]
    pub fn ack(self) {
        self.ack_prefix(usize::MAX);
    }

    /// Acknowledges the first `entries` entries in one atomic step, and puts the rest back.
    pub fn ack_prefix(mut self, entries: usize) {
        let entries = entries.min(self.len());
        if entries == 0 && self.new_checkpoint.is_none() || !self.consumer.role.is_ours() {
            return;
        }
        let (is_whole, Taking { stop, before, is_resumed, is_replay }) = (entries == self.len(), self.taking);
        if is_whole && (!is_replay || stop == Stop::CaughtUp) {
            self.consumer.ledger.unpin();
        }
        self.note_checkpoint();
        let consumer = self.consumer;
        consumer.acknowledge(entries);
        consumer.rouse(is_whole && stop == Stop::CaughtUp);
        consumer.caught_up_at = consumer.times.now;
        consumer.owes_nap = is_whole && stop == Stop::CaughtUp && !is_resumed;
        match stop {
            Stop::Midway if is_whole && !is_replay => consumer.midway = Some(before),
            Stop::Broken(index) if is_whole => consumer.set_aside_unless_sound(index),
            _ => {}
        }
    }

    /// Has `checkpoint` committed in one step with the next pin or acknowledgement of this batch.
    pub fn set_checkpoint(&mut self, checkpoint: &[u8]) -> Result<(), Error> {
        if checkpoint.len() > MAX_CHECKPOINT {
            let cause = format!("the checkpoint has {} bytes; give {MAX_CHECKPOINT} at most", checkpoint.len());
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        self.new_checkpoint = Some(checkpoint.to_vec());
        Ok(())
    }

    /// See [`Consumer::checkpoint`].
    pub fn checkpoint(&self) -> &[u8] {
        self.consumer.checkpoint()
    }

    /// Fixes this batch: until its entries are acknowledged, this consumer and later ones take
    /// exactly these, in the same order and with the same times, and no others beside them. Only
    /// the origin of a report of drops may change, if its lane has had another owner or tag since.
    pub fn pin(&mut self) {
        if !self.consumer.role.is_ours() {
            return;
        }
        self.note_checkpoint();
        if self.consumer.ledger.pin.is_none() && !self.is_empty() {
            self.consumer.stage_pin();
        }
        self.consumer.ledger.commit(self.consumer.attachment.region());
        fault::point("pinned");
    }

    /// Whether these entries are from a batch that was pinned and not acknowledged. With a lower
    /// limit than the first time, it takes several batches to replay them all.
    pub fn is_replay(&self) -> bool {
        self.taking.is_replay
    }

    /// See [`Consumer::set_status`].
    pub fn set_status(&mut self, status: &str) {
        self.consumer.set_status(status);
    }

    /// The number and the time of its pin, which together no other batch of any queue has.
    pub(crate) fn pin_identity(&self) -> Option<[u64; 2]> {
        self.consumer.ledger.pin.map(|pin| [pin.id, pin.time])
    }

    pub(crate) fn record_count(&self) -> usize {
        self.consumer.merger.contents.records()
    }

    pub(crate) fn region(&self) -> &Region {
        self.consumer.attachment.region()
    }

    fn note_checkpoint(&mut self) {
        if let Some(checkpoint) = self.new_checkpoint.take() {
            (self.consumer.ledger.checkpoint, self.consumer.ledger.note_changed) = (checkpoint, true);
        }
    }
}

impl Consumer {
    fn stage_pin(&mut self) {
        let region = self.attachment.region();
        let id = region.header().pins.fetch_add(1, Relaxed).wrapping_add(1).max(1);
        // Pairs with `history::pending`: new ends are not seen without the new number.
        fence(Release);
        let mut unplaced = self.ledger.unplaced_reported;
        for run in &self.merger.contents.runs {
            let (end, reported) = run.reach();
            let Some(track) = self.roster.tracks.get(run.track as usize) else {
                unplaced = reported.unwrap_or(unplaced);
                continue;
            };
            let lane = region.lane(track.lane);
            if lane.pin_id.load(Relaxed) != id {
                lane.pin_id.store(id, Relaxed);
                lane.pin_reported.store(track.cursor.reported, Relaxed);
            }
            lane.pin_position.store(end, Relaxed);
            reported.inspect(|&total| lane.pin_reported.store(total, Relaxed));
        }
        region.header().record_boot(self.attachment.clock().boot, self.times.wall_offset);
        self.ledger.pin = Some(Pin { id, unplaced, time: self.times.wall(), wall_offset: self.times.wall_offset });
        self.ledger.note_changed = true;
    }

    fn acknowledge(&mut self, mut entries: usize) {
        let (region, contents, tracks) = (self.attachment.region(), &self.merger.contents, &mut self.roster.tracks);
        for run in &contents.runs {
            let taken = run.entries().min(entries);
            if taken == 0 {
                break;
            }
            entries -= taken;
            if run.track == UNPLACED {
                (self.ledger.unplaced_reported, self.ledger.note_changed) = (run.reach().1.unwrap_or(0), true);
                continue;
            }
            let track = &mut tracks[run.track as usize];
            if !std::mem::replace(&mut track.is_moving, true) {
                self.moved.push((run.track, track.cursor.position));
            }
            contents.advance(&mut track.cursor, run, taken);
        }
        for &(index, _) in &self.moved {
            let track = &tracks[index as usize];
            region.lane(track.lane).stage(self.ledger.epoch(), &track.cursor);
            fault::point("staged");
        }
        self.ledger.commit(region);
        fault::point("committed");
        for (index, from) in self.moved.drain(..) {
            let track = &mut tracks[index as usize];
            track.is_moving = false;
            free_blocks(region, track, from);
            fault::point("freed");
            region.lane(track.lane).show(&track.cursor);
        }
        fault::point("acknowledged");
    }

    /// Wakes whoever waits for an acknowledgement, and one of those who wait for room. Waking
    /// more, or for less room, has them fight over it; the next acknowledgement wakes the next.
    fn rouse(&mut self, is_caught_up: bool) {
        let region = self.attachment.region();
        region.header().progress.ring_for(i32::MAX);
        let since = self.times.now.wrapping_sub(self.roused_at);
        // The one woken last gets about the time that it needs to fill a quarter of the queue.
        let is_due = || since >= region.geometry.capacity() / 32 && region.pool().is_half_free();
        if is_caught_up || since >= ROUSE || is_due() {
            self.roused_at = self.times.now;
            region.header().room.ring_for(1);
        }
    }

    #[cold]
    fn set_aside_unless_sound(&mut self, index: u32) {
        let (region, track) = (self.attachment.region(), &self.roster.tracks[index as usize]);
        let lane = track.lane;
        if !repair::can_resume(region, lane, region.lane(lane).published().position()) {
            region.lane(lane).aside.store(1, Relaxed);
            self.roster.retain(|track| track.lane != lane);
        }
    }
}

/// Frees the blocks that a track's cursor has left since it stood at `from`.
#[inline]
pub(super) fn free_blocks(region: &Region, track: &mut Track, from: u64) {
    if from == track.cursor.position {
        return;
    }
    let (pool, lane) = (region.pool(), track.lane);
    let numbers = region.name(lane, from).number..region.name(lane, track.cursor.position).number;
    let mut block = track.locate(region, track.cursor_block, from).unwrap_or(NO_BLOCK);
    if !numbers.is_empty() {
        // One credit for all keeps the counter's cache line from going back and forth.
        pool.credit((numbers.end - numbers.start).min(region.geometry.blocks.into()));
        let all_freed = numbers.clone().all(|number| {
            let next = pool.next(block);
            fault::point("free");
            pool.free(std::mem::replace(&mut block, next), Name { lane, number }, true)
        });
        if !all_freed {
            repair::discard_before(region, lane, numbers.end);
            pool.recount();
        }
    }
    track.cursor_block = track.locate(region, block, track.cursor.position).unwrap_or(NO_BLOCK);
    region.lane(lane).head.store(track.cursor_block, Relaxed);
}

impl<'b> IntoIterator for &'b Batch<'_> {
    type Item = Entry<'b>;
    type IntoIter = Entries<'b>;

    #[inline]
    fn into_iter(self) -> Entries<'b> {
        self.iter()
    }
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().fmt(f)
    }
}
