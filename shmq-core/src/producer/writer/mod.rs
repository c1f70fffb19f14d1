//! The owner's end of a lane. An append writes frames beyond the published position, and publishes them in one step.
//!
//! `usual` appends one plain record that fits in the current block. Any other append has `blocks` make room,
//! and goes through `general`. `turn` keeps that fair while the queue is full.

mod blocks;
mod general;
mod turn;
mod usual;

use std::ptr::NonNull;
use std::sync::Arc;

use super::refusals::refuse_as_abandoned;
use crate::error::AppendError;
use crate::layout::frame::Level;
use crate::layout::geometry::Order;
use crate::layout::lane::{Lane, Tenant, Word};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::layout::standing::Standing;
use crate::layout::tenure::Tenure;
use crate::layout::ticket::{Counter, LastTicket};
use crate::ownership::{Attachment, Effort, Incarnation, Purpose, RelatedBacklog, ThreadIds, exit_tenure, lanes};
use crate::sys::atomic::{AtomicU64, Relaxed, Release, SeqCst};
use crate::sys::clock::Clock;
use crate::sys::fault;
use crate::sys::guest::unnoticed;
use crate::sys::quick_clock::QuickClock;

pub use usual::Filled;

/// Where a writer's stamps come from.
#[repr(u8)]
enum Stamps {
    Clock,
    Quick(QuickClock),
    Ticket(NonNull<Counter>, LastTicket),
}

/// All that a writer acts on is here in private memory, so damage to the region cannot mislead it.
#[repr(C)]
pub(in crate::producer) struct Writer {
    /// What to add a position to for its address, while it is below `end`.
    base: *mut u8,
    /// Frames that end below this position can be written straight away. It is 0 when an append has more to do.
    end: u64,
    word: Word,
    pub(in crate::producer) appended: u64,
    lane: NonNull<Lane>,
    pub(in crate::producer) incarnation: Incarnation,
    /// The header's generation of levels, the one at which `min_level` was looked up, and that level.
    generation: NonNull<AtomicU64>,
    generation_seen: u64,
    min_level: Level,
    pub(in crate::producer) max_record: usize,
    clock: Clock,
    stamps: Stamps,

    pub(in crate::producer) index: u32,
    /// The block with the published position, or `NO_BLOCK`.
    pub(in crate::producer) tail: u32,
    /// How many blocks are claimed beyond `tail` for an append in progress, and the last block of all.
    extra_blocks: u64,
    last_block: u32,
    /// Whether this owner has put the lane on the ready list. The last one may have died trying.
    announced: bool,
    pub(in crate::producer) tenant: Tenant,
    origin_is_written: bool,
    dropped: u64,
    /// The total in the last loss frame, or as far as the consumer had reported at the claim.
    dropped_written: u64,
    related_backlog: RelatedBacklog,
    wait: Option<turn::Wait>,
    /// While this is set, it may go beyond its share of the queue.
    pub(in crate::producer) is_crashing: bool,
    pub(in crate::producer) attachment: Arc<Attachment>,
}

// SAFETY: the pointers lead into the region that `attachment` keeps mapped, and belong to no thread.
unsafe impl Send for Writer {}

/// The origin of a thread's records. In a forked child, `attachment` must have its lease first.
pub(in crate::producer) fn origin_of(attachment: &Attachment, ids: ThreadIds, tag: &[u8]) -> Origin {
    let clock = attachment.clock();
    let mut origin = Origin::UNKNOWN;
    origin.set_ids(ids.pid, ids.tid, ids.uid);
    origin.set_clock(clock.boot, clock.wall_offset());
    origin.set_tag(tag);
    origin
}

/// What a lane is to say of this process while its records carry `origin`.
fn tenure_of(origin: &Origin, attachment: &Attachment) -> Tenure {
    let is_own = origin.pid() == attachment.process_id().pid();
    exit_tenure().unwrap_or(if is_own { Tenure::Appending } else { Tenure::Relaying })
}

impl Writer {
    /// Takes a lane. It does not allocate.
    #[cold]
    pub(in crate::producer) fn claim(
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
        let lane = region.lane(index);
        let tail = lanes::recover(region, index);
        let word = lane.published().unparked();
        let appended = lane.appended(word);
        let dropped = lane.dropped.load(Relaxed);
        let tenant = Tenant { origin, appended_before: appended, dropped_before: dropped };
        let exits = &region.header().exits;
        lane.set_tenant(&tenant, tenure_of(&origin, attachment));
        if exits.is_watched() {
            // Release pairs with `Tenancies::arrivals`.
            exits.arrivals.fetch_add(1, Release);
        }
        fault::point("attach-done");
        let (generation_seen, min_level) = region.header().levels().look_up(origin.tag());
        Self {
            base: std::ptr::null_mut(),
            end: 0,
            word,
            appended,
            lane: lane.into(),
            stamps: match region.geometry.order {
                Order::Ticket => Stamps::Ticket((&region.header().ticket).into(), LastTicket::default()),
                Order::Quick if attachment.has_quick_stamps => Stamps::Quick(QuickClock::default()),
                Order::Quick | Order::Clock => Stamps::Clock,
            },
            incarnation: Incarnation::current(),
            clock: attachment.clock(),
            generation: (&region.header().queue_level.generation).into(),
            generation_seen,
            min_level,
            max_record: region.geometry.max_record as usize,
            index,
            tail,
            extra_blocks: 0,
            last_block: tail,
            announced: false,
            tenant,
            // A relay's writer states every origin itself.
            origin_is_written: region.geometry.is_relay,
            dropped,
            dropped_written: lane.reported.load(Relaxed).min(dropped),
            related_backlog: RelatedBacklog::default(),
            wait: None,
            is_crashing: false,
            attachment: Arc::clone(attachment),
        }
    }

    #[inline]
    pub(in crate::producer) fn region(&self) -> &Region {
        self.attachment.region()
    }

    #[inline]
    pub(in crate::producer) fn lane(&self) -> &Lane {
        // SAFETY: `attachment` keeps the lane table mapped.
        unsafe { self.lane.as_ref() }
    }

    pub(in crate::producer) fn position(&self) -> u64 {
        self.word.position()
    }

    pub(in crate::producer) fn has_appended(&self) -> bool {
        self.incarnation.is_current() && self.appended != self.tenant.appended_before
    }

    pub(in crate::producer) fn own_drops(&self) -> u64 {
        self.dropped.wrapping_sub(self.tenant.dropped_before)
    }

    /// Has `tenant.origin` written ahead of the next record.
    pub(in crate::producer) fn origin_changed(&mut self) {
        self.set_origin_due(true);
        self.look_up_level();
        if self.incarnation.is_current() {
            self.publish_tenant();
        }
    }

    pub(in crate::producer) fn publish_tenant(&self) {
        self.lane().set_tenant(&self.tenant, tenure_of(&self.tenant.origin, &self.attachment));
    }

    /// Says whether `tenant.origin` must go ahead of the next record, for a caller that writes other origins.
    pub(in crate::producer) fn set_origin_due(&mut self, is_due: bool) {
        self.origin_is_written = !is_due;
        self.end = 0;
    }

    /// Whether a report of drops will go ahead of the next record.
    pub(in crate::producer) fn has_drops_to_write(&self) -> bool {
        self.dropped != self.dropped_written
    }

    #[inline(always)]
    fn stamp(&mut self) -> u64 {
        match &mut self.stamps {
            Stamps::Clock => self.clock.now(),
            Stamps::Quick(quick) => quick.now(&self.clock),
            // SAFETY: `attachment` keeps the header mapped.
            Stamps::Ticket(counter, last) => unsafe { counter.as_ref() }.stamp(last),
        }
    }

    #[inline(always)]
    fn room(&self) -> usize {
        self.end.saturating_sub(self.position()) as usize
    }

    /// Whether `size` bytes of frames can be written with no preparation.
    #[inline]
    pub(in crate::producer) fn has_room(&self, size: usize) -> bool {
        size < self.room() && self.incarnation.is_current()
    }

    #[inline(always)]
    fn knows_level(&self) -> bool {
        // SAFETY: `attachment` keeps the header mapped.
        unsafe { self.generation.as_ref() }.load(Relaxed) == self.generation_seen
    }

    #[cold]
    fn look_up_level(&mut self) {
        (self.generation_seen, self.min_level) = self.region().header().levels().look_up(self.tenant.origin.tag());
        if self.is_abandoned() {
            // Each append then goes through `prepare`, which refuses it.
            self.end = 0;
        }
    }

    pub(in crate::producer) fn is_abandoned(&self) -> bool {
        self.region().header().queue_level.standing() == Standing::Abandoned
    }

    /// After a publication: false if it may have come too late for the file's last drain.
    #[inline(always)]
    fn is_still_drained(&mut self) -> bool {
        // SAFETY: `attachment` keeps the header mapped. SeqCst pairs with `mark_abandoned`.
        unsafe { self.generation.as_ref() }.load(SeqCst) == self.generation_seen || !self.has_been_abandoned()
    }

    #[cold]
    #[inline(never)]
    fn has_been_abandoned(&mut self) -> bool {
        self.look_up_level();
        self.is_abandoned()
    }

    /// The least severe level that is appended now.
    #[inline(always)]
    pub(in crate::producer) fn min_level(&mut self) -> Level {
        if !self.knows_level() {
            self.look_up_level();
        }
        self.min_level
    }

    /// The same, for a caller that cannot keep what it looks up.
    #[inline(always)]
    pub(in crate::producer) fn peek_min_level(&self) -> Level {
        if self.knows_level() {
            self.min_level
        } else {
            self.region().header().levels().look_up(self.tenant.origin.tag()).1
        }
    }

    /// Publishes the `records` that end at `word`. Tells whether that has rung the consumer's bell.
    #[inline(always)]
    fn publish(&mut self, word: Word, records: u64) -> bool {
        let appended = self.appended.wrapping_add(records);
        self.word = word;
        self.appended = appended;
        let lane = self.lane();
        lane.count(word, appended);
        fault::point("publish");
        let was_parked = lane.publish(word);
        if was_parked {
            self.announce();
        }
        was_parked
    }

    #[cold]
    #[inline(never)]
    fn announce(&mut self) {
        self.announced = true;
        self.region().announce(self.index);
    }

    /// Counts `records` that found no room as dropped, and tells why.
    #[cold]
    pub(in crate::producer) fn refuse(&mut self, records: u64) -> AppendError {
        if records != 0 {
            self.end_wait();
            self.count_drops(records);
        }
        if self.is_abandoned() { refuse_as_abandoned(&self.attachment, records) } else { AppendError::Full }
    }

    /// Counts refused records, and has the consumer look at the lane.
    #[cold]
    pub(in crate::producer) fn count_drops(&mut self, records: u64) {
        self.dropped = self.dropped.wrapping_add(records);
        // The next append has a report of them to write first.
        self.end = 0;
        self.lane().dropped.store(self.dropped, Release);
        if self.lane().publish(self.word) || !self.announced {
            self.announce();
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // In a forked child the lane is still the parent's.
        if self.incarnation.is_current() {
            self.release_unused_blocks();
            self.end_wait();
            self.lane().end_tenure(if std::thread::panicking() { Tenure::Unwound } else { Tenure::Left });
            fault::point("detach");
            self.attachment.release_lane(self.index);
        }
    }
}
