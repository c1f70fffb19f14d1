//! Where the threads of a shared producer keep what is theirs, and the spares that they borrow.
//!
//! Each thread has a seat in an open-addressed table, under its thread pointer. That needs no
//! thread-local storage, which a library loaded by `dlopen` would have to allocate. Only the
//! constructors allocate, and every search is bounded.

use std::cell::UnsafeCell;
use std::io;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize, compiler_fence};

use memmap2::{MmapOptions, MmapRaw};

use super::handlers;
use super::incarnation::Incarnation;
use crate::sys::cpu::this_thread;
use crate::sys::guest::{HeldSignals, unnoticed};

/// A thread's seat is this far from its home at most.
const REACH: usize = 64;
/// Keys that are no thread's pointer.
const NEVER_USED: usize = 0;
const VACATED: usize = usize::MAX;
/// The state of a thread's seat during an append.
const BUSY: usize = 1;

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

/// All zeros is an empty seat.
#[repr(C, align(128))]
struct Seat<T> {
    /// Of a thread's seat: its pointer while the seat is filled and idle, `BUSY`, or 0. Only that
    /// thread writes it. Of a spare: the incarnation of the thread that has it now, or 0.
    state: AtomicUsize,
    value: UnsafeCell<MaybeUninit<T>>,
    /// The incarnation that made `value`, or 0 if there is none.
    filled_by: AtomicU32,
    /// A thread's pid, tid and uid, for a signal handler that finds the seat busy.
    ids: [AtomicU32; 3],
}

impl<T> Seat<T> {
    /// Drops the value, unless it was `in_use` by a thread that a fork has left behind.
    ///
    /// # Safety
    /// No running thread uses the seat.
    unsafe fn empty(&self, in_use: bool) {
        if self.filled_by.swap(0, Relaxed) != 0 && !in_use {
            // SAFETY: `filled_by` said that there is a value, and now says that there is none.
            unsafe { (*self.value.get()).assume_init_drop() };
        }
    }

    /// # Safety
    /// The seat is empty, and nobody else uses it.
    unsafe fn fill(&self, value: T) {
        // SAFETY: the caller's promise.
        unsafe { (*self.value.get()).write(value) };
        self.filled_by.store(Incarnation::current().id(), Relaxed);
    }

    fn is_filled_by_this_process(&self) -> bool {
        self.filled_by.load(Relaxed) == Incarnation::current().id()
    }
}

/// Seats followed by as many words, in a mapping whose unused pages are never touched.
struct Rows<T> {
    map: MmapRaw,
    len: usize,
    values: PhantomData<T>,
}

// SAFETY: a value is reached by one thread at a time, as in a mutex.
unsafe impl<T: Send> Sync for Rows<T> {}

impl<T> Rows<T> {
    fn new(len: usize) -> io::Result<Self> {
        let map =
            MmapOptions::new().len(len * (size_of::<Seat<T>>() + size_of::<usize>())).no_reserve_swap().map_anon()?;
        let _ = map.advise(memmap2::Advice::NoHugePage);
        Ok(Self { map: map.into(), len, values: PhantomData })
    }

    fn seats(&self) -> &[Seat<T>] {
        // SAFETY: the mapping starts with `len` seats, for which zeros are valid.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.len) }
    }

    /// For each seat, `NEVER_USED` until it first holds a value.
    fn keys(&self) -> &[AtomicUsize] {
        // SAFETY: `len` words follow the seats.
        unsafe { std::slice::from_raw_parts(self.seats().as_ptr_range().end.cast(), self.len) }
    }

    fn used(&self) -> impl Iterator<Item = &Seat<T>> {
        self.keys().iter().zip(self.seats()).filter(|(key, _)| key.load(Relaxed) != NEVER_USED).map(|(_, seat)| seat)
    }
}

/// The use of a filled seat. Dropping it leaves `after` as the seat's state.
pub(crate) struct Sitting<'a, T> {
    seat: &'a Seat<T>,
    after: usize,
}

impl<'a, T> Sitting<'a, T> {
    #[inline(always)]
    fn in_own(seat: &'a Seat<T>, thread: usize) -> Self {
        seat.state.store(BUSY, Relaxed);
        compiler_fence(SeqCst);
        Self { seat, after: thread }
    }
}

impl<T> Deref for Sitting<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the seat is filled, and its state keeps other threads and signal handlers out.
        unsafe { (*self.seat.value.get()).assume_init_ref() }
    }
}

impl<T> DerefMut for Sitting<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { (*self.seat.value.get()).assume_init_mut() }
    }
}

impl<T> Drop for Sitting<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        // Release keeps the work ahead of this for a signal handler, and pairs with `Spares::try_borrow`.
        self.seat.state.store(self.after, Release);
    }
}

struct ThreadRows<T>(Rows<T>);

impl<T> Drop for ThreadRows<T> {
    fn drop(&mut self) {
        // SAFETY: the last handle is gone, so no thread of this process is in a seat.
        self.0.used().for_each(|seat| unsafe { seat.empty(seat.state.load(Relaxed) == BUSY) });
    }
}

/// A handle on a table with a `T` for each thread.
pub(crate) struct Seats<T> {
    rows: Arc<ThreadRows<T>>,
    /// The address of the first seat, which saves an append a load that everything else would wait for.
    first: usize,
    /// There are `1 << (64 - shift)` seats.
    shift: u32,
}

impl<T> Clone for Seats<T> {
    fn clone(&self) -> Self {
        Self { rows: Arc::clone(&self.rows), ..*self }
    }
}

impl<T> Seats<T> {
    pub(crate) fn new(threads: usize) -> io::Result<Self> {
        let rows = Rows::new(threads.next_power_of_two().max(REACH))?;
        let (first, shift) = (rows.map.as_ptr().expose_provenance(), 64 - rows.len.ilog2());
        Ok(Self { rows: Arc::new(ThreadRows(rows)), first, shift })
    }

    /// Where the search for a thread's seat starts.
    #[inline(always)]
    fn home(&self, thread: usize) -> usize {
        ((thread as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift) as usize
    }

    /// The quick way: this thread's seat, if it is at home and idle. In a forked child the value may
    /// still be the parent's.
    #[inline(always)]
    pub(crate) fn sit_as_usual(&self) -> Option<Sitting<'_, T>> {
        let thread = this_thread();
        // SAFETY: `home` is below the number of seats, which `rows` keeps mapped.
        let seat = unsafe { &*std::ptr::with_exposed_provenance::<Seat<T>>(self.first).add(self.home(thread)) };
        (seat.state.load(Relaxed) == thread).then(|| Sitting::in_own(seat, thread))
    }

    fn within_reach(&self) -> impl Iterator<Item = (&AtomicUsize, &Seat<T>)> {
        let (rows, home) = (&self.rows.0, self.home(this_thread()));
        (home..home + REACH).map(|at| at & (rows.len - 1)).map(|at| (&rows.keys()[at], &rows.seats()[at]))
    }

    fn find(&self) -> Option<(&AtomicUsize, &Seat<T>)> {
        let mut used = self.within_reach().take_while(|(key, _)| key.load(Relaxed) != NEVER_USED);
        used.find(|(key, _)| key.load(Relaxed) == this_thread())
    }

    /// This thread's seat, with a value from `make` if it is the thread's first time in this process.
    /// It fails if the seat is busy, as for a signal handler, or if the table has no room.
    pub(crate) fn sit(&self, make: impl FnOnce(ThreadIds) -> T) -> Result<Sitting<'_, T>, ThreadIds> {
        let Some((_, seat)) = self.find().filter(|(_, seat)| seat.is_filled_by_this_process()) else {
            return unnoticed(|| self.sit_first_time(make));
        };
        if seat.state.load(Relaxed) == BUSY {
            let [pid, tid, uid] = seat.ids.each_ref().map(|id| id.load(Relaxed));
            return Err(ThreadIds { pid, tid, uid });
        }
        Ok(Sitting::in_own(seat, this_thread()))
    }

    #[cold]
    fn sit_first_time(&self, make: impl FnOnce(ThreadIds) -> T) -> Result<Sitting<'_, T>, ThreadIds> {
        let _signals = HeldSignals::new();
        let ids = ThreadIds::ask_kernel();
        handlers::watch_this_thread();
        // Acquire pairs with `vacate`: the last thread has finished with the seat.
        let take = |(key, _): &(&AtomicUsize, _)| {
            let found = key.load(Relaxed);
            matches!(found, NEVER_USED | VACATED)
                && key.compare_exchange(found, this_thread(), Acquire, Relaxed).is_ok()
        };
        let (_, seat) = self.find().or_else(|| self.within_reach().find(take)).ok_or(ids)?;
        // A signal handler may have filled it just before signals were held.
        if !seat.is_filled_by_this_process() {
            let was_in_use = seat.state.swap(BUSY, Relaxed) == BUSY;
            // SAFETY: the seat is under this thread's key, and signals are held.
            unsafe {
                seat.empty(was_in_use);
                seat.fill(make(ids));
            }
            seat.ids.iter().zip([ids.pid, ids.tid, ids.uid]).for_each(|(word, id)| word.store(id, Relaxed));
        }
        Ok(Sitting::in_own(seat, this_thread()))
    }

    /// For a thread that exits, with signals held: drops its value and frees its seat.
    pub(crate) fn vacate(&self) {
        let Some((key, seat)) = self.find() else { return };
        let was_busy = seat.state.swap(BUSY, Relaxed) == BUSY;
        // SAFETY: the seat is this thread's, which will not return into an append that it has left.
        unsafe { seat.empty(was_busy && !seat.is_filled_by_this_process()) };
        seat.state.store(0, Relaxed);
        key.store(VACATED, Release);
    }
}

/// Values that any thread may borrow for a moment.
pub(crate) struct Spares<T>(Rows<T>);

impl<T: Default> Spares<T> {
    pub(crate) fn new(len: usize) -> io::Result<Self> {
        Rows::new(len).map(Self)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len
    }

    pub(crate) fn was_ever_used(&self, index: usize) -> bool {
        self.0.keys()[index].load(Relaxed) != NEVER_USED
    }

    /// One try, which fails only if another thread or an interrupted append has that spare.
    pub(crate) fn try_borrow(&self, index: usize) -> Option<Sitting<'_, T>> {
        let (seat, incarnation) = (&self.0.seats()[index], Incarnation::current().id() as usize);
        let state = seat.state.load(Relaxed);
        // Acquire pairs with the drop of the last `Sitting`.
        if state == incarnation || seat.state.compare_exchange(state, incarnation, Acquire, Relaxed).is_err() {
            return None;
        }
        if !seat.is_filled_by_this_process() {
            self.0.keys()[index].store(VACATED, Relaxed);
            // SAFETY: the exchange has made it this thread's.
            unsafe {
                seat.empty(state != 0);
                seat.fill(T::default());
            }
        }
        Some(Sitting { seat, after: 0 })
    }
}

impl<T> Drop for Spares<T> {
    fn drop(&mut self) {
        // SAFETY: the last handle is gone, so no thread of this process has a spare.
        self.0.used().for_each(|seat| unsafe { seat.empty(seat.state.load(Relaxed) != 0) });
    }
}
