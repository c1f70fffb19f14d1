//! Moving a shared producer to the file that has taken its queue's path, while other threads append.
//!
//! Each file is a *stage* in a list that only grows. A call counts itself in at the current stage, and looks again
//! whether that is still current. Whoever counts itself out of an earlier stage and finds nobody there closes its
//! file. All of these accesses are sequentially consistent, so a call sees the move or is seen by the closer.
//! Nothing is locked, so a fork or a signal may come at any moment.

use std::cell::UnsafeCell;
use std::ops::Deref;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use std::time::Duration;

use super::lender::Lender;
use super::refusals::drop_unplaced;
use crate::layout::standing::Standing;
use crate::ownership::Attachment;
use crate::sys::cpu::this_thread;
use crate::sys::guest::unnoticed;

/// Threads count themselves on different cache lines, or mostly so.
const COUNTERS: usize = 16;
/// While the old file is still drained, the path is tried this often, in nanoseconds.
const RETRY_AFTER: u64 = 10_000_000;
/// How long a move waits for the records in the old file to be delivered, so that later ones do not overtake them.
const FLUSH_PATIENCE: Duration = Duration::from_millis(250);

#[derive(Default)]
#[repr(align(128))]
struct Counter(AtomicUsize);

struct Stage {
    /// Read by the calls that are counted, and emptied by the one that sets `is_closed`.
    lender: UnsafeCell<Option<Lender>>,
    is_closed: AtomicBool,
    next: AtomicPtr<Stage>,
    calls: [Counter; COUNTERS],
}

impl Stage {
    fn boxed(lender: Lender) -> *mut Self {
        let (next, calls) = Default::default();
        Box::into_raw(Box::new(Self { lender: Some(lender).into(), is_closed: false.into(), next, calls }))
    }
}

pub(super) struct Follower {
    current: AtomicPtr<Stage>,
    first: AtomicPtr<Stage>,
    /// That of the current file.
    pub(super) max_record: AtomicUsize,
    next_try_at: AtomicU64,
}

/// A call's hold on a stage.
pub(super) struct Visit<'a> {
    follower: &'a Follower,
    stage: &'a Stage,
    counter: &'a AtomicUsize,
    may_close: bool,
}

impl Deref for Visit<'_> {
    type Target = Lender;

    #[inline]
    fn deref(&self) -> &Lender {
        // SAFETY: the stage was current after this call was counted, so it is not closed before the drop.
        unsafe { (*self.stage.lender.get()).as_ref().unwrap_unchecked() }
    }
}

impl Visit<'_> {
    #[inline]
    fn is_current(&self) -> bool {
        std::ptr::eq(self.follower.current.load(SeqCst), self.stage)
    }

    #[cold]
    fn close_if_deserted(&self) {
        let stage = self.stage;
        if stage.calls.iter().all(|counter| counter.0.load(SeqCst) == 0) && !stage.is_closed.swap(true, SeqCst) {
            // SAFETY: no call is here, and a later one finds that the stage is not current.
            unnoticed(|| unsafe { *stage.lender.get() = None });
        }
    }
}

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.counter.fetch_sub(1, SeqCst);
        if !self.is_current() && self.may_close {
            self.close_if_deserted();
        }
    }
}

impl Follower {
    pub(super) fn new(lender: Lender) -> Self {
        let max_record = lender.max_record().into();
        let first = Stage::boxed(lender);
        Self { current: first.into(), first: first.into(), max_record, next_try_at: 0.into() }
    }

    /// The file in use. Unless it `may_close` that, the visit frees nothing, as a signal handler must not.
    #[inline]
    pub(super) fn enter(&self, may_close: bool) -> Visit<'_> {
        let index = ((this_thread() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - COUNTERS.ilog2())) as usize;
        // It goes round once more for each move that comes in between.
        loop {
            // SAFETY: stages last as long as the follower.
            let stage = unsafe { &*self.current.load(Acquire) };
            let visit = Visit { follower: self, stage, counter: &stage.calls[index].0, may_close };
            visit.counter.fetch_add(1, SeqCst);
            if visit.is_current() {
                return visit;
            }
        }
    }

    /// The file to append to.
    #[inline]
    pub(super) fn follow(&self) -> Visit<'_> {
        let visit = self.enter(true);
        if visit.standing() == Standing::InPlace {
            return visit;
        }
        unnoticed(|| self.move_on(&visit));
        drop(visit);
        self.enter(true)
    }

    #[cold]
    #[inline(never)]
    fn move_on(&self, old: &Visit<'_>) {
        let Some(next) = self.next_stage(old) else { return };
        if old.standing() == Standing::Superseded {
            old.flush(Some(FLUSH_PATIENCE));
        }
        if self.current.compare_exchange(std::ptr::from_ref(old.stage).cast_mut(), next, SeqCst, SeqCst).is_ok() {
            let new = self.enter(true);
            self.max_record.store(new.max_record(), Relaxed);
            new.totals().count_other_drops(old.totals().dropped());
            // Nobody reads the old file's count of these.
            if let refused @ 1.. = old.attachment().refused_as_abandoned.swap(0, Relaxed) {
                drop_unplaced(new.attachment(), refused);
            }
        }
    }

    /// The stage after `old`, which is opened if the path has another queue by now.
    fn next_stage(&self, old: &Visit<'_>) -> Option<*mut Stage> {
        let known = old.stage.next.load(Acquire);
        if !known.is_null() {
            return Some(known);
        }
        let (file, now) = (&old.attachment().file, old.attachment().clock().now());
        if old.standing() == Standing::Superseded && now < self.next_try_at.load(Relaxed) {
            return None;
        }
        let open = || Lender::new(&Attachment::open(file.location.clone()).ok()?, old.tag()).ok();
        let Some(lender) = (!file.is_at_path()).then(open).flatten() else {
            self.next_try_at.store(now + RETRY_AFTER, Relaxed);
            return None;
        };
        let own = Stage::boxed(lender);
        let Err(anothers) = old.stage.next.compare_exchange(null_mut(), own, SeqCst, SeqCst) else { return Some(own) };
        // SAFETY: no other thread has seen it.
        drop(unsafe { Box::from_raw(own) });
        Some(anothers)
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
