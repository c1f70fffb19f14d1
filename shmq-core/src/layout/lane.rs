//! A lane: an endless byte stream with one writer at a time, and the consumer's cursor in it.
//!
//! A *position* counts bytes from the start of the stream. The lane holds the blocks from the one
//! with the acknowledged position to the one with the published position, or, once a janitor has
//! trimmed it, none. Owners come and go; the stream and its totals go on.

use super::frame::HEAD;
use super::header::Commit;
use super::origin::Origin;
use super::tenure::{TenantWord, Tenure};
use crate::sys::atomic::{
    AcqRel, Acquire, AtomicU32, AtomicU64, Relaxed, Release, SeqCst, fence, load_bytes, store_bytes,
};

/// Bit 0: parked, so the consumer does not look at the lane. Bit 1: which of the two counts goes
/// with this position. Bits 3 to 63: the published position, a multiple of 8.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Word(pub(crate) u64);

impl Word {
    pub(crate) const PARKED: u64 = 1;
    const SIDE: u64 = 2;

    #[inline]
    pub(crate) fn position(self) -> u64 {
        self.0 & !7
    }

    #[inline]
    pub(crate) fn is_parked(self) -> bool {
        self.0 & Self::PARKED != 0
    }

    pub(crate) fn unparked(self) -> Self {
        Self(self.0 & !Self::PARKED)
    }

    #[inline]
    pub(crate) fn advanced(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes as u64) ^ Self::SIDE)
    }

    #[inline]
    fn side(self) -> usize {
        usize::from(self.0 & Self::SIDE != 0)
    }
}

/// No position reaches this, so sums of positions and sizes cannot overflow.
pub(crate) const MAX_POSITION: u64 = 1 << 62;

/// In `Lane::tail` and the other block hints: no block.
pub(crate) const NO_BLOCK: u32 = u32::MAX;
/// In `Lane::tail`: the lane may hold blocks beyond its published position.
pub(crate) const GROWING: u32 = u32::MAX - 1;

/// In the owner table: nobody writes the lane. Otherwise the owner's lease.
pub(crate) const UNOWNED: u32 = 0;
/// Beside a lease in the owner table: the holder tidies the lane and does not append.
pub(crate) const TIDYING: u32 = 1 << 31;
/// In the owner table: the lane is being taken or given back by a process that has lost its lock.
pub(crate) const CHANGING_HANDS: u32 = TIDYING | (super::geometry::LEASES.end - 1);

#[repr(C)]
#[derive(Default)]
pub(crate) struct Lane {
    // The owner's words.
    pub(crate) word: AtomicU64,
    /// Records appended. The owner writes the side that `word` does not name, then publishes.
    counts: [AtomicU64; 2],
    /// Records refused, by all owners.
    pub(crate) dropped: AtomicU64,
    /// The block with the published position, `NO_BLOCK` or `GROWING`.
    pub(crate) tail: AtomicU32,
    /// The block in which the stream went on, at `resumed_at`, after the lane had none.
    pub(crate) first: AtomicU32,
    pub(crate) resumed_at: AtomicU64,
    /// The lane's node in the ready list.
    pub(crate) node: [AtomicU64; 2],

    // Who owns the lane, or did last.
    /// A `TenantWord`, whose version is odd while the owner rewrites the next three fields.
    tenant_word: AtomicU64,
    appended_before: AtomicU64,
    dropped_before: AtomicU64,
    tenant: [AtomicU64; Origin::SIZE / 8],
    /// A `ProcessNote`. A producer of release 0.1.0 leaves its predecessor's there.
    pub(crate) process: AtomicU64,

    // The consumer's words.
    /// The acknowledged position, stored after the commit.
    pub(crate) acked: AtomicU64,
    /// The block with that position.
    pub(crate) head: AtomicU32,
    /// Not 0 while the consumer has set the lane aside.
    pub(crate) aside: AtomicU32,
    /// Where the batch pinned under `pin_id` ends in this lane.
    pub(crate) pin_id: AtomicU64,
    pub(crate) pin_position: AtomicU64,
    pub(crate) pin_reported: AtomicU64,
    /// A copy of the cursor's `reported`, stored with `acked`.
    pub(crate) reported: AtomicU64,
    slots: [CursorSlot; 2],
}

/// One version of the lane's cursor. The one with the highest committed epoch counts.
#[repr(C)]
#[derive(Default)]
struct CursorSlot {
    epoch: AtomicU64,
    position: AtomicU64,
    delivered: AtomicU64,
    reported: AtomicU64,
    skipped: AtomicU64,
    /// One word stands for all in a model, where each doubles the executions.
    origin: [AtomicU64; if cfg!(shmq_loom) { 1 } else { Origin::SIZE / 8 }],
}

#[cfg(not(shmq_loom))]
const _: () = assert!(size_of::<Lane>() as u64 == super::geometry::LANE_SIZE);

/// How far a lane has been consumed.
#[derive(Clone, Copy)]
pub(crate) struct Cursor {
    pub(crate) position: u64,
    pub(crate) delivered: u64,
    /// Dropped records that have been reported.
    pub(crate) reported: u64,
    /// Records passed over because of damage.
    pub(crate) skipped: u64,
    /// The origin in force at `position`.
    pub(crate) origin: Origin,
}

impl Cursor {
    /// Records that are behind the cursor.
    pub(crate) fn passed(&self) -> u64 {
        self.delivered.wrapping_add(self.skipped)
    }

    /// How many of `appended` records are ahead of the cursor, or 0 if `capacity` cannot hold them.
    pub(crate) fn unread(&self, appended: u64, capacity: u64) -> u64 {
        Some(appended.wrapping_sub(self.passed())).filter(|&records| records <= capacity / HEAD as u64).unwrap_or(0)
    }
}

/// The lane's latest owner, and the lane's totals when it came.
#[derive(Clone, Copy)]
pub(crate) struct Tenant {
    pub(crate) origin: Origin,
    pub(crate) appended_before: u64,
    pub(crate) dropped_before: u64,
}

impl Lane {
    /// Starts the stream at position 0, with `appended` records before it.
    pub(crate) fn initialise(&self, appended: u64) {
        self.counts[0].store(appended, Relaxed);
        self.resumed_at.store(0, Relaxed);
        self.word.store(Word::PARKED, Release);
        for hint in [&self.tail, &self.first, &self.head] {
            hint.store(NO_BLOCK, Relaxed);
        }
    }

    /// Notes how many records lie before `word`, which is to be published next.
    #[inline]
    pub(crate) fn count(&self, word: Word, appended: u64) {
        self.counts[word.side()].store(appended, Relaxed);
    }

    /// Publishes everything before `word`, and tells whether the lane was parked.
    #[inline]
    pub(crate) fn publish(&self, word: Word) -> bool {
        // Release pairs with `published` and `park`: frames, block links and counts are visible.
        // Acquire pairs with `park`: the consumer's last use of the lane's node is over.
        // SeqCst is for the order of stamps: see `ticket`.
        Word(self.word.swap(word.0, SeqCst)).is_parked()
    }

    #[inline]
    pub(crate) fn published(&self) -> Word {
        Word(self.word.load(Acquire))
    }

    /// The records before `word`: exact if the owner has not appended since, and otherwise no fewer.
    pub(crate) fn appended(&self, word: Word) -> u64 {
        self.counts[word.side()].load(Relaxed)
    }

    /// Parks the lane unless it has a record beyond `seen` or a drop beyond `reported`. Both this
    /// and `publish` are read-modify-writes on one word, so one of them sees the other.
    pub(crate) fn park(&self, seen: Word, reported: u64) -> bool {
        // A drop publishes an unchanged word, so the count is checked after the exchange.
        self.word.compare_exchange(seen.0, seen.0 | Word::PARKED, AcqRel, Relaxed).is_ok()
            && self.dropped.load(Relaxed) <= reported
    }

    pub(crate) fn set_tenant(&self, tenant: &Tenant, tenure: Tenure) {
        let odd = TenantWord(self.tenant_word.load(Relaxed) | 1);
        self.tenant_word.store(odd.0, Relaxed);
        // The fence pairs with the one in `tenant`: new fields are not seen without the odd version.
        fence(Release);
        self.appended_before.store(tenant.appended_before, Relaxed);
        self.dropped_before.store(tenant.dropped_before, Relaxed);
        store_bytes(&self.tenant, &tenant.origin.0);
        self.tenant_word.store(TenantWord::new(odd.version().wrapping_add(1).max(2), tenure).0, Release);
    }

    pub(crate) fn tenant_word(&self) -> TenantWord {
        TenantWord(self.tenant_word.load(Acquire))
    }

    /// Gives the tenant another tenure, unless the word is no longer `seen`. Returns the new word.
    pub(crate) fn replace_tenure(&self, seen: TenantWord, tenure: Tenure) -> Option<TenantWord> {
        let word = TenantWord::new(seen.version(), tenure);
        self.tenant_word.compare_exchange(seen.0, word.0, AcqRel, Relaxed).ok().map(|_| word)
    }

    /// For the owner's process: says that it leaves or exits, unless something is said already.
    pub(crate) fn end_tenure(&self, tenure: Tenure) {
        let seen = self.tenant_word();
        if seen.tenure().is_active() {
            self.replace_tenure(seen, tenure);
        }
    }

    /// Whether the owner rings a lingering consumer's bell as it fills blocks, as all do that leave marks.
    pub(crate) fn owner_rings_for_blocks(&self) -> bool {
        self.tenant_word().tenure() != Tenure::Unmarked
    }

    /// The tenant's origin, which is torn if it is just being changed.
    pub(crate) fn tenant_origin(&self) -> Origin {
        let mut origin = Origin::UNKNOWN;
        load_bytes(&self.tenant, &mut origin.0);
        origin
    }

    /// `None` if the lane never had an owner, or one is just arriving.
    pub(crate) fn tenant(&self) -> Option<Tenant> {
        let version = self.tenant_word().version();
        let origin = self.tenant_origin();
        let appended_before = self.appended_before.load(Relaxed);
        let dropped_before = self.dropped_before.load(Relaxed);
        fence(Acquire);
        let is_whole = version != 0 && version.is_multiple_of(2) && self.tenant_word().version() == version;
        is_whole.then_some(Tenant { origin, appended_before, dropped_before })
    }

    /// The slot that counts when `epoch` is committed.
    fn current_slot(&self, epoch: u64) -> usize {
        let rank = |slot: &CursorSlot| Some(slot.epoch.load(Acquire)).filter(|&own| own <= epoch);
        usize::from(rank(&self.slots[1]) > rank(&self.slots[0]))
    }

    /// The cursor as of `epoch`, for the consumer. Anybody else needs `committed_cursor`.
    pub(crate) fn cursor(&self, epoch: u64) -> Cursor {
        let slot = &self.slots[self.current_slot(epoch)];
        let mut origin = Origin::UNKNOWN;
        load_bytes(&slot.origin, &mut origin.0);
        Cursor {
            position: (slot.position.load(Relaxed) % MAX_POSITION) & !7,
            delivered: slot.delivered.load(Relaxed),
            reported: slot.reported.load(Relaxed),
            skipped: slot.skipped.load(Relaxed),
            origin,
        }
    }

    /// The cursor that counts under the commit word `commit`, read beside a running consumer.
    pub(crate) fn committed_cursor(&self, commit: &AtomicU64) -> Cursor {
        let mut tries_left = 1000;
        loop {
            let epochs = self.slot_epochs();
            // Acquire pairs with the consumer's store: the slot that it staged is visible.
            let cursor = self.cursor(Commit(commit.load(Acquire)).epoch());
            // Pairs with the fence in `stage`: new fields are not seen without the slot's new epoch.
            fence(Acquire);
            tries_left -= 1;
            if self.slot_epochs() == epochs || tries_left == 0 {
                return cursor;
            }
        }
    }

    /// Tells producers of a committed cursor.
    #[inline]
    pub(crate) fn show(&self, cursor: &Cursor) {
        self.reported.store(cursor.reported, Relaxed);
        // Release pairs with the janitor's and a flush's load.
        self.acked.store(cursor.position, Release);
    }

    /// The slots' epochs, of which one changes whenever its slot is rewritten.
    pub(crate) fn slot_epochs(&self) -> [u64; 2] {
        [0, 1].map(|slot| self.slots[slot].epoch.load(Acquire))
    }

    /// Writes the cursor that will count once `epoch + 1` is committed.
    pub(crate) fn stage(&self, epoch: u64, cursor: &Cursor) {
        let slot = &self.slots[1 - self.current_slot(epoch)];
        slot.epoch.store(epoch.wrapping_add(1), Release);
        // The epoch comes first, for an inspector that reads the slot and for a kill in between.
        fence(Release);
        slot.position.store(cursor.position, Relaxed);
        slot.delivered.store(cursor.delivered, Relaxed);
        slot.reported.store(cursor.reported, Relaxed);
        slot.skipped.store(cursor.skipped, Relaxed);
        store_bytes(&slot.origin, &cursor.origin.0);
    }

    /// Overwrites a cursor that a dead consumer staged and did not commit.
    pub(crate) fn unstage(&self, epoch: u64) {
        if self.slot_epochs().iter().any(|&own| own > epoch) {
            self.stage(epoch, &self.cursor(epoch));
        }
    }
}
