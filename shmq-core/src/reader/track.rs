//! A reader's place in one lane, and copying bytes from there.

use std::ops::Range;

use super::times::Age;
use crate::layout::frame::Head;
use crate::layout::lane::{Cursor, NO_BLOCK, Word};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::sys::atomic::{Acquire, Relaxed};
use crate::sys::cpu::prefetch_for_read;

#[derive(Clone)]
pub(crate) struct Track {
    pub(crate) lane: u32,
    /// What has been acknowledged, or for an inspector, shown.
    pub(crate) cursor: Cursor,
    /// A block at or before the cursor's.
    pub(crate) cursor_block: u32,
    /// The lane's word as last seen.
    pub(crate) word: Word,
    /// Where this round's reading ends.
    pub(crate) end: u64,
    /// The total of drops, all of which happened at or before `end` or are in the stream after it.
    pub(crate) dropped: u64,
    /// Frames before this were published before this round's mark was read, whatever they claim.
    pub(crate) overdue: u64,
    /// Frames from here on were published after the reader began, and so in this boot.
    pub(crate) found_end: u64,
    /// The positions that are known to be as they were written. Only a relay's seals ever say otherwise.
    pub(crate) sound: Range<u64>,
    /// For the consumer: when the lane last had news, and whether an acknowledgement is moving it.
    pub(crate) busy_at: u64,
    pub(crate) is_moving: bool,

    // How far the round in progress has read: its position with a block at or before that, the total of
    // drops that it has reported, and the origin in force.
    pub(crate) position: u64,
    pub(crate) block: u32,
    pub(crate) reported: u64,
    pub(crate) origin: Origin,
    /// The serial number of the contents that have a copy of `origin`, and its index there.
    pub(crate) origin_copy: (u64, u32),
    /// The head of its next entry, and which boot that is of.
    pub(crate) head: Head,
    pub(crate) age: Age,
    /// How many bytes to copy on the chance that they belong to the next run.
    pub(crate) read_ahead: usize,
}

impl Track {
    pub(crate) fn new(lane: u32, cursor: Cursor, found_end: u64) -> Self {
        Self {
            lane,
            cursor,
            cursor_block: NO_BLOCK,
            word: Word::default(),
            end: cursor.position,
            dropped: cursor.reported,
            overdue: 0,
            found_end,
            sound: 0..0,
            busy_at: 0,
            is_moving: false,
            position: 0,
            block: NO_BLOCK,
            reported: 0,
            origin: cursor.origin,
            origin_copy: (0, 0),
            head: Head { stamp: 0, meta: 0 },
            age: Age::Unknown,
            read_ahead: 0,
        }
    }

    /// Looks at what the lane has published. A reader that drains up to a mark goes without new
    /// drops, of which there may be no end.
    #[inline]
    pub(crate) fn refresh(&mut self, region: &Region, with_drops: bool) {
        let lane = region.lane(self.lane);
        self.overdue = self.end;
        // Drops first, so that none is reported ahead of a record that came before it.
        if with_drops {
            self.dropped = lane.dropped.load(Acquire);
        }
        self.word = lane.published();
        self.end = self.word.position();
    }

    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        self.end != self.cursor.position || self.dropped > self.cursor.reported
    }

    /// Has a round begin at the cursor.
    #[inline]
    pub(super) fn return_to_cursor(&mut self) {
        self.position = self.cursor.position;
        self.block = self.cursor_block;
        self.reported = self.cursor.reported;
        self.set_origin(self.cursor.origin);
    }

    #[inline]
    pub(super) fn set_origin(&mut self, origin: Origin) {
        self.origin = origin;
        self.origin_copy = (0, 0);
    }

    /// Asks for the first bytes after the cursor, which a round is about to read.
    #[inline]
    pub(crate) fn prefetch(&self, region: &Region, end: u64) {
        if let Some((address, room)) = region.span(self.cursor_block, self.cursor.position) {
            let len = (end.wrapping_sub(self.cursor.position) as usize).min(room).min(256);
            for offset in (0..len).step_by(64).chain([len.saturating_sub(1)]) {
                prefetch_for_read(address.as_ptr().wrapping_add(offset));
            }
        }
    }

    /// The block with `position`, which is usually `hint` itself.
    #[inline(always)]
    pub(crate) fn locate(&self, region: &Region, hint: u32, position: u64) -> Option<u32> {
        if region.pool().holds(hint, region.name(self.lane, position)) {
            return Some(hint);
        }
        self.search(region, hint, position)
    }

    /// The block with `position`: by the links from `hint` or the lane's hints, or from the table.
    #[inline(never)]
    fn search(&self, region: &Region, hint: u32, position: u64) -> Option<u32> {
        let pool = region.pool();
        let name = region.name(self.lane, position);
        let lane = region.lane(self.lane);
        let by_links = pool
            .follow(hint, name)
            .or_else(|| [&lane.head, &lane.first].into_iter().find_map(|hint| pool.follow(hint.load(Relaxed), name)));
        // The table has no block behind the cursor, where an inspector that has fallen behind would look.
        by_links.or_else(|| (position >= region.cursor(self.lane).position).then(|| pool.search(name))?)
    }

    /// Where `position` is mapped, if the links lead there from the round's block. For prefetching only.
    #[inline]
    pub(super) fn address_ahead(&self, region: &Region, position: u64) -> Option<*const u8> {
        let block = region.pool().follow(self.block, region.name(self.lane, position))?;
        Some(region.span(block, position)?.0.as_ptr())
    }

    /// The `N` words at `position`, which is at or after the round's own.
    #[inline(always)]
    pub(super) fn read<const N: usize>(&mut self, region: &Region, position: u64) -> Option<[u64; N]> {
        let block = self.locate(region, self.block, position)?;
        let Some(words) = region.read_words(block, position) else { return self.read_across_blocks(region, position) };
        self.accept_copy(region, block, position).then_some(words)
    }

    #[cold]
    fn read_across_blocks<const N: usize>(&mut self, region: &Region, position: u64) -> Option<[u64; N]> {
        let mut bytes = Vec::with_capacity(8 * N);
        self.copy(region, position, 8 * N, 8 * N, &mut bytes)?;
        Some(bytes.as_chunks().0.first_chunk()?.map(u64::from_ne_bytes))
    }

    /// After a copy from `position` in `block`: tells whether the bytes were the lane's, and remembers the block.
    #[inline(always)]
    fn accept_copy(&mut self, region: &Region, block: u32, position: u64) -> bool {
        let name = region.name(self.lane, position);
        if name == region.name(self.lane, self.position) {
            self.block = block;
        }
        region.pool().still_named(block, name)
    }

    /// Appends to `out` at least `least` bytes from `position`, and up to `most` as far as the last
    /// block touched has them. `position` is at or after the round's own.
    #[inline(always)]
    pub(super) fn copy(
        &mut self,
        region: &Region,
        mut position: u64,
        least: usize,
        most: usize,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let mut block = self.block;
        let mut copied = 0;
        while copied < least {
            block = self.locate(region, block, position)?;
            let len = region.copy_out(block, position, most - copied, out)?;
            if !self.accept_copy(region, block, position) {
                return None;
            }
            copied += len;
            position += len as u64;
        }
        Some(())
    }
}
