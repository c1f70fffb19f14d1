//! Putting a batch together.

use super::batch::{Batch, Source, Taken};
use super::repair;
use super::round::Look;
use super::state::Consumer;
use crate::error::Error;
use crate::reader::entry::{Cause, Entry};
use crate::reader::limit::Limit;
use crate::reader::merge::Stop;
use crate::reader::times::Mark;

impl Consumer {
    /// Takes the oldest entries, as many as `limit` allows, without waiting. They stay in the queue
    /// until the batch is acknowledged.
    ///
    /// It fails only if the file was truncated (see [`survive_truncation`](crate::survive_truncation))
    /// and in a forked child. Other damage is reported in the batch, as a [`Loss`](crate::Loss).
    pub fn take(&mut self, limit: Limit) -> Result<Batch<'_>, Error> {
        if self.round.resumable_before != Some(limit.before) {
            self.round.resumable_before = None;
        }
        self.look(if limit.before == u64::MAX { Look::Round } else { Look::RoundWithoutDrops })?;
        let (source, stop) = if self.round.resumable_before.take().is_some() {
            (Source::ResumedRound, self.merge(self.round.unplaced, limit, true))
        } else if let Some(stop) = self.replay_if_pinned(limit)? {
            (Source::Replay, stop)
        } else {
            (Source::NewRound, self.merge_anew(self.round.unplaced, limit))
        };
        self.check()?;
        Ok(Batch::new(self, Taken { source, stop, before: limit.before }))
    }

    /// `None` unless some of a pinned batch is left. A pin of which nothing is left is removed.
    #[inline]
    fn replay_if_pinned(&mut self, limit: Limit) -> Result<Option<Stop>, Error> {
        let Some(pin) = self.ledger.pin else { return Ok(None) };
        let stop = self.replay(pin, limit);
        if stop != Stop::CaughtUp || self.merger.contents.entries != 0 {
            return Ok(Some(stop));
        }
        self.ledger.unpin();
        self.ledger.commit(self.attachment.region());
        self.look(Look::Round)?;
        Ok(None)
    }

    /// An empty batch, with no look at the lanes.
    pub(crate) fn nothing(&mut self) -> Batch<'_> {
        self.merger.contents.clear();
        Batch::new(self, Taken { source: Source::NewRound, stop: Stop::Limit, before: 0 })
    }

    /// Takes one entry and acknowledges it at once, so a crash of the caller's loses that entry.
    pub fn pop(&mut self) -> Result<Option<Entry<'_>>, Error> {
        self.take(Limit::entries(1))?.ack();
        Ok(self.merger.contents.iter().next())
    }

    /// The present, for [`Limit::before`]: every append that has returned is before it.
    pub fn mark(&mut self) -> Result<Mark, Error> {
        self.round.resumable_before = None;
        self.look(Look::Mark)?;
        Ok(self.times.present())
    }

    /// Merges from the cursors.
    #[inline]
    pub(super) fn merge_anew(&mut self, unplaced: u64, limit: Limit) -> Stop {
        self.roster.sort();
        self.merge(unplaced, limit, false)
    }

    /// Fills the batch: first a report of the drops without a lane up to the total `unplaced`, and then the lanes.
    fn merge(&mut self, unplaced: u64, limit: Limit, is_resumed: bool) -> Stop {
        self.merger.contents.clear();
        if unplaced > self.ledger.unplaced_reported {
            if limit.entries == 0 {
                return Stop::Limit;
            }
            self.merger.contents.add_unplaced(self.ledger.unplaced_reported, unplaced, self.times.wall());
        }
        let stop = self.merger.merge(self.attachment.region(), &self.times, limit, &mut self.roster.tracks, is_resumed);
        if let Stop::Broken(index) = stop {
            self.report_damage(index);
        }
        stop
    }

    /// Ends the batch with a report that passes over the lane's backlog, or that stays put if the lane has no sound end.
    #[cold]
    fn report_damage(&mut self, index: u32) {
        let region = self.attachment.region();
        let track = &mut self.roster.tracks[index as usize];
        if !repair::can_resume(region, track.lane, track.end) {
            // A replay ends before the published position, which may still be sound.
            track.end = track.word.position();
        }
        if repair::can_resume(region, track.lane, track.end) {
            self.merger.skip_backlog(region, (index, track), self.times.wall());
        } else {
            let here = self.merger.reached(index, track);
            self.merger.skip((index, track), Cause::Damaged, 0, &here, self.times.wall());
        }
    }
}
