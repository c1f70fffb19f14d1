//! Moving a shared producer to the file that has taken its queue's path, while other threads append.
//!
//! Each file is a *stage* in a list that only grows.
//!
//! ```text
//!          a move            no append is in it, and its records            no look is in it
//! current --------> earlier ------------------------------------> finished ----------------> closed
//!                            are delivered or never will be
//! ```
//!
//! An append counts itself into the current stage, and a *look* into an earlier one. Each then checks that the stage
//! has not moved on, and whoever moves it on then checks the count. All of that is sequentially consistent, so one
//! of the two sees the other. Only opening the new file takes a lock, as any open does.

use std::cell::UnsafeCell;
use std::ops::Deref;
use std::ptr::{from_ref, null_mut};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use std::time::Duration;

use super::lender::Lender;
use super::refusals::drop_unplaced;
use crate::layout::standing::Standing;
use crate::ownership::Attachment;
use crate::sys::clock::Deadline;
use crate::sys::cpu::this_thread;
use crate::sys::guest::unnoticed;

/// Threads count themselves on different cache lines, or mostly so.
const COUNTERS: usize = 16;
/// What has failed is tried again after this many nanoseconds.
const RETRY_AFTER: u64 = 10_000_000;
/// For this many nanoseconds after a move, appends wait for the old file's records, so that they do not overtake those.
const PATIENCE: u64 = 250_000_000;

#[derive(Default)]
#[repr(align(128))]
struct Counter(AtomicUsize);

#[derive(Default)]
struct Stage {
    /// Read by those who are counted, and emptied by the one that sets `is_closed`.
    lender: UnsafeCell<Option<Lender>>,
    next: AtomicPtr<Stage>,
    /// When the wait for its records ends, once it has a `next`.
    patience_ends_at: AtomicU64,
    is_finished: AtomicBool,
    is_closed: AtomicBool,
    looks: Counter,
    appends: [Counter; COUNTERS],
}

/// An append's or a look's hold on a stage.
pub(super) struct Visit<'a> {
    stage: &'a Stage,
    counter: &'a Counter,
}

impl Deref for Visit<'_> {
    type Target = Lender;

    #[inline]
    fn deref(&self) -> &Lender {
        // SAFETY: the stage had not moved on after this visit was counted, so it is not closed before the drop.
        unsafe { (*self.stage.lender.get()).as_ref().unwrap_unchecked() }
    }
}

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.counter.0.fetch_sub(1, SeqCst);
    }
}

impl Stage {
    fn boxed(lender: Lender) -> *mut Self {
        Box::into_raw(Box::new(Self { lender: Some(lender).into(), ..Self::default() }))
    }

    #[inline(always)]
    fn count_in<'a>(&'a self, counter: &'a Counter) -> Visit<'a> {
        counter.0.fetch_add(1, SeqCst);
        Visit { stage: self, counter }
    }

    fn look(&self) -> Option<Visit<'_>> {
        Some(self.count_in(&self.looks)).filter(|_| !self.is_finished.load(SeqCst))
    }

    /// Takes the lender out of a finished stage, unless a look is still there or another has been quicker.
    fn close(&self) -> Option<Lender> {
        let is_ours =
            self.is_finished.load(SeqCst) && self.looks.0.load(SeqCst) == 0 && !self.is_closed.swap(true, SeqCst);
        // SAFETY: nobody is here, and whoever comes finds that the stage has moved on.
        is_ours.then(|| unsafe { (*self.lender.get()).take() }).flatten()
    }
}

pub(super) struct Follower {
    current: AtomicPtr<Stage>,
    /// All stages before this one are closed.
    oldest_open: AtomicPtr<Stage>,
    first: AtomicPtr<Stage>,
    /// That of the current file.
    pub(super) max_record: AtomicUsize,
    next_try_at: AtomicU64,
}

impl Follower {
    pub(super) fn new(lender: Lender) -> Self {
        let max_record = lender.max_record().into();
        let [current, oldest_open, first] = [Stage::boxed(lender); 3].map(AtomicPtr::new);
        Self { current, oldest_open, first, max_record, next_try_at: 0.into() }
    }

    /// The current file. This opens and frees nothing, so a signal handler may call it.
    #[inline(always)]
    pub(super) fn enter(&self) -> Visit<'_> {
        let index = ((this_thread() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - COUNTERS.ilog2())) as usize;
        // It goes round once more for each move that comes in between.
        loop {
            // SAFETY: stages last as long as the follower.
            let stage = unsafe { &*self.current.load(SeqCst) };
            let visit = stage.count_in(&stage.appends[index]);
            if std::ptr::eq(self.current.load(SeqCst), stage) {
                return visit;
            }
        }
    }

    /// The file to append to.
    #[inline]
    pub(super) fn follow(&self) -> Visit<'_> {
        let visit = self.enter();
        if visit.standing() == Standing::InPlace && std::ptr::eq(self.oldest_open.load(Relaxed), visit.stage) {
            return visit;
        }
        self.catch_up(visit)
    }

    #[cold]
    #[inline(never)]
    fn catch_up<'a>(&'a self, visit: Visit<'a>) -> Visit<'a> {
        unnoticed(|| {
            if visit.standing() != Standing::InPlace {
                self.move_on(&visit);
            }
            drop(visit);
            let current = self.enter();
            self.earlier(&current).for_each(|stage| self.settle(stage, &current));
            current
        })
    }

    /// The stages before `current` that may be open.
    fn earlier<'a>(&'a self, current: &Visit<'a>) -> impl Iterator<Item = &'a Stage> {
        // SAFETY: stages last as long as the follower.
        let stage_at = |pointer: &AtomicPtr<Stage>| unsafe { pointer.load(SeqCst).as_ref() };
        let current = current.stage;
        // The oldest open one is not beyond `current`, which the visit keeps open.
        std::iter::successors(stage_at(&self.oldest_open), move |stage| stage_at(&stage.next))
            .take_while(move |&stage| !std::ptr::eq(stage, current))
    }

    /// Makes the queue that has the path now the current stage, if there is one.
    fn move_on(&self, old: &Visit<'_>) {
        if old.stage.next.load(SeqCst).is_null() {
            let Some(lender) = self.open_successor(old) else { return };
            self.max_record.store(lender.max_record(), Relaxed);
            old.stage.patience_ends_at.store(old.attachment().clock().now() + PATIENCE, Relaxed);
            let own = Stage::boxed(lender);
            if old.stage.next.compare_exchange(null_mut(), own, SeqCst, SeqCst).is_err() {
                // SAFETY: no other thread has seen it.
                drop(unsafe { Box::from_raw(own) });
            }
        }
        let _ =
            self.current.compare_exchange(from_ref(old.stage).cast_mut(), old.stage.next.load(SeqCst), SeqCst, SeqCst);
    }

    fn open_successor(&self, old: &Lender) -> Option<Lender> {
        let (file, now) = (&old.attachment().file, old.attachment().clock().now());
        if now < self.next_try_at.load(Relaxed) {
            return None;
        }
        let lender = match file.find_successor() {
            // Each record counts while they are refused, and this try is cheap.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound && old.standing() == Standing::Abandoned => {
                return None;
            }
            found => found.ok().and_then(|location| Lender::new(&Attachment::open(location).ok()?, old.tag()).ok()),
        };
        if lender.is_none() {
            self.next_try_at.store(now + RETRY_AFTER, Relaxed);
        }
        lender
    }

    /// Takes an earlier stage as far towards its closing as it can go now.
    fn settle(&self, stage: &Stage, current: &Lender) {
        if let Some(old) = stage.look() {
            let (now, ends_at) = (old.attachment().clock().now(), stage.patience_ends_at.load(Relaxed));
            if ends_at <= now && now < self.next_try_at.load(Relaxed) {
                return;
            }
            let is_deserted = stage.appends.iter().all(|counter| counter.0.load(SeqCst) == 0);
            let patience = Duration::from_nanos(ends_at.saturating_sub(now));
            if (old.standing() == Standing::Abandoned || old.flush(Some(patience))) && is_deserted {
                stage.is_finished.store(true, SeqCst);
            } else if patience.is_zero() {
                self.next_try_at.store(now + RETRY_AFTER, Relaxed);
            }
        }
        if let Some(old) = stage.close() {
            current.totals().count_other_drops(old.totals().dropped());
            // Nobody reads the old file's count of these.
            if let refused @ 1.. = old.attachment().refused_as_abandoned.swap(0, Relaxed) {
                drop_unplaced(current.attachment(), refused);
            }
        }
        if stage.is_closed.load(SeqCst) {
            let _ =
                self.oldest_open.compare_exchange(from_ref(stage).cast_mut(), stage.next.load(SeqCst), SeqCst, SeqCst);
        }
    }

    /// Waits for the records in every file that is still drained.
    pub(super) fn flush(&self, timeout: Option<Duration>) -> bool {
        let (deadline, current) = (Deadline::after(timeout), self.enter());
        for old in self.earlier(&current).filter_map(Stage::look) {
            // The old file's consumer may go during the wait.
            let slice = || deadline.slice(Duration::from_nanos(PATIENCE)).unwrap_or_default();
            while old.standing() != Standing::Abandoned && !old.flush(Some(slice())) {
                if deadline.has_passed() {
                    return false;
                }
            }
        }
        current.flush(timeout.map(|_| deadline.slice(Duration::MAX).unwrap_or_default()))
    }

    pub(super) fn dropped(&self) -> u64 {
        let current = self.enter();
        let earlier = self.earlier(&current).filter_map(Stage::look);
        earlier.map(|old| old.totals().dropped()).fold(current.totals().dropped(), u64::saturating_add)
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let mut next = *self.first.get_mut();
        while !next.is_null() {
            // SAFETY: each stage is boxed and in the list once, and no call is under way.
            let mut stage = unsafe { Box::from_raw(next) };
            next = *stage.next.get_mut();
            // A fork may have left a closing half done.
            if *stage.is_closed.get_mut() {
                std::mem::forget(stage.lender.get_mut().take());
            }
        }
    }
}
