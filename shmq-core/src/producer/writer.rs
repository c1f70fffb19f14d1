//! The owner's end of a lane: claiming blocks, writing frames into them, and publishing.

use std::ptr::NonNull;
use std::sync::Arc;

use super::draft::Draft;
use super::stream::Stream;
use crate::deferred::Dialect;
use crate::error::AppendError;
use crate::layout::frame::{self, HEAD, Head, Level};
use crate::layout::geometry::Order;
use crate::layout::lane::{GROWING, Lane, NO_BLOCK, Tenant, Word};
use crate::layout::origin::Origin;
use crate::layout::pool::Name;
use crate::layout::region::Region;
use crate::layout::ticket::{Counter, LastTicket};
use crate::ownership::{Attachment, Effort, Incarnation, Purpose, RelatedBacklog, ThreadIds, lanes};
use crate::sys::atomic::{AtomicU64, Relaxed, Release};
use crate::sys::clock::Clock;
use crate::sys::cpu::{copy, prefetch_for_write};
use crate::sys::fault;
use crate::sys::guest::unnoticed;

/// How far ahead of an append cache lines are asked for, in bytes.
const AHEAD: usize = 768;
const LOSS_FRAME: usize = frame::size(8);
const ORIGIN_FRAME: usize = frame::size(Origin::SIZE);

/// All that a writer acts on is here in private memory, so damage to the region cannot mislead it.
#[repr(C)]
pub(super) struct Writer {
    /// The address of the published position, while `room` is not 0.
    at: NonNull<u8>,
    /// A frame smaller than this can go straight to `at`. It is 0 when there is more to do.
    room: usize,
    word: Word,
    pub(super) appended: u64,
    lane: NonNull<Lane>,
    ticket: Option<NonNull<Counter>>,
    last_ticket: LastTicket,
    pub(super) incarnation: Incarnation,
    clock: Clock,
    /// The header's generation of levels, the one at which `min_level` was looked up, and that level.
    generation: NonNull<AtomicU64>,
    generation_seen: u64,
    min_level: Level,

    pub(super) index: u32,
    /// The block with the published position, or `NO_BLOCK`.
    pub(super) tail: u32,
    /// Blocks claimed beyond `tail` for an append in progress, and the last of all.
    spare: u64,
    last: u32,
    /// Whether this owner has put the lane on the ready list. The last one may have died trying.
    announced: bool,
    pub(super) tenant: Tenant,
    origin_is_written: bool,
    dropped: u64,
    /// The total in the last loss frame, or as far as the consumer had reported at the claim.
    dropped_written: u64,
    related_backlog: RelatedBacklog,
    pub(super) attachment: Arc<Attachment>,
}

// SAFETY: the pointers lead into the region that `attachment` keeps mapped, and belong to no thread.
unsafe impl Send for Writer {}

/// The origin of a thread's records. In a forked child, `attachment` must have its lease first.
pub(super) fn origin_of(attachment: &Attachment, ids: ThreadIds, tag: &[u8]) -> Origin {
    let (mut origin, clock) = (Origin::UNKNOWN, attachment.clock());
    origin.set_ids(ids.pid, ids.tid, ids.uid);
    origin.set_clock(clock.boot, clock.wall_offset());
    origin.set_tag(tag);
    origin
}

impl Writer {
    /// Takes a lane. It does not allocate.
    #[cold]
    pub(super) fn claim(
        attachment: &Arc<Attachment>,
        purpose: Purpose,
        effort: Effort,
        origin: impl FnOnce() -> Origin,
    ) -> std::io::Result<Self> {
        unnoticed(|| Ok(Self::new(attachment, attachment.claim_lane(purpose, effort)?, origin())))
    }

    fn new(attachment: &Arc<Attachment>, index: u32, origin: Origin) -> Self {
        let region = attachment.region();
        fault::point("attach-claimed");
        let (lane, clock, tail) = (region.lane(index), attachment.clock(), lanes::recover(region, index));
        let word = lane.published().unparked();
        let (appended, dropped) = (lane.appended(word), lane.dropped.load(Relaxed));
        let tenant = Tenant { origin, appended_before: appended, dropped_before: dropped };
        lane.set_tenant(&tenant);
        fault::point("attach-done");
        let (generation_seen, min_level) = region.header().levels().look_up(origin.tag());
        Self {
            at: NonNull::dangling(),
            room: 0,
            word,
            appended,
            lane: lane.into(),
            ticket: (region.geometry.order == Order::Ticket).then(|| (&region.header().ticket).into()),
            last_ticket: LastTicket::default(),
            incarnation: Incarnation::current(),
            clock,
            generation: (&region.header().queue_level.generation).into(),
            generation_seen,
            min_level,
            index,
            tail,
            spare: 0,
            last: tail,
            announced: false,
            tenant,
            // A relay's writer states every origin itself.
            origin_is_written: region.geometry.is_relay,
            dropped,
            dropped_written: lane.reported.load(Relaxed).min(dropped),
            related_backlog: RelatedBacklog::default(),
            attachment: Arc::clone(attachment),
        }
    }

    #[inline]
    pub(super) fn region(&self) -> &Region {
        self.attachment.region()
    }

    #[inline]
    pub(super) fn lane(&self) -> &Lane {
        // SAFETY: `attachment` keeps the lane table mapped.
        unsafe { self.lane.as_ref() }
    }

    pub(super) fn position(&self) -> u64 {
        self.word.position()
    }

    pub(super) fn has_appended(&self) -> bool {
        self.incarnation.is_current() && self.appended != self.tenant.appended_before
    }

    pub(super) fn own_drops(&self) -> u64 {
        self.dropped.wrapping_sub(self.tenant.dropped_before)
    }

    /// Has `tenant.origin` written ahead of the next record.
    pub(super) fn origin_changed(&mut self) {
        (self.origin_is_written, self.room) = (false, 0);
        self.look_up_level();
        if self.incarnation.is_current() {
            self.lane().set_tenant(&self.tenant);
        }
    }

    /// Says whether `tenant.origin` must go ahead of the next record, for a caller that writes other origins.
    pub(super) fn set_origin_due(&mut self, is_due: bool) {
        self.origin_is_written = !is_due;
        self.room = 0;
    }

    /// Whether a report of drops will go ahead of the next record.
    pub(super) fn has_drops_to_write(&self) -> bool {
        self.dropped != self.dropped_written
    }

    #[inline(always)]
    fn stamp(&mut self) -> u64 {
        match self.ticket {
            // SAFETY: `attachment` keeps the header mapped.
            Some(ticket) => unsafe { ticket.as_ref() }.stamp(&mut self.last_ticket),
            None => self.clock.now(),
        }
    }

    /// Whether `size` bytes of frames can be written with no preparation.
    #[inline]
    pub(super) fn has_room(&self, size: usize) -> bool {
        size < self.room && self.incarnation.is_current()
    }

    #[inline(always)]
    fn knows_level(&self) -> bool {
        // SAFETY: `attachment` keeps the header mapped.
        unsafe { self.generation.as_ref() }.load(Relaxed) == self.generation_seen
    }

    #[cold]
    fn look_up_level(&mut self) {
        (self.generation_seen, self.min_level) = self.region().header().levels().look_up(self.tenant.origin.tag());
    }

    /// The least severe level that is appended now.
    #[inline(always)]
    pub(super) fn min_level(&mut self) -> Level {
        if !self.knows_level() {
            self.look_up_level();
        }
        self.min_level
    }

    /// The same, for a caller that cannot keep what it looks up.
    #[inline(always)]
    pub(super) fn peek_min_level(&self) -> Level {
        if self.knows_level() {
            self.min_level
        } else {
            self.region().header().levels().look_up(self.tenant.origin.tag()).1
        }
    }

    /// The usual append: one record without fields, whose message has `len` bytes, into the current
    /// block. False if it takes more.
    #[inline(always)]
    pub(super) fn try_append(&mut self, draft: &impl Draft, len: usize) -> bool {
        let level = draft.level();
        if len >= self.room || frame::size(len) >= self.room || !self.is_ready_for(level) {
            return false;
        }
        let (message, mut written) = (self.begin_frame(), 0_usize);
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
    pub(super) fn try_fill(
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
        let (frame, size) = (self.at, frame::size(len));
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

    #[inline(always)]
    fn advance(&mut self, size: usize, records: u64) {
        (self.word, self.appended) = (self.word.advanced(size), self.appended.wrapping_add(records));
        self.lane().count(self.word, self.appended);
    }

    #[inline(always)]
    fn publish(&mut self) {
        fault::point("publish");
        if self.lane().publish(self.word) {
            self.announce();
        }
    }

    #[cold]
    #[inline(never)]
    fn announce(&mut self) {
        self.announced = true;
        self.region().announce(self.index);
    }

    /// Counts refused records, and has the consumer look at the lane.
    #[cold]
    pub(super) fn count_drops(&mut self, records: u64) {
        (self.dropped, self.room) = (self.dropped.wrapping_add(records), 0);
        self.lane().dropped.store(self.dropped, Release);
        if self.lane().publish(self.word) || !self.announced {
            self.announce();
        }
    }

    /// The losses and the origin that are due ahead of the next record, with their frames' size.
    fn preamble(&self) -> ([Option<u64>; 2], usize) {
        // An earlier owner's unreported drops go out under its own origin.
        let inherited = Some(self.tenant.dropped_before).filter(|&total| total > self.dropped_written);
        let own = Some(self.dropped).filter(|&total| total != inherited.unwrap_or(self.dropped_written));
        let losses = [inherited, own];
        (losses, losses.iter().flatten().count() * LOSS_FRAME + usize::from(!self.origin_is_written) * ORIGIN_FRAME)
    }

    /// Claims the blocks for the preamble and `size` more bytes. False if the queue is too full.
    #[inline(never)]
    pub(super) fn make_room(&mut self, size: usize) -> bool {
        self.settle();
        self.room = 0;
        // An inspector cannot take a ticket, so a new one for each block is what ends its drain up to a mark.
        self.last_ticket.expire();
        let (region, position) = (self.attachment.region(), self.word.position());
        let (lane, pool) = (region.lane(self.index), region.pool());
        let here = region.name(self.index, position);
        // The block with the new position is claimed even if it stays empty, so the consumer never
        // frees the block that the next link hangs from.
        let spare = region.name(self.index, position + (self.preamble().1 + size) as u64).number - here.number;
        let lacks_tail = self.tail == NO_BLOCK;
        if spare == 0 && !lacks_tail {
            return true;
        }
        let held = || {
            let acked = region.name(self.index, lane.acked.load(Relaxed)).number;
            here.number.saturating_sub(acked) + u64::from(!lacks_tail)
        };
        let more = spare + u64::from(lacks_tail);
        if !self.attachment.admits(self.index, self.tenant.origin.tag(), held, more, &mut self.related_backlog) {
            return false;
        }
        lane.tail.store(GROWING, Relaxed);
        if lacks_tail {
            lane.resumed_at.store(position, Relaxed);
            let Some(block) = pool.claim(here) else {
                lane.tail.store(NO_BLOCK, Relaxed);
                return false;
            };
            region.map_block(block);
            lane.first.store(block, Relaxed);
            (self.tail, self.last) = (block, block);
        }
        while self.spare < spare {
            let Some(block) = pool.claim(Name { number: here.number + self.spare + 1, ..here }) else {
                self.release_spare();
                return false;
            };
            region.map_block(block);
            pool.link(self.last, block);
            fault::point("claim-linked");
            (self.last, self.spare) = (block, self.spare + 1);
        }
        true
    }

    /// Gives back the blocks of an append that came to nothing.
    pub(super) fn settle(&mut self) {
        if self.spare != 0 && self.incarnation.is_current() {
            self.release_spare();
        }
    }

    fn release_spare(&mut self) {
        let (pool, mut name) = (self.region().pool(), self.region().name(self.index, self.position()));
        let mut block = pool.next(self.tail);
        for _ in 0..self.spare {
            let next = pool.next(block);
            name.number += 1;
            pool.discard(block, name);
            block = next;
        }
        (self.last, self.spare) = (self.tail, 0);
        self.lane().tail.store(self.tail, Release);
    }

    /// After `has_room` or `make_room`: where a payload of `len` bytes will lie, if in one piece.
    pub(super) fn contiguous(&self, len: usize) -> Option<NonNull<u8>> {
        let skip = self.preamble().1 + HEAD;
        let (at, room) = self.region().span(self.tail, self.position())?;
        // SAFETY: the sum stays inside the block.
        (skip + len <= room).then(|| unsafe { at.add(skip) })
    }

    /// After `has_room(size)` or `make_room(size)`: has `fill` write `size` bytes of frames, and
    /// publishes them as `records` records.
    #[inline]
    pub(super) fn write(
        &mut self,
        size: usize,
        records: u64,
        fill: impl FnOnce(&mut Stream<'_>),
    ) -> Result<(), AppendError> {
        let stamp = self.stamp();
        let (region, position) = (self.attachment.region(), self.word.position());
        let is_plain_sailing = size < self.room;
        let mut stream = Stream {
            region,
            lane: self.index,
            at: self.at,
            room: self.room,
            block: self.tail,
            last_number: region.name(self.index, position).number + self.spare,
            position,
            stamp,
            failed: false,
        };
        let mut total = size;
        if !is_plain_sailing {
            stream.enter(self.tail);
            total += self.write_preamble(&mut stream);
        }
        fill(&mut stream);
        let Stream { at, room, block, failed, last_number, position: end, .. } = stream;
        if failed || end != position + total as u64 {
            self.settle();
            return Err(AppendError::Inconsistent);
        }
        // A truncated reservation leaves some of its blocks unused.
        let unused = last_number - region.name(self.index, end).number;
        (self.at, self.room) = (at, room.min(region.geometry.max_record as usize));
        self.advance(total, records);
        self.publish();
        if !is_plain_sailing {
            self.after_growth(block, unused);
        }
        Ok(())
    }

    fn write_preamble(&self, stream: &mut Stream<'_>) -> usize {
        let ([inherited, own], size) = self.preamble();
        let write_loss = |stream: &mut Stream<'_>, total: Option<u64>| {
            total.inspect(|total| stream.frame(frame::LOSS, Level::Info, &total.to_ne_bytes()));
        };
        write_loss(stream, inherited);
        if !self.origin_is_written {
            stream.frame(frame::ORIGIN, Level::Info, &self.tenant.origin.0);
        }
        write_loss(stream, own);
        size
    }

    fn after_growth(&mut self, tail: u32, unused: u64) {
        fault::point("grown");
        (self.tail, self.spare) = (tail, unused);
        (self.origin_is_written, self.dropped_written) = (true, self.dropped);
        self.release_spare();
        if !self.announced {
            self.announce();
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // In a forked child the lane is still the parent's.
        if self.incarnation.is_current() {
            self.settle();
            fault::point("detach");
            self.attachment.release_lane(self.index);
        }
    }
}
