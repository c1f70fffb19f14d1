//! How many lanes and blocks one process may have.
//!
//! The limits follow what is free, as in Choudhury and Hahne's dynamic thresholds for shared switch
//! buffers. They count a process's threads and handles together, those that have ended included.

use super::attachment::Attachment;
use super::lanes::backlog;
use super::process_note::ProcessNote;
use crate::layout::geometry::{SHARE, reserve};
use crate::layout::lane::UNOWNED;
use crate::sys::atomic::Relaxed;

/// A process with no more blocks' worth of backlog than this counts as quiet, and may take from the reserve.
const QUIET: u64 = 2;

/// What a lane is wanted for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// The program has asked for a producer, and may have as many as the queue was made for.
    Producer,
    /// A thread would keep it until it exits, however seldom it appends.
    ForThread,
    /// The threads of a shared producer will borrow it in turn.
    Spare,
}

/// The backlog in other lanes that counts against a lane's share: see `count_related_backlog`. It is
/// counted again only when blocks have been claimed or freed.
#[derive(Clone, Copy, Default)]
pub(crate) struct RelatedBacklog {
    counted_at: Option<u64>,
    blocks: u64,
}

impl Attachment {
    /// Whether this process may have one more lane, which may be one that it has `just_taken`. Only
    /// the lanes of its shared producers count against it.
    pub(super) fn may_take_lane(&self, purpose: Purpose, just_taken: Option<u32>) -> bool {
        if purpose == Purpose::Producer {
            return true;
        }
        let region = self.region();
        let note = self.note();
        let mut own = 0;
        let mut free = 0;
        for (index, (owner, lane)) in (0..).zip(region.owners().iter().zip(region.lanes())) {
            if owner.load(Relaxed) == UNOWNED || Some(index) == just_taken {
                free += 1;
                continue;
            }
            let holder = ProcessNote(lane.process.load(Relaxed));
            own += u32::from(holder.is_for_shared_producer() && holder.is_same_process(note));
        }
        let lanes = region.geometry.lanes;
        match purpose {
            // Each lane holds a block, so under pressure new threads share the lanes that there are.
            Purpose::ForThread => {
                own < (lanes / 4).max(1) && free > lanes / 4 && (own == 0 || region.pool().is_half_free())
            }
            // The last sixteenth goes to processes that have few.
            _ => free > lanes / 16 || own * 8 < free,
        }
    }

    /// Whether `lane`, which is written under `tag` and holds `held()` blocks, may take `more` and still leave
    /// `requested` ones to a producer that waits.
    pub(crate) fn admits(
        &self,
        lane: u32,
        tag: &[u8],
        held: impl Fn() -> u64,
        [more, requested]: [u64; 2],
        related: &mut RelatedBacklog,
    ) -> bool {
        let pool = self.region().pool();
        // The pool is read before `held`, which can only fall meanwhile, so a refusal was right at one moment.
        let used = pool.estimate_used();
        if used < self.least_used.load(Relaxed) {
            self.least_used.store(used, Relaxed);
        }
        let Some(free) = (pool.len() - used).checked_sub(more) else { return false };
        let free = free.saturating_sub(requested);
        let reserve = reserve(pool.len());
        let limit = SHARE * free.saturating_sub(reserve);
        // A relay has one writer, so there is nobody to leave room for.
        if used + more <= limit || self.region().geometry.is_relay {
            return true;
        }
        let wanted = held() + more;
        if wanted > limit.max(QUIET) {
            return false;
        }
        // A process's quiet threads have a little room beside its flooding ones.
        if wanted <= free.saturating_sub(2 * reserve) {
            return true;
        }
        let changes = Some(pool.changes());
        if related.counted_at != changes {
            *related = RelatedBacklog { counted_at: changes, blocks: self.count_related_backlog(lane, tag) };
        }
        // A crowd of newcomers that have nothing in common leaves half of the reserve to the others.
        let may_use_reserve = self.least_used.load(Relaxed) <= pool.len() - reserve / 2;
        wanted + related.blocks <= limit || wanted <= QUIET && related.blocks <= QUIET && may_use_reserve
    }

    /// Whether the record of a crash may take `more` blocks beyond its share. A crash loop leaves half of the reserve.
    #[cold]
    pub(crate) fn admits_last_words(&self, more: u64) -> bool {
        let pool = self.region().pool();
        pool.estimate_used() + more <= pool.len() - reserve(pool.len()) / 2
    }

    /// The blocks' worth of backlog in this process's other lanes, and in those that processes with
    /// the same tag had left before it came.
    #[cold]
    fn count_related_backlog(&self, own_lane: u32, tag: &[u8]) -> u64 {
        let region = self.region();
        let note = self.note();
        let mut of_process = 0;
        let mut of_predecessors = 0;
        for (index, (owner, lane)) in (0..).zip(region.owners().iter().zip(region.lanes())) {
            let Some(bytes) = backlog(region, lane).filter(|&bytes| bytes != 0 && index != own_lane) else { continue };
            let Some(tenant) = lane.tenant() else { continue };
            let owner = owner.load(Relaxed);
            // The note may be from an owner before the latest, and the pid one that a relay has stated.
            let is_ours = note.is_same_process(ProcessNote(lane.process.load(Relaxed)))
                && (tenant.origin.pid() == note.pid() || owner == self.held_lease());
            if is_ours {
                of_process += bytes;
            } else if owner == UNOWNED && tenant.origin.tag() == tag {
                of_predecessors += bytes;
            }
        }
        let shift = region.geometry.block_shift;
        (of_process >> shift) + (of_predecessors >> shift).min(self.least_used.load(Relaxed))
    }
}
