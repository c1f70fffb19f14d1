//! The block pool.
//!
//! A block's owner word is the truth: one compare-exchange allocates the block and records its
//! lane and its *number*, the place it has in that lane's stream. Links, the search cursor and the
//! two counters are hints. A crash can leave the counters showing too much as free; `recount` corrects them.

use super::lane::NO_BLOCK;
use super::room_request::RoomRequest;
use crate::sys::atomic::{AcqRel, Acquire, AtomicU32, AtomicU64, Relaxed, Release, fence};
use crate::sys::fault;

#[repr(C)]
#[derive(Default)]
pub(crate) struct Entry {
    /// Bit 63: held. Bits 16 to 62: the number. Bits 0 to 15: the lane + 1. A consumed block
    /// keeps its name until it is claimed again, so that an inspector can still read it.
    owner: AtomicU64,
    next: AtomicU32,
    /// In a history: where the block's first publication begins. `history::starts` packs it.
    pub(crate) first_start: AtomicU32,
}

#[repr(C)]
#[derive(Default)]
pub(crate) struct Counters {
    claimed: AtomicU64,
    /// Bits 0 to 31: the block to try first. Bits 32 to 63: the claims since that was block 0.
    cursor: AtomicU64,
    /// A `RoomRequest`.
    request: AtomicU64,
    _gap_1: [AtomicU64; 13],
    freed: AtomicU64,
    _gap_2: [AtomicU64; 15],
}

const HELD: u64 = 1 << 63;

/// A block's place: which lane, and which block of its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub(crate) lane: u32,
    pub(crate) number: u64,
}

impl Name {
    fn pack(self) -> u64 {
        (self.number << 16 | u64::from(self.lane.wrapping_add(1))) & !HELD
    }

    fn unpack(word: u64) -> Self {
        Self { lane: u32::from(word as u16).wrapping_sub(1), number: (word & !HELD) >> 16 }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Pool<'a> {
    pub(crate) counters: &'a Counters,
    pub(crate) entries: &'a [Entry],
}

impl<'a> Pool<'a> {
    pub(crate) fn len(self) -> u64 {
        self.entries.len() as u64
    }

    /// The blocks in use. However long the caller is paused, it is no more than were in use at one moment.
    pub(crate) fn estimate_used(self) -> u64 {
        // Acquire keeps the loads in this order, so what is freed in between is never counted as used.
        let claimed = self.counters.claimed.load(Acquire);
        (claimed.wrapping_sub(self.counters.freed.load(Acquire)) as i64).clamp(0, self.len() as i64) as u64
    }

    pub(crate) fn is_half_free(self) -> bool {
        2 * self.estimate_used() <= self.len()
    }

    /// A number that changes whenever a block is claimed or freed.
    pub(crate) fn changes(self) -> u64 {
        self.counters.claimed.load(Relaxed).wrapping_add(self.counters.freed.load(Relaxed))
    }

    pub(crate) fn request(self) -> RoomRequest {
        RoomRequest(self.counters.request.load(Acquire))
    }

    /// It does nothing if another request has come in between.
    pub(crate) fn replace_request(self, old: RoomRequest, new: RoomRequest) {
        let _ = self.counters.request.compare_exchange(old.0, new.0, Relaxed, Relaxed);
    }

    /// Takes a free block, looking at each at most once.
    #[inline]
    pub(crate) fn claim(self, name: Name) -> Option<u32> {
        // Starting again from the lowest free block keeps a light load in the caches. It is done so
        // seldom that the held blocks to step over come to a few for each claim.
        let cursor = self.counters.cursor.load(Relaxed);
        let claims = cursor >> 32;
        let next = cursor as u32 as usize;
        let goes_on = claims < 64 + self.estimate_used() / 16;
        let (claims, start) = if goes_on { (claims, next.min(self.entries.len())) } else { (0, 0) };
        let block = (start..self.entries.len()).chain(0..start).find(|&block| {
            let owner = &self.entries[block].owner;
            let seen = owner.load(Relaxed);
            // Acquire pairs with `free`: the consumer has finished reading the block. Release
            // shows the lane's `resumed_at` to an inspector that sees the new name.
            seen & HELD == 0 && owner.compare_exchange(seen, name.pack() | HELD, AcqRel, Relaxed).is_ok()
        })?;
        // The fence pairs with the one in `still_named`: new bytes are not seen under the old name.
        fence(Release);
        fault::point("claim");
        self.counters.claimed.fetch_add(1, Relaxed);
        self.counters.cursor.store((claims + 1) << 32 | (block as u64 + 1), Relaxed);
        Some(block as u32)
    }

    /// Frees `block` if `name` holds it, and tells whether it did. Only a block that was written
    /// to its end may stay `readable`. The caller then owes the pool a `credit`.
    pub(crate) fn free(self, block: u32, name: Name, readable: bool) -> bool {
        let after = if readable { name.pack() } else { 0 };
        self.entries
            .get(block as usize)
            .is_some_and(|entry| entry.owner.compare_exchange(name.pack() | HELD, after, Release, Relaxed).is_ok())
    }

    /// Counts blocks as free. It comes before the freeing, so a crash never leaves a free block counted as used.
    pub(crate) fn credit(self, blocks: u64) {
        self.counters.freed.fetch_add(blocks, Relaxed);
    }

    /// Credits and frees one block whose bytes nobody may read again.
    pub(crate) fn discard(self, block: u32, name: Name) {
        self.credit(1);
        self.free(block, name, false);
    }

    pub(crate) fn link(self, block: u32, next: u32) {
        if let Some(entry) = self.entries.get(block as usize) {
            entry.next.store(next, Relaxed);
        }
    }

    pub(crate) fn next(self, block: u32) -> u32 {
        self.entries.get(block as usize).map_or(NO_BLOCK, |entry| entry.next.load(Relaxed))
    }

    fn owner(self, block: u32) -> u64 {
        self.entries.get(block as usize).map_or(0, |entry| entry.owner.load(Relaxed))
    }

    pub(crate) fn holds(self, block: u32, name: Name) -> bool {
        self.owner(block) == name.pack() | HELD
    }

    /// Whether the bytes just copied from `block` were those of `name`.
    pub(crate) fn still_named(self, block: u32, name: Name) -> bool {
        fence(Acquire);
        self.owner(block) & !HELD == name.pack()
    }

    /// The block of `name`, if the links lead there from `start`. Each step needs a block with the
    /// next number, so the walk cannot go round.
    pub(crate) fn follow(self, start: u32, name: Name) -> Option<u32> {
        let mut block = start;
        let mut at = Name::unpack(self.owner(start));
        if at.lane != name.lane {
            return None;
        }
        while at.number < name.number {
            block = self.next(block);
            at.number += 1;
            if self.owner(block) & !HELD != at.pack() {
                return None;
            }
        }
        (at == name).then_some(block)
    }

    /// Every held block: a scan of the table.
    pub(crate) fn held(self) -> impl Iterator<Item = (u32, Name)> + 'a {
        let owners = (0..).zip(self.entries).map(|(block, entry)| (block, entry.owner.load(Relaxed)));
        owners.filter(|(_, owner)| owner & HELD != 0).map(|(block, owner)| (block, Name::unpack(owner)))
    }

    pub(crate) fn search(self, name: Name) -> Option<u32> {
        self.held().find(|&(_, held)| held == name).map(|(block, _)| block)
    }

    /// For a lane that nobody writes: frees the blocks that are named beyond `last`, and holds one of those
    /// with that name, `preferred` if it is among them. The caller owes the pool a `recount`.
    pub(crate) fn end_lane_at(self, last: Name, preferred: u32) -> Option<u32> {
        let mut kept = Some(preferred).filter(|&block| self.holds(block, last));
        for (block, entry) in (0..).zip(self.entries) {
            let name = Name::unpack(entry.owner.load(Relaxed));
            if name.lane != last.lane || name.number < last.number || kept == Some(block) {
                continue;
            }
            let is_kept = name == last && kept.is_none();
            entry.owner.store(if is_kept { last.pack() | HELD } else { 0 }, Relaxed);
            kept = kept.or(is_kept.then_some(block));
        }
        kept
    }

    /// Sets the counters right by the table, unless they move during the scan.
    pub(crate) fn recount(self) {
        let read = || [&self.counters.claimed, &self.counters.freed].map(|counter| counter.load(Acquire));
        let before @ [claimed, freed] = read();
        let right = claimed.wrapping_sub(self.held().count() as u64);
        fence(Acquire);
        if right != freed && read() == before {
            let _ = self.counters.freed.compare_exchange(freed, right, Relaxed, Relaxed);
        }
    }
}
