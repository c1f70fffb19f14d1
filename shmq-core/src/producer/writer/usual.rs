//! The usual append: one record without fields, into the current block. All of it is inlined.
//!
//! The stamp is taken first. A reading of the clock waits for every instruction before it, whereas the copy can
//! run beside the arithmetic that follows it.

use std::ptr::NonNull;

use super::Writer;
use crate::deferred::Dialect;
use crate::layout::frame::{self, HEAD, Head, Level};
use crate::layout::lane::Word;
use crate::producer::draft::Draft;
use crate::sys::bytes::copy;
use crate::sys::cpu::{prefetch_for_write, seldom};
use crate::sys::fault;

/// How far ahead of an append cache lines are asked for, in bytes.
const AHEAD: usize = 768;

/// A message that has been written in place.
pub struct Filled {
    /// Of what is stored.
    pub len: usize,
    /// The most bytes that it can have once it is rendered.
    pub longest_text: usize,
    /// The record's.
    pub level: Level,
    /// How it is to be rendered.
    pub dialect: Dialect,
}

/// A frame that has been stamped, and the lane's word before it.
#[derive(Clone, Copy)]
struct OpenFrame {
    start: NonNull<u8>,
    word: Word,
}

impl OpenFrame {
    #[inline(always)]
    fn message(self) -> NonNull<u8> {
        // SAFETY: a frame is opened only where its head has room.
        unsafe { self.start.add(HEAD) }
    }

    #[inline(always)]
    fn write_head(self, len: usize, level: Level, dialect: Dialect) {
        // The message lies within a block, so its length has 16 bits, which makes the check cheaper.
        let head = Head::new(0, self.word.0, usize::from(len as u16), frame::PLAIN, level).with_flag(dialect as u8);
        // SAFETY: as above, and a frame is aligned to 8.
        unsafe { self.start.add(8).cast().write(head.meta) };
        fault::point("write");
    }
}

impl Writer {
    /// Appends a record whose message has `len` bytes. False, with nothing appended, if it is no usual one.
    /// Also false if the file has been abandoned meanwhile, for which the general path has the error.
    #[inline(always)]
    pub(in crate::producer) fn try_append(&mut self, draft: &impl Draft, len: usize) -> bool {
        let level = draft.level();
        if len > u16::MAX.into() || frame::size(len) >= self.room() || !self.is_ready_for(level) {
            seldom();
            return false;
        }
        let stamp = self.stamp();
        // SAFETY: the frame has room.
        let frame = unsafe { self.open_frame(stamp) };
        let mut written = 0_usize;
        frame.write_head(len, level, draft.dialect());
        draft.message(
            #[inline(always)]
            |piece| {
                let start = written;
                written = start.saturating_add(piece.len());
                if written <= len {
                    // SAFETY: the piece ends within the frame, which has room.
                    unsafe { copy(piece, frame.message().add(start)) };
                }
            },
        );
        if written != len {
            return false;
        }
        self.publish(frame.word.advanced(frame::size(len)), 1);
        self.is_still_drained()
    }

    /// The same for a message that `fill` measures as it writes, at a level that the caller has checked.
    ///
    /// # Safety
    /// `fill` gets a place and how many bytes it may write there, and must not claim to have written more.
    #[inline(always)]
    pub(in crate::producer) unsafe fn try_fill(
        &mut self,
        fill: impl FnOnce(NonNull<u8>, usize) -> Option<Filled>,
    ) -> bool {
        let stamp = self.stamp();
        // A frame must leave some of the block, whatever its padding.
        let room = self.end.checked_sub(self.position()).and_then(|room| (room as usize).checked_sub(HEAD + 8));
        let Some(room) = room.filter(|_| self.incarnation.is_current() && self.knows_level()) else {
            seldom();
            return false;
        };
        // SAFETY: the head has room.
        let frame = unsafe { self.open_frame(stamp) };
        let Some(filled) = fill(frame.message(), room).filter(|filled| filled.longest_text <= self.max_record) else {
            seldom();
            return false;
        };
        frame.write_head(filled.len, filled.level, filled.dialect);
        self.publish(frame.word.advanced(frame::size(filled.len)), 1);
        self.is_still_drained()
    }

    #[inline(always)]
    fn is_ready_for(&self, level: Level) -> bool {
        self.incarnation.is_current() && self.knows_level() && level <= self.min_level
    }

    /// # Safety
    /// A frame's head has room below `end`.
    #[inline(always)]
    unsafe fn open_frame(&self, stamp: u64) -> OpenFrame {
        let word = self.word;
        let start = self.base.wrapping_add(word.position() as usize);
        // The lines must be here by the time that later appends store to them.
        prefetch_for_write::<AHEAD>(start);
        prefetch_for_write::<{ AHEAD + 64 }>(start);
        // SAFETY: the bytes up to `end` lie in our block, unpublished.
        unsafe {
            start.cast::<u64>().write(stamp);
            OpenFrame { start: NonNull::new_unchecked(start), word }
        }
    }
}
