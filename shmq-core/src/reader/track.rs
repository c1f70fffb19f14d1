//! A reader's place in one lane, and copying bytes from there.

use super::times::Age;
use crate::layout::frame::Head;
use crate::layout::lane::{Cursor, NO_BLOCK, Word};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::sys::atomic::{Acquire, Relaxed};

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
    /// For the consumer: when the lane last had news, and whether an acknowledgement is moving it.
    pub(crate) busy_at: u64,
    pub(crate) is_moving: bool,

    // The working state of one round.
    pub(crate) position: u64,
    pub(crate) block: u32,
    pub(crate) reported: u64,
    pub(crate) origin: Origin,
    /// The serial number of the contents that have a copy of `origin`, and its index there.
    pub(crate) origin_copy: (u64, u32),
    /// The frame that the track has in the heap.
    pub(crate) head: Head,
    pub(crate) age: Age,
    /// How many bytes to copy on the chance that they belong to the next run.
    pub(crate) stride: usize,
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
            busy_at: 0,
            is_moving: false,
            position: 0,
            block: NO_BLOCK,
            reported: 0,
            origin: cursor.origin,
            origin_copy: (0, 0),
            head: Head { stamp: 0, meta: 0 },
            age: Age::Unknown,
            stride: 0,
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

    #[inline]
    pub(super) fn set_origin(&mut self, origin: Origin) {
        (self.origin, self.origin_copy) = (origin, (0, 0));
    }

    /// The block with `position`: by the links from `hint` or the lane's hints, or from the table.
    #[inline]
    pub(crate) fn locate(&self, region: &Region, hint: u32, position: u64) -> Option<u32> {
        let (pool, name) = (region.pool(), region.name(self.lane, position));
        pool.follow(hint, name).or_else(|| {
            let lane = region.lane(self.lane);
            let hinted = [&lane.head, &lane.first].into_iter().find_map(|hint| pool.follow(hint.load(Relaxed), name));
            // An inspector that has fallen behind would search in vain.
            hinted.or_else(|| (position >= region.cursor(self.lane).position).then(|| pool.search(name))?)
        })
    }

    /// Appends to `out` at least `least` bytes from `position`, and up to `most` as far as the last
    /// block touched has them. `position` is at or after the working position.
    #[inline]
    pub(super) fn copy(
        &mut self,
        region: &Region,
        mut position: u64,
        least: usize,
        most: usize,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let (mut block, mut copied) = (self.block, 0);
        while copied < least {
            block = self.locate(region, block, position)?;
            let name = region.name(self.lane, position);
            if name == region.name(self.lane, self.position) {
                self.block = block;
            }
            let len = region.copy_out(block, position, most - copied, out)?;
            region.pool().still_named(block, name).then_some(())?;
            (copied, position) = (copied + len, position + len as u64);
        }
        Some(())
    }
}
