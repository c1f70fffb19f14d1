//! Claiming the blocks for an append, and giving back those that it did not use.

use super::{Stamps, Writer};
use crate::layout::lane::{GROWING, NO_BLOCK};
use crate::layout::pool::Name;
use crate::sys::atomic::{Relaxed, Release};
use crate::sys::fault;

impl Writer {
    /// Claims the blocks for the preamble and `size` more bytes. False if the queue is too full.
    #[inline(never)]
    pub(in crate::producer) fn make_room(&mut self, size: usize) -> bool {
        let has_room = self.claim_blocks(size);
        // A first write faults, on a disk for up to milliseconds. If that came after the stamp, other processes'
        // later records would be delivered meanwhile.
        if has_room
            && !self.announced
            && let Some((start, _)) = self.region().span(self.tail, self.position())
        {
            // SAFETY: the byte lies in a block of ours, where the next frame's head will.
            unsafe { start.write_volatile(0) };
        }
        has_room
    }

    #[inline(always)]
    fn claim_blocks(&mut self, size: usize) -> bool {
        self.release_unused_blocks();
        self.end = 0;
        // An inspector cannot take a ticket, so a new one for each block is what ends its drain up to a mark.
        if let Stamps::Ticket(_, last) = &mut self.stamps {
            last.expire();
        }
        let region = self.attachment.region();
        let lane = region.lane(self.index);
        let position = self.position();
        let here = region.name(self.index, position);
        // The block with the new position is claimed even if it stays empty, so the consumer never
        // frees the block that the next link hangs from.
        let end = position + (self.preamble().size() + size) as u64;
        let extra_blocks = region.name(self.index, end).number - here.number;
        let lacks_tail = self.tail == NO_BLOCK;
        if extra_blocks == 0 && !lacks_tail {
            return true;
        }
        let held = || {
            let acked = region.name(self.index, lane.acked.load(Relaxed)).number;
            here.number.saturating_sub(acked) + u64::from(!lacks_tail)
        };
        let more = extra_blocks + u64::from(lacks_tail);
        let blocks = [more, self.blocks_to_leave()];
        let is_admitted =
            self.attachment.admits(self.index, self.tenant.origin.tag(), held, blocks, &mut self.related_backlog)
                || self.is_crashing && self.attachment.admits_last_words(more);
        if !is_admitted {
            return false;
        }
        lane.tail.store(GROWING, Relaxed);
        if lacks_tail {
            lane.resumed_at.store(position, Relaxed);
            let Some(block) = region.pool().claim(here) else {
                lane.tail.store(NO_BLOCK, Relaxed);
                return false;
            };
            region.map_block(block);
            lane.first.store(block, Relaxed);
            self.tail = block;
            self.last_block = block;
        }
        while self.extra_blocks < extra_blocks {
            let Some(block) = region.pool().claim(Name { number: here.number + self.extra_blocks + 1, ..here }) else {
                self.release_extra_blocks();
                return false;
            };
            region.map_block(block);
            region.pool().link(self.last_block, block);
            fault::point("claim-linked");
            self.last_block = block;
            self.extra_blocks += 1;
        }
        true
    }

    /// Gives back the blocks of an append that came to nothing.
    pub(in crate::producer) fn release_unused_blocks(&mut self) {
        if self.extra_blocks != 0 && self.incarnation.is_current() {
            self.release_extra_blocks();
        }
    }

    /// Gives back the blocks beyond the tail, and shows that the lane has stopped growing.
    pub(super) fn release_extra_blocks(&mut self) {
        let pool = self.region().pool();
        let mut name = self.region().name(self.index, self.position());
        let mut block = pool.next(self.tail);
        for _ in 0..self.extra_blocks {
            let next = pool.next(block);
            name.number += 1;
            pool.discard(block, name);
            block = next;
        }
        self.last_block = self.tail;
        self.extra_blocks = 0;
        self.lane().tail.store(self.tail, Release);
    }
}
