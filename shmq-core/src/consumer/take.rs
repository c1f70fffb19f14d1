//! Putting a batch together.

use super::batch::{Batch, Taking};
use super::ledger::Pin;
use super::repair;
use super::state::{Consumer, Look};
use crate::error::Error;
use crate::reader::entry::{Cause, Entry};
use crate::reader::limit::Limit;
use crate::reader::merge::Stop;
use crate::reader::times::{Mark, Times};
use crate::sys::atomic::Relaxed;

impl Consumer {
    /// Takes the oldest entries, as many as `limit` allows, without waiting. They stay in the queue
    /// until the batch is acknowledged.
    ///
    /// It fails only if the file was truncated (see [`survive_truncation`](crate::survive_truncation))
    /// and in a forked child. Other damage is reported in the batch, as a [`Loss`](crate::Loss).
    pub fn take(&mut self, limit: Limit) -> Result<Batch<'_>, Error> {
        self.midway.take_if(|before| *before != limit.before);
        self.look(if limit.before == u64::MAX { Look::Round } else { Look::RoundWithoutDrops })?;
        let is_resumed = self.midway.take().is_some();
        let mut replayed = self.ledger.pin.map(|pin| self.replay(pin, limit));
        if replayed == Some(Stop::CaughtUp) && self.merger.contents.entries == 0 {
            self.ledger.unpin();
            self.ledger.commit(self.attachment.region());
            self.look(Look::Round)?;
            replayed = None;
        }
        let stop = replayed.unwrap_or_else(|| self.merge(self.times, self.unplaced, limit, is_resumed));
        self.check()?;
        Ok(Batch::new(self, Taking { stop, before: limit.before, is_resumed, is_replay: replayed.is_some() }))
    }

    /// An empty batch, with no look at the lanes.
    pub(crate) fn nothing(&mut self) -> Batch<'_> {
        self.merger.contents.clear();
        Batch::new(self, Taking { stop: Stop::Limit, before: 0, is_resumed: false, is_replay: false })
    }

    /// Takes one entry and acknowledges it at once, so a crash of the caller's loses that entry.
    pub fn pop(&mut self) -> Result<Option<Entry<'_>>, Error> {
        self.take(Limit::entries(1))?.ack();
        Ok(self.merger.contents.iter().next())
    }

    /// The present, for [`Limit::before`]: every append that has returned is before it.
    pub fn mark(&mut self) -> Result<Mark, Error> {
        self.midway = None;
        self.look(Look::Round)?;
        Ok(self.times.present())
    }

    #[inline]
    fn merge(&mut self, times: Times, unplaced: u64, limit: Limit, is_resumed: bool) -> Stop {
        let region = self.attachment.region();
        self.merger.contents.clear();
        if !is_resumed {
            self.roster.sort();
        }
        if unplaced > self.ledger.unplaced_reported {
            if limit.entries == 0 {
                return Stop::Limit;
            }
            self.merger.contents.add_unplaced(self.ledger.unplaced_reported, unplaced, times.wall());
        }
        let stop = self.merger.merge(region, &times, limit, &mut self.roster.tracks, is_resumed);
        if let Stop::Broken(index) = stop {
            let track = &mut self.roster.tracks[index as usize];
            if !repair::can_resume(region, track.lane, track.end) {
                // A replay ends before the published position, which may still be sound.
                track.end = track.word.position();
            }
            if repair::can_resume(region, track.lane, track.end) {
                self.merger.skip_backlog(region, (index, track), times.wall());
            } else {
                let here = self.merger.reached(index, track);
                self.merger.skip((index, track), Cause::Damaged, 0, &here, times.wall());
            }
        }
        stop
    }

    /// Merges what is left of a pinned batch, as of the time when it was first taken.
    #[cold]
    fn replay(&mut self, pin: Pin, limit: Limit) -> Stop {
        self.roster.sort();
        let seen: Vec<_> = self.roster.tracks.iter().map(|track| (track.end, track.dropped)).collect();
        for track in &mut self.roster.tracks {
            let (lane, cursor) = (self.attachment.region().lane(track.lane), track.cursor);
            (track.end, track.dropped) = if lane.pin_id.load(Relaxed) == pin.id {
                (lane.pin_position.load(Relaxed).min(track.end).max(cursor.position), lane.pin_reported.load(Relaxed))
            } else {
                (cursor.position, cursor.reported)
            };
            track.overdue = track.end;
        }
        let (times, limit) = (self.times.replayed(pin.time, pin.wall_offset), Limit { before: u64::MAX, ..limit });
        let stop = self.merge(times, pin.unplaced, limit, false);
        self.roster.tracks.iter_mut().zip(seen).for_each(|(track, seen)| (track.end, track.dropped) = seen);
        stop
    }
}
