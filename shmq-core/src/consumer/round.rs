//! Looking at the lanes, which begins a *round*: the entries that can be put in order now.
//!
//! A round reads its mark and then the lanes, and takes the stamps below the mark. One batch may not
//! hold it all, and the next then resumes it without a new look.

use super::state::Consumer;
use crate::error::Error;
use crate::sys::atomic::Relaxed;

/// Why the consumer looks at the lanes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Look {
    /// To learn whether there is news. That needs no mark, which in ticket order disturbs producers.
    Glance,
    /// To take a batch.
    Round,
    /// To take a batch of what came before an earlier mark. New drops are left out, as they may never end.
    RoundWithoutDrops,
    /// To give the caller a mark.
    Mark,
}

/// What the consumer keeps of its round from one batch to the next.
#[derive(Default)]
pub(super) struct Round {
    /// The total of drops without a lane, as last seen.
    pub(super) unplaced: u64,
    /// Set while the next batch can resume the round: the `Limit::before` that it was begun under.
    pub(super) resumable_before: Option<u64>,
}

impl Consumer {
    /// Begins a round, unless one can be resumed. Tells whether there is anything to take.
    #[inline]
    pub(super) fn look(&mut self, look: Look) -> Result<bool, Error> {
        self.check()?;
        if self.round.resumable_before.is_some() {
            self.times.tick();
            if !self.is_sweep_due() {
                return Ok(true);
            }
            self.round.resumable_before = None;
        }
        let has_news = match self.look_at_lone_lane(look) {
            Some(has_news) => has_news,
            None => self.look_at_all_lanes(look)?,
        };
        let region = self.attachment.region();
        self.roster.park_idle(region, self.times.now, self.pace);
        if look != Look::RoundWithoutDrops {
            self.round.unplaced = region.header().unplaced.load(Relaxed);
        }
        Ok(has_news || self.round.unplaced > self.ledger.unplaced_reported || self.ledger.pin.is_some())
    }

    /// While one lane alone is not parked, its records need no mark. If an append to another lane returned
    /// before one of them began, that lane is on the ready list by the time this one's word shows the record.
    /// `None` if that is not the case, or if a sweep is due.
    #[inline(always)]
    fn look_at_lone_lane(&mut self, look: Look) -> Option<bool> {
        let region = self.attachment.region();
        let (Look::Round, [track]) = (look, &mut self.roster.tracks[..]) else { return None };
        // The acquire in `refresh` keeps the look at the ready list after it.
        track.refresh(region, true);
        if !region.ready().is_empty() {
            return None;
        }
        self.times.begin_round_after_lanes();
        track.overdue = track.end;
        let has_news = track.has_news();
        if has_news {
            track.busy_at = self.times.now;
        }
        (!self.is_sweep_due()).then_some(has_news)
    }

    fn look_at_all_lanes(&mut self, look: Look) -> Result<bool, Error> {
        match look {
            Look::Glance => self.times.tick(),
            _ => self.times.begin_round(self.attachment.region()),
        }
        if self.is_sweep_due() {
            self.sweep();
            self.check()?;
        }
        let region = self.attachment.region();
        self.roster.collect(region, self.ledger.epoch(), self.times.now);
        Ok(self.roster.refresh(region, self.times.now, look != Look::RoundWithoutDrops))
    }
}
