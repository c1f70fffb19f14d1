//! Finding a lane for whichever thread calls a shared producer: its own, or a spare for one append.
//!
//! Spares are taken from the queue as they are needed, so there are about as many as threads that are
//! inside an append at one moment. The first few stay, and the others go back after each use.

use std::sync::Arc;
use std::time::Duration;

use super::cached_level::CachedLevel;
use super::draft::Draft;
use super::refusals::{attach_error, check_tag, drop_unplaced, refuse_as_abandoned, refuse_relay, table_error};
use super::single::Producer;
use super::totals::{HeldLane, Totals};
use super::waiting::{WhenFull, wait_on};
use super::writer::{Writer, origin_of};
use crate::error::{AppendError, Error};
use crate::layout::frame::Level;
use crate::layout::levels::Levels;
use crate::layout::origin::Origin;
use crate::layout::standing::Standing;
use crate::ownership::{
    Attachment, Effort, HomeSlots, Listener, Purpose, SlotGuard, Spares, ThreadIds, ThreadTable, listen,
};
use crate::sys::atomic::Acquire;
use crate::sys::clock::Deadline;
use crate::sys::cpu::seldom;

/// A thread that borrows asks for a lane of its own again after this many appends.
const ASK_AGAIN_AFTER: u32 = 4096;

/// What a thread keeps in its slot.
struct ThreadState {
    own: Option<HeldLane>,
    /// For a borrower: its records' origin, the spare that it had last, and its appends since it last asked.
    origin: Origin,
    last_spare: usize,
    borrowings: u32,
}

struct Shared {
    threads: ThreadTable<ThreadState>,
    spares: Spares<Option<HeldLane>>,
    /// How many of the spares keep their lanes between appends.
    lasting_spares: usize,
    level: CachedLevel,
    totals: Arc<Totals>,
    tag: Box<[u8]>,
}

impl Listener for Shared {
    fn at_thread_exit(&self) {
        // Only a lane can tell of the process's end, so where ends are reported the first spare keeps one.
        let is_watched = self.totals.attachment.is_watched();
        self.threads.remove_this_thread(|thread| {
            if let Some(mut spare) = is_watched.then(|| self.spares.try_borrow(0)).flatten() {
                *spare = spare.take().or(thread.own.take());
            }
        });
        // Those who still need a spare take one again, and the last of them leaves none behind.
        let used = (usize::from(is_watched)..self.lasting_spares).filter(|&index| self.spares.was_ever_used(index));
        for mut spare in used.filter_map(|index| self.spares.try_borrow(index)) {
            *spare = None;
        }
    }
}

/// A spare that has a lane.
struct Loan<'a> {
    spare: SlotGuard<'a, Option<HeldLane>>,
    index: usize,
    is_lasting: bool,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        if !self.is_lasting {
            *self.spare = None;
        }
    }
}

impl Shared {
    fn claim(&self, purpose: Purpose, effort: Effort, origin: &Origin) -> Option<HeldLane> {
        let writer = Writer::claim(&self.totals.attachment, purpose, effort, || *origin).ok()?;
        Some(HeldLane::new(writer, &self.totals))
    }

    fn origin(&self, ids: ThreadIds) -> Origin {
        origin_of(&self.totals.attachment, ids, &self.tag)
    }

    fn new_thread_state(&self, ids: ThreadIds) -> ThreadState {
        // The child of a raw `clone` learns its clock here.
        let _ = self.totals.attachment.lease();
        let origin = self.origin(ids);
        ThreadState {
            own: self.claim(Purpose::ForThread, Effort::Sparing, &origin),
            origin,
            last_spare: 0,
            borrowings: 0,
        }
    }

    /// Tries the spare `first`, and then each of the first `spares` once. It claims one new lane at most,
    /// and not for `first`, so that the lowest spares are the ones that have lanes.
    fn borrow(&self, first: usize, spares: usize, effort: Effort, origin: &Origin) -> Option<Loan<'_>> {
        let mut may_claim = true;
        for (attempt, index) in [first].into_iter().chain(0..spares).enumerate() {
            if !may_claim && index >= self.lasting_spares {
                break;
            }
            let Some(mut spare) = self.spares.try_borrow(index) else { continue };
            if spare.is_none() && may_claim && attempt != 0 {
                *spare = self.claim(Purpose::Spare, effort, origin);
                may_claim = false;
            }
            if spare.is_some() {
                return Some(Loan { spare, index, is_lasting: index < self.lasting_spares });
            }
        }
        None
    }

    /// Runs `work` on a spare, under `origin`, and keeps what `work` changes of that.
    fn lend_spare<T>(
        &self,
        origin: &mut Origin,
        last_spare: &mut usize,
        when_full: WhenFull,
        work: impl FnOnce(&mut Producer, WhenFull) -> T,
    ) -> Option<T> {
        let (mut loan, when_full) = when_full.wait_for_lane(|is_last_try| {
            // A thread may wait for room with its spare in hand, so those that wait make do with a few.
            let spares = if is_last_try { self.spares.len() } else { self.lasting_spares };
            let borrow = |effort| self.borrow(*last_spare, spares, effort, origin);
            borrow(Effort::None).or_else(|| borrow(Effort::Sparing))
        })?;
        if loan.is_lasting {
            *last_spare = loan.index;
        }
        let producer = &mut loan.spare.as_mut()?.producer;
        if producer.writer.tenant.origin != *origin {
            producer.writer.tenant.origin = *origin;
            producer.writer.origin_changed();
        }
        let outcome = work(producer, when_full);
        *origin = producer.writer.tenant.origin;
        Some(outcome)
    }

    #[inline(never)]
    fn lend_slowly<T>(&self, when_full: WhenFull, work: impl FnOnce(&mut Producer, WhenFull) -> T) -> Option<T> {
        let mut guard = match self.threads.enter(|ids| self.new_thread_state(ids)) {
            Ok(guard) => guard,
            Err(ids) => return self.lend_spare(&mut self.origin(ids), &mut 0, when_full, work),
        };
        let thread = &mut *guard;
        if thread.own.is_none() {
            thread.borrowings += 1;
            if thread.borrowings == ASK_AGAIN_AFTER {
                thread.borrowings = 0;
                thread.own = self.claim(Purpose::ForThread, Effort::None, &thread.origin);
            }
        }
        match &mut thread.own {
            Some(own) => Some(work(&mut own.producer, when_full)),
            None => self.lend_spare(&mut thread.origin, &mut thread.last_spare, when_full, work),
        }
    }
}

/// The lanes that threads keep, as the usual append finds them.
#[derive(Clone)]
pub(super) struct OwnLanes(HomeSlots<ThreadState>);

impl OwnLanes {
    /// One in which no thread ever has a lane.
    pub(super) fn empty() -> Self {
        Self(HomeSlots::empty())
    }

    /// Runs a usual append, if this thread has a lane of its own. False if the general path is needed.
    #[inline(always)]
    pub(super) fn try_with(&self, append: impl FnOnce(&mut Writer) -> bool) -> bool {
        if let Some(mut guard) = self.0.try_enter()
            && let Some(own) = guard.own.as_mut()
        {
            return append(&mut own.producer.writer);
        }
        seldom();
        false
    }

    /// See [`Writer::try_append`].
    #[inline(always)]
    pub(super) fn try_append(&self, draft: &impl Draft, len: usize) -> bool {
        self.try_with(
            #[inline(always)]
            |writer| writer.try_append(draft, len),
        )
    }
}

/// All that a shared producer has in one file.
#[derive(Clone)]
pub(super) struct Lender {
    shared: Arc<Shared>,
}

impl Lender {
    pub(super) fn new(attachment: &Arc<Attachment>, tag: &[u8]) -> Result<Self, Error> {
        check_tag(tag)?;
        refuse_relay(attachment)?;
        attachment.lease().map_err(|error| attach_error(attachment, error))?;
        let lanes = attachment.region().lanes().len();
        let shared = Arc::new(Shared {
            threads: ThreadTable::new((16 * lanes).clamp(1 << 10, 1 << 16)).map_err(table_error)?,
            spares: Spares::new(lanes).map_err(table_error)?,
            lasting_spares: (lanes / 8).clamp(1, 16),
            // SAFETY: `totals` keeps the attachment.
            level: unsafe { CachedLevel::new(attachment.region().header().levels()) },
            totals: Arc::new(Totals::new(attachment)),
            tag: tag.into(),
        });
        listen(&shared);
        Ok(Self { shared })
    }

    pub(super) fn own_lanes(&self) -> OwnLanes {
        OwnLanes(self.shared.threads.homes.clone())
    }

    pub(super) fn totals(&self) -> &Totals {
        &self.shared.totals
    }

    #[inline]
    pub(super) fn attachment(&self) -> &Arc<Attachment> {
        &self.shared.totals.attachment
    }

    pub(super) fn tag(&self) -> &[u8] {
        &self.shared.tag
    }

    pub(super) fn max_record(&self) -> usize {
        self.attachment().region().geometry.max_record as usize
    }

    #[inline]
    pub(super) fn levels(&self) -> Levels<'_> {
        self.attachment().region().header().levels()
    }

    #[inline]
    pub(super) fn standing(&self) -> Standing {
        self.levels().queue.standing()
    }

    #[inline]
    pub(super) fn admits(&self, level: Level) -> bool {
        let cache = &self.shared.level;
        cache.admits(level).unwrap_or_else(|| level <= cache.look_up(self.levels(), self.tag()))
    }

    /// See [`SharedProducer::flush`](super::SharedProducer::flush).
    pub(super) fn flush(&self, timeout: Option<Duration>) -> bool {
        let deadline = Deadline::after(timeout);
        let region = self.attachment().region();
        let is_flushed = |lane, end| region.lane(lane).acked.load(Acquire) >= end;
        let mut ends = self.totals().ends();
        ends.all(|(lane, end)| wait_on(region, &region.header().progress, deadline, || is_flushed(lane, end)))
    }

    /// Counts `records` for which there is no lane.
    #[cold]
    pub(super) fn no_lane(&self, records: u64) -> AppendError {
        self.totals().count_other_drops(records);
        let refusal = drop_unplaced(self.attachment(), records);
        if self.standing() == Standing::Abandoned { refuse_as_abandoned(self.attachment(), records) } else { refusal }
    }

    /// Runs `work` with this thread's own producer, if it has one that is found at once.
    #[inline(always)]
    pub(super) fn with_own_lane<T>(&self, work: impl FnOnce(&mut Producer) -> T) -> Option<T> {
        let mut guard = self.shared.threads.homes.try_enter()?;
        let own = guard.own.as_mut().filter(|own| own.producer.writer.incarnation.is_current())?;
        Some(work(&mut own.producer))
    }

    /// Runs `work` with this thread's own producer or else a spare. Unlike a first append it does not register the
    /// thread, for which libc may allocate.
    pub(super) fn lend_without_set_up<T>(&self, work: impl FnOnce(&mut Producer) -> T) -> Option<T> {
        let mut work = Some(work);
        let mut work = |producer: &mut Producer| work.take().map(|work| work(producer));
        let shared = &self.shared;
        let outcome = self.with_own_lane(&mut work).or_else(|| {
            // The child of a raw `clone` learns its clock here.
            let _ = shared.totals.attachment.lease();
            shared
                .lend_spare(&mut shared.origin(ThreadIds::ask_kernel()), &mut 0, WhenFull::Drop, |spare, _| work(spare))
        });
        outcome.flatten()
    }

    /// Runs `work` with a producer and with what is left of the wait, unless no lane is to be had.
    #[inline]
    pub(super) fn lend<T>(&self, when_full: WhenFull, work: impl FnOnce(&mut Producer, WhenFull) -> T) -> Option<T> {
        if let Some(mut guard) = self.shared.threads.homes.try_enter()
            && let Some(own) = guard.own.as_mut().filter(|own| own.producer.writer.incarnation.is_current())
        {
            return Some(work(&mut own.producer, when_full));
        }
        self.shared.lend_slowly(when_full, work)
    }
}
