//! Writing frames into claimed blocks.

use std::ptr::NonNull;

use super::draft::{Draft, Measure, stored_types};
use crate::layout::frame::{self, Head, Level};
use crate::layout::region::Region;
use crate::sys::bytes::copy;
use crate::sys::fault;

/// Writes bytes along the blocks that a writer has claimed, and never beyond them.
pub(super) struct Stream<'a> {
    pub(super) region: &'a Region,
    pub(super) lane: u32,
    /// The address of `position` in `block`, with `room` bytes there that may be written.
    pub(super) at: NonNull<u8>,
    pub(super) room: usize,
    pub(super) block: u32,
    pub(super) last_number: u64,
    pub(super) position: u64,
    pub(super) stamp: u64,
    pub(super) failed: bool,
}

impl Stream<'_> {
    pub(super) fn enter(&mut self, block: u32) {
        match self.region.span(block, self.position) {
            Some((at, room)) => (self.block, self.at, self.room) = (block, at, room),
            None => (self.failed, self.room) = (true, 0),
        }
    }

    #[inline]
    pub(super) fn put(&mut self, bytes: &[u8]) {
        if bytes.len() < self.room {
            self.put_within(bytes);
        } else {
            self.put_across(bytes);
        }
    }

    /// `bytes` is no longer than `room`.
    #[inline]
    fn put_within(&mut self, bytes: &[u8]) {
        // SAFETY: `room` bytes at `at` lie in a block of ours, unpublished.
        unsafe { copy(bytes, self.at) };
        self.skip_within(bytes.len());
    }

    #[inline]
    fn skip_within(&mut self, len: usize) {
        self.room -= len;
        self.position += len as u64;
        // SAFETY: `len` was within `room`, so this is in the block or at its end.
        self.at = unsafe { self.at.add(len) };
    }

    #[inline(never)]
    fn put_across(&mut self, mut bytes: &[u8]) {
        while bytes.len() >= self.room && !self.failed {
            let (now, later) = bytes.split_at(self.room);
            self.put_within(now);
            self.next_block();
            bytes = later;
        }
        if !self.failed {
            self.put_within(bytes);
        }
    }

    fn next_block(&mut self) {
        let pool = self.region.pool();
        let name = self.region.name(self.lane, self.position);
        let next = pool.next(self.block);
        if name.number <= self.last_number && pool.holds(next, name) {
            self.enter(next);
            // A read fault maps the neighbouring pages too, where a write fault maps just one.
            // SAFETY: a held block exists, so `enter` has moved `at` into it.
            unsafe { self.at.read_volatile() };
        } else {
            self.failed = true;
        }
    }

    /// Passes over `len` bytes that are in place already, all in the current block.
    #[inline]
    fn skip(&mut self, len: usize) {
        self.failed |= len > self.room;
        self.skip_within(len.min(self.room));
        if self.room == 0 && !self.failed {
            self.next_block();
        }
    }

    #[inline]
    fn begin(&mut self, kind: u8, level: Level, flags: u8, len: usize) -> u64 {
        self.put(&Head::new(self.stamp, self.position, len, kind, level).with_flag(flags).to_bytes());
        fault::point("write");
        self.position + len as u64
    }

    /// Pads the frame whose payload was to end at `end`. Padding never crosses a block's end.
    #[inline]
    fn finish(&mut self, end: u64) {
        self.failed |= self.position != end;
        self.skip((self.position.wrapping_neg() & 7) as usize);
    }

    pub(super) fn frame(&mut self, kind: u8, level: Level, payload: &[u8]) {
        let end = self.begin(kind, level, 0, payload.len());
        self.put(payload);
        self.finish(end);
    }

    /// A plain record whose `len` bytes were written where `Writer::contiguous` said.
    pub(super) fn frame_in_place(&mut self, level: Level, len: usize) {
        let end = self.begin(frame::PLAIN, level, 0, len);
        self.skip(len);
        self.finish(end);
    }

    #[inline]
    pub(super) fn record(&mut self, draft: &impl Draft, measure: Measure) {
        let end = self.begin(measure.kind, draft.level(), draft.dialect() as u8, measure.payload);
        if measure.kind == frame::FIELDS {
            self.put(&(measure.message as u32).to_ne_bytes());
        }
        draft.message(|piece| self.put(piece));
        draft.fields(|key, value| {
            for item in [key, value] {
                self.put(&(item.len() as u32).to_ne_bytes());
                self.put(item);
            }
        });
        if let Some(count) = stored_types(draft).filter(|_| measure.kind == frame::FIELDS) {
            self.put(&(count as u32).to_ne_bytes());
            draft.field_types(|field_type| self.put(&[field_type as u8]));
        }
        self.finish(end);
    }
}
