//! The usual append: one record without fields, into the current block. All of it is inlined.

use std::ptr::NonNull;

use super::Writer;
use crate::deferred::Dialect;
use crate::layout::frame::{self, HEAD, Head, Level};
use crate::producer::draft::Draft;
use crate::sys::cpu::{copy, prefetch_for_write};
use crate::sys::fault;

/// How far ahead of an append cache lines are asked for, in bytes.
const AHEAD: usize = 768;

impl Writer {
    /// Appends a record whose message has `len` bytes. False, with nothing appended, if it is no usual one.
    #[inline(always)]
    pub(in crate::producer) fn try_append(&mut self, draft: &impl Draft, len: usize) -> bool {
        let level = draft.level();
        if len >= self.room || frame::size(len) >= self.room || !self.is_ready_for(level) {
            return false;
        }
        let message = self.begin_frame();
        let mut written = 0_usize;
        self.write_head(len, level, draft.dialect());
        draft.message(
            #[inline(always)]
            |piece| {
                let start = written;
                written = start.saturating_add(piece.len());
                if written <= len {
                    // SAFETY: the piece ends within the frame, which has room.
                    unsafe { copy(piece, message.add(start)) };
                }
            },
        );
        if written == len {
            self.end_frame(len);
        }
        written == len
    }

    /// The same for a message that `fill` measures as it writes. It gets a place and how many bytes it
    /// may write there, and returns how many it did.
    #[inline(always)]
    pub(in crate::producer) fn try_fill(
        &mut self,
        level: Level,
        dialect: Dialect,
        fill: impl FnOnce(NonNull<u8>, usize) -> Option<usize>,
    ) -> bool {
        // A frame must leave some of the block, whatever its padding.
        let Some(room) = self.room.checked_sub(HEAD + 8).filter(|_| self.is_ready_for(level)) else { return false };
        let Some(len) = fill(self.begin_frame(), room).filter(|&len| len <= room) else { return false };
        self.write_head(len, level, dialect);
        self.end_frame(len);
        true
    }

    #[inline(always)]
    fn is_ready_for(&self, level: Level) -> bool {
        self.incarnation.is_current() && self.knows_level() && level <= self.min_level
    }

    /// Where the message goes. For this and the next two, the frame must be smaller than `room`.
    #[inline(always)]
    fn begin_frame(&mut self) -> NonNull<u8> {
        // The swap that publishes waits for the frame's stores, so their lines must be here by then.
        prefetch_for_write(self.at.as_ptr().wrapping_add(AHEAD));
        prefetch_for_write(self.at.as_ptr().wrapping_add(AHEAD + 64));
        // SAFETY: `room` bytes at `at` lie in our block, unpublished.
        unsafe { self.at.add(HEAD) }
    }

    #[inline(always)]
    fn write_head(&mut self, len: usize, level: Level, dialect: Dialect) {
        let head = Head::new(0, self.position(), len, frame::PLAIN, level).with_flag(dialect as u8);
        // SAFETY: as above, and a frame is aligned to 8.
        unsafe { self.at.add(8).cast().write(head.meta) };
        fault::point("write");
    }

    #[inline(always)]
    fn end_frame(&mut self, len: usize) {
        let frame = self.at;
        let size = frame::size(len);
        // SAFETY: as above.
        self.at = unsafe { frame.add(size) };
        self.room -= size;
        self.advance(size, 1);
        // Last, so that the other stores drain while the clock is read.
        let stamp = self.stamp();
        // SAFETY: as above.
        unsafe { frame.cast().write(stamp) };
        self.publish();
    }
}
