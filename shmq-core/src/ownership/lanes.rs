//! Choosing a lane, and clearing up after its last owner, who may have died at any step.

use super::process_note::ProcessId;
use crate::layout::lane::{GROWING, Lane, MAX_POSITION, NO_BLOCK, UNOWNED};
use crate::layout::region::Region;
use crate::layout::tenure::{Reporting, Tenure};
use crate::sys::atomic::{Acquire, Relaxed, Release};
use crate::sys::fault;

pub(super) fn release(region: &Region, lane: u32) {
    // Release pairs with the next owner's claim.
    region.owners()[lane as usize].store(UNOWNED, Release);
}

/// The bytes that wait in a lane, or `None` if its positions make no sense.
pub(super) fn backlog(region: &Region, lane: &Lane) -> Option<u64> {
    let read = || {
        let acked = lane.acked.load(Acquire);
        let published = lane.published().position();
        published.checked_sub(acked).filter(|&bytes| bytes <= region.geometry.capacity() && published < MAX_POSITION)
    };
    // A reader that is paused between the two loads can see more than the queue holds.
    read().or_else(read)
}

/// Claims the unowned lane that suits a newcomer best: the first with little backlog and no
/// unreported drops or end, or else the one with the least backlog.
pub(super) fn claim_best(region: &Region, mut try_claim: impl FnMut(u32) -> bool) -> Option<u32> {
    let block_size = region.geometry.block_size();
    let is_watched = region.header().exits.is_watched();
    // Each retry means that somebody else got a lane, so there is an end to them.
    for _ in 0..region.geometry.lanes {
        let mut second_best = None;
        for (index, lane) in (0..).zip(region.lanes()) {
            if region.owners()[index as usize].load(Relaxed) != UNOWNED || lane.aside.load(Relaxed) != 0 {
                continue;
            }
            let Some(backlog) = backlog(region, lane) else { continue };
            let has_drops = lane.dropped.load(Relaxed) > lane.reported.load(Relaxed);
            let tenure = if is_watched { lane.tenant_word().tenure() } else { Tenure::Left };
            let is_shown = matches!(tenure, Tenure::Ended(_, Reporting::Shown));
            if has_drops || backlog >= block_size / 2 || tenure.awaits_report() || is_shown {
                // A large backlog counts against the newcomer's share, which is worse than a shared report of drops.
                let rank = (backlog >= block_size, tenure.awaits_report(), has_drops, is_shown, backlog, index);
                second_best = Some(second_best.map_or(rank, |best| rank.min(best)));
            } else if try_claim(index) {
                return Some(index);
            }
        }
        let (.., index) = second_best?;
        if try_claim(index) {
            return Some(index);
        }
    }
    None
}

/// For the new owner of `taken`: counts the end of its `predecessor`, if no other lane is left to have that reported.
pub(super) fn count_displaced_end(region: &Region, taken: u32, predecessor: ProcessId) {
    let exits = &region.header().exits;
    let awaits_report = |lane: &Lane| lane.tenant_word().tenure().awaits_report();
    let names_it = |lane: &&Lane| ProcessId::of_note(lane.process.load(Relaxed)) == predecessor;
    if exits.is_watched()
        && awaits_report(region.lane(taken))
        && !region.lanes().iter().filter(names_it).any(awaits_report)
    {
        exits.unreported.fetch_add(1, Relaxed);
    }
}

/// For a lane's new owner: frees the blocks that were claimed and never published, and returns the
/// block with the published position, or `NO_BLOCK`.
pub(crate) fn recover(region: &Region, index: u32) -> u32 {
    let lane = region.lane(index);
    let pool = region.pool();
    let last = region.name(index, lane.published().position());
    let mut tail = lane.tail.load(Relaxed);
    if tail == NO_BLOCK || pool.holds(tail, last) {
        return tail;
    }
    lane.tail.store(GROWING, Relaxed);
    tail = NO_BLOCK;
    for (block, name) in pool.held().filter(|(_, name)| name.lane == index) {
        if name == last {
            tail = block;
        } else if name.number > last.number {
            fault::point("reclaim-free");
            pool.discard(block, name);
        }
    }
    lane.tail.store(tail, Release);
    tail
}
