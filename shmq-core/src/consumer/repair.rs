//! Putting right what a dead consumer left half done, and what somebody overwrote.
//!
//! A lane whose frames make no sense is skipped to its published position, with a report. If that
//! position makes no sense either, the lane is *set aside*: reported once, and then neither read
//! nor given to a new producer until its owner publishes a sound position or is gone.

use super::ledger::Ledger;
use crate::layout::lane::{Cursor, GROWING, NO_BLOCK};
use crate::layout::region::Region;
use crate::layout::seal::Sealing;
use crate::ownership::Attachment;
use crate::sys::atomic::{Relaxed, Release};
use crate::sys::fault;

/// Frees the blocks that no stream leads to: those that a dead consumer acknowledged and did not
/// get to free, and those whose owner word was overwritten.
pub(super) fn free_strays(attachment: &Attachment, epoch: u64) {
    let region = attachment.region();
    for (block, name) in region.pool().held().filter(|_| !fault::skipped("skip-strays")) {
        let Some(lane) = region.lanes().get(name.lane as usize) else {
            region.pool().discard(block, name);
            continue;
        };
        let number = |position| region.name(name.lane, position).number;
        let is_behind = |position| name.number < number(position);
        let is_ahead = || {
            let end = lane.published().position();
            name.number > number(end) || lane.tail.load(Relaxed) == NO_BLOCK && lane.cursor(epoch).position == end
        };
        if is_behind(lane.acked.load(Relaxed)) {
            if is_behind(lane.cursor(epoch).position.min(lane.published().position())) {
                region.pool().discard(block, name);
            }
        // Only while the lane has no owner is a block ahead of it nobody's. What an owner left when
        // it died is the janitor's.
        } else if is_ahead() {
            attachment.tidy(name.lane, || {
                if is_ahead() && lane.tail.load(Relaxed) != GROWING {
                    region.pool().discard(block, name);
                }
            });
        }
    }
}

/// Makes the tables of a sealed relay agree with its lane, as a power cut may have left each page at
/// another moment. The seals then tell which publications are whole.
pub(super) fn align_relay_tables(region: &Region) {
    let lane = region.lane(0);
    if !region.geometry.is_relay || Sealing::of(lane).is_none() {
        return;
    }
    // The later slot may be staged in part, and the other one was committed before it.
    let [one, other] = lane.slot_epochs();
    let committed = one.max(other).saturating_sub(1);
    if region.commit().epoch() < committed {
        region.header().commit.store(region.commit().with_epoch(committed).0, Release);
    }
    let published = lane.published().position();
    let last = region.name(0, published);
    let has_backlog = region.cursor(0).position != published;
    let tail = region.pool().end_lane_at(last, lane.tail.load(Relaxed));
    let tail = tail.or_else(|| has_backlog.then(|| region.pool().claim(last))?);
    lane.tail.store(tail.unwrap_or(NO_BLOCK), Release);
}

/// Frees a lane's blocks with numbers below `number`, by the table instead of the links.
#[cold]
pub(super) fn discard_before(region: &Region, lane: u32, number: u64) {
    let pool = region.pool();
    for (block, name) in pool.held().filter(|(_, name)| name.lane == lane && name.number < number) {
        pool.discard(block, name);
    }
}

/// Whether a lane's stream can go on from `position`.
pub(super) fn can_resume(region: &Region, lane: u32, position: u64) -> bool {
    region.pool().search(region.name(lane, position)).is_some()
}

/// Brings back the lanes that were set aside, where that has become possible.
pub(super) fn mend(attachment: &Attachment, ledger: &mut Ledger) {
    let region = attachment.region();
    for (index, lane) in (0..).zip(region.lanes()).filter(|(_, lane)| lane.aside.load(Relaxed) != 0) {
        let mut mend = |is_claimed: bool| {
            let cursor = lane.cursor(ledger.epoch());
            let word = lane.published();
            if word.position() == cursor.position || can_resume(region, index, word.position()) {
                lane.aside.store(0, Relaxed);
            } else if is_claimed {
                discard_before(region, index, u64::MAX);
                let skipped =
                    cursor.skipped.wrapping_add(cursor.unread(lane.appended(word), region.geometry.capacity()));
                let cursor = Cursor { position: 0, skipped, ..cursor };
                lane.stage(ledger.epoch(), &cursor);
                ledger.commit(region);
                lane.initialise(cursor.passed());
                lane.show(&cursor);
                lane.aside.store(0, Release);
            }
        };
        if !attachment.tidy(index, || mend(true)) {
            mend(false);
        }
    }
}
