//! Where each thread of a shared producer keeps its own state.
//!
//! Each thread has a slot in an open-addressed table, under its thread pointer. That needs no
//! thread-local storage, which a library loaded by `dlopen` would have to allocate. Only the
//! constructor allocates, and every search is bounded.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::handlers;
use super::slots::{BUSY, NEVER_USED, Slot, SlotArray, SlotGuard, VACATED};
use crate::sys::cpu::this_thread;
use crate::sys::guest::{HeldSignals, unnoticed};

/// A search of the table looks at this many slots at most.
const MAX_PROBES: usize = 64;

/// Who a thread is, as of its first append.
#[derive(Clone, Copy)]
pub(crate) struct ThreadIds {
    pub(crate) pid: u32,
    pub(crate) tid: u32,
    pub(crate) uid: u32,
}

impl ThreadIds {
    pub(crate) fn ask_kernel() -> Self {
        let tid = nix::unistd::gettid().as_raw().max(0) as u32;
        Self { pid: std::process::id(), tid, uid: nix::unistd::geteuid().as_raw() }
    }
}

struct ThreadSlots<T>(SlotArray<T>);

impl<T> Drop for ThreadSlots<T> {
    fn drop(&mut self) {
        for slot in self.0.used() {
            // SAFETY: the last handle is gone, so no thread of this process uses a slot.
            unsafe { slot.empty(slot.state.load(Relaxed) == BUSY) };
        }
    }
}

/// What the usual append needs of a table, with no load that everything else would wait for.
pub(crate) struct HomeSlots<T> {
    array: Option<Arc<ThreadSlots<T>>>,
    /// The address of the first slot.
    first: usize,
    /// There are `1 << (64 - shift)` slots.
    shift: u32,
}

impl<T> Clone for HomeSlots<T> {
    fn clone(&self) -> Self {
        Self { array: self.array.clone(), ..*self }
    }
}

impl<T> HomeSlots<T> {
    /// Two slots that no thread ever has.
    pub(crate) fn empty() -> Self {
        #[repr(align(128))]
        struct Zeros(#[expect(dead_code, reason = "it is read as slots")] [AtomicUsize; 512]);
        static ZEROS: Zeros = Zeros([const { AtomicUsize::new(0) }; _]);
        const { assert!(2 * size_of::<Slot<T>>() <= size_of::<Zeros>() && align_of::<Slot<T>>() == 128) };
        Self { array: None, first: (&raw const ZEROS).expose_provenance(), shift: 63 }
    }

    /// Where the search for a thread's slot starts.
    #[inline(always)]
    fn home(&self, thread: usize) -> usize {
        ((thread as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift) as usize
    }

    /// The fast path: this thread's slot, if it is at `home` and idle. In a forked child the value may
    /// still be the parent's.
    #[inline(always)]
    pub(crate) fn try_enter(&self) -> Option<SlotGuard<'_, T>> {
        let thread = this_thread();
        // SAFETY: `home` is below the number of slots, which are static or kept mapped by `array`.
        let slot = unsafe { &*std::ptr::with_exposed_provenance::<Slot<T>>(self.first).add(self.home(thread)) };
        (slot.state.load(Relaxed) == thread).then(|| SlotGuard::enter_own(slot, thread))
    }
}

/// A table with a `T` for each thread.
pub(crate) struct ThreadTable<T> {
    array: Arc<ThreadSlots<T>>,
    pub(crate) homes: HomeSlots<T>,
}

impl<T> ThreadTable<T> {
    pub(crate) fn new(threads: usize) -> io::Result<Self> {
        let array = SlotArray::new(threads.next_power_of_two().max(MAX_PROBES))?;
        let first = array.map.as_ptr().expose_provenance();
        let shift = 64 - array.len.ilog2();
        let array = Arc::new(ThreadSlots(array));
        Ok(Self { homes: HomeSlots { array: Some(Arc::clone(&array)), first, shift }, array })
    }

    fn probe_sequence(&self) -> impl Iterator<Item = (&AtomicUsize, &Slot<T>)> {
        let array = &self.array.0;
        let home = self.homes.home(this_thread());
        (home..home + MAX_PROBES).map(|at| at & (array.len - 1)).map(|at| (&array.keys()[at], &array.slots()[at]))
    }

    fn find(&self) -> Option<(&AtomicUsize, &Slot<T>)> {
        let mut used = self.probe_sequence().take_while(|(key, _)| key.load(Relaxed) != NEVER_USED);
        used.find(|(key, _)| key.load(Relaxed) == this_thread())
    }

    /// This thread's slot, with a value from `make` if it is the thread's first time in this process.
    /// It fails if the slot is busy, as for a signal handler, or if the table has no room.
    pub(crate) fn enter(&self, make: impl FnOnce(ThreadIds) -> T) -> Result<SlotGuard<'_, T>, ThreadIds> {
        let Some((_, slot)) = self.find().filter(|(_, slot)| slot.is_filled_by_this_process()) else {
            return unnoticed(|| self.enter_first_time(make));
        };
        if slot.state.load(Relaxed) == BUSY {
            let [pid, tid, uid] = slot.ids.each_ref().map(|id| id.load(Relaxed));
            return Err(ThreadIds { pid, tid, uid });
        }
        Ok(SlotGuard::enter_own(slot, this_thread()))
    }

    #[cold]
    fn enter_first_time(&self, make: impl FnOnce(ThreadIds) -> T) -> Result<SlotGuard<'_, T>, ThreadIds> {
        let _signals = HeldSignals::new();
        let ids = ThreadIds::ask_kernel();
        handlers::watch_this_thread();
        // Acquire pairs with `remove_this_thread`: the last thread has finished with the slot.
        let take = |(key, _): &(&AtomicUsize, _)| {
            let found = key.load(Relaxed);
            matches!(found, NEVER_USED | VACATED)
                && key.compare_exchange(found, this_thread(), Acquire, Relaxed).is_ok()
        };
        let (_, slot) = self.find().or_else(|| self.probe_sequence().find(take)).ok_or(ids)?;
        // A signal handler may have filled it just before signals were held.
        if !slot.is_filled_by_this_process() {
            let was_in_use = slot.state.swap(BUSY, Relaxed) == BUSY;
            // SAFETY: the slot is under this thread's key, and signals are held.
            unsafe {
                slot.empty(was_in_use);
                slot.fill(make(ids));
            }
            for (word, id) in slot.ids.iter().zip([ids.pid, ids.tid, ids.uid]) {
                word.store(id, Relaxed);
            }
        }
        Ok(SlotGuard::enter_own(slot, this_thread()))
    }

    /// For a thread that exits, with signals held: drops its value and frees its slot. `salvage` gets the value
    /// first, unless the thread has left an append half done.
    pub(crate) fn remove_this_thread(&self, salvage: impl FnOnce(&mut T)) {
        let Some((key, slot)) = self.find() else { return };
        if slot.is_filled_by_this_process() && slot.state.load(Relaxed) != BUSY {
            salvage(&mut SlotGuard::enter_own(slot, this_thread()));
        }
        let was_busy = slot.state.swap(BUSY, Relaxed) == BUSY;
        // SAFETY: the slot is this thread's, which will not return into an append that it has left.
        unsafe { slot.empty(was_busy && !slot.is_filled_by_this_process()) };
        slot.state.store(0, Relaxed);
        key.store(VACATED, Release);
    }
}
