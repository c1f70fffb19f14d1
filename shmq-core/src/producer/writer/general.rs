//! Any append: several records, fields, frames across blocks, and a preamble ahead of them.

use std::ptr::NonNull;

use super::Writer;
use crate::error::AppendError;
use crate::layout::frame::{self, HEAD, Level, RESTATE_EVERY};
use crate::layout::origin::Origin;
use crate::producer::stream::Stream;
use crate::sys::fault;

/// The frames that are due ahead of the next record, in their order.
pub(super) struct Preamble {
    /// The total of drops as an earlier owner left it, if that is not reported. It goes out under that one's origin.
    inherited_drops: Option<u64>,
    has_origin: bool,
    /// The total with this owner's own drops.
    own_drops: Option<u64>,
}

impl Preamble {
    pub(super) fn size(&self) -> usize {
        let reports = usize::from(self.inherited_drops.is_some()) + usize::from(self.own_drops.is_some());
        reports * frame::size(8) + usize::from(self.has_origin) * frame::size(Origin::SIZE)
    }

    fn write(&self, origin: &Origin, stream: &mut Stream<'_>) {
        if let Some(total) = self.inherited_drops {
            stream.frame(frame::LOSS, Level::Info, &total.to_ne_bytes());
        }
        if self.has_origin {
            stream.frame(frame::ORIGIN, Level::Info, &origin.0);
        }
        if let Some(total) = self.own_drops {
            stream.frame(frame::LOSS, Level::Info, &total.to_ne_bytes());
        }
    }
}

impl Writer {
    pub(super) fn preamble(&self) -> Preamble {
        let inherited_drops = Some(self.tenant.dropped_before).filter(|&total| total > self.dropped_written);
        let own_drops = Some(self.dropped).filter(|&total| total != inherited_drops.unwrap_or(self.dropped_written));
        Preamble { inherited_drops, has_origin: !self.origin_is_written, own_drops }
    }

    /// After `has_room` or `make_room`: where a payload of `len` bytes will lie, if in one piece.
    pub(in crate::producer) fn contiguous(&self, len: usize) -> Option<NonNull<u8>> {
        let skip = self.preamble().size() + HEAD;
        let (at, room) = self.region().span(self.tail, self.position())?;
        // SAFETY: the sum stays inside the block.
        (skip + len <= room).then(|| unsafe { at.add(skip) })
    }

    /// After `has_room(size)` or `make_room(size)`: has `fill` write `size` bytes of frames, and
    /// publishes them as `records` records.
    #[inline]
    pub(in crate::producer) fn write(
        &mut self,
        size: usize,
        records: u64,
        fill: impl FnOnce(&mut Stream<'_>),
    ) -> Result<(), AppendError> {
        let stamp = self.stamp();
        let region = self.attachment.region();
        let position = self.position();
        let room = self.room();
        let fits_in_block = size < room;
        let mut stream = Stream {
            region,
            lane: self.index,
            at: NonNull::new(self.base.wrapping_add(position as usize)).unwrap_or(NonNull::dangling()),
            room,
            block: self.tail,
            last_number: region.name(self.index, position).number + self.extra_blocks,
            position,
            stamp,
            failed: false,
        };
        let mut total = size;
        if !fits_in_block {
            let preamble = self.preamble();
            stream.enter(self.tail);
            total += preamble.size();
            if total != size {
                preamble.write(&self.tenant.origin, &mut stream);
            }
        }
        fill(&mut stream);
        let Stream { at, room, block, failed, last_number, position: end, .. } = stream;
        if failed || end != position + total as u64 {
            self.release_unused_blocks();
            return Err(AppendError::Inconsistent);
        }
        // A truncated reservation leaves some of its blocks unused.
        let unused = last_number - region.name(self.index, end).number;
        self.base = at.as_ptr().wrapping_sub(end as usize);
        self.end = end.wrapping_add(room.min(self.max_record) as u64);
        let has_rung = self.publish(self.word.advanced(total), records);
        if !fits_in_block {
            self.after_growth(block, unused, has_rung);
            if position / RESTATE_EVERY != end / RESTATE_EVERY {
                self.restate();
            }
        }
        if self.is_still_drained() { Ok(()) } else { Err(AppendError::Removed) }
    }

    /// Has the origin and the total of drops go ahead of the next record, for a reader that begins near the end.
    #[cold]
    fn restate(&mut self) {
        if !self.region().geometry.is_relay {
            // No total is this large, so the true one counts as not written.
            self.dropped_written = u64::MAX;
            self.set_origin_due(true);
        }
    }

    /// After an append that `make_room` prepared, which has ended in the block `tail` and left `unused` blocks.
    #[inline(always)]
    fn after_growth(&mut self, tail: u32, unused: u64, has_rung: bool) {
        fault::point("grown");
        let filled = (self.extra_blocks - unused) as u32;
        self.tail = tail;
        self.extra_blocks = unused;
        self.origin_is_written = true;
        self.dropped_written = self.dropped;
        self.release_extra_blocks();
        if !self.announced {
            self.announce();
        } else if !has_rung {
            self.region().ring_for_blocks(filled);
        }
    }
}
