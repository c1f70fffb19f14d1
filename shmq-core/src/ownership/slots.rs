//! Slots that each hold a value for one thread at a time: the storage under `ThreadTable` and `Spares`.

use std::cell::UnsafeCell;
use std::io;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize, compiler_fence};

use memmap2::{MmapOptions, MmapRaw};

use super::incarnation::Incarnation;

/// Keys that are no thread's pointer. `VACATED` is the tombstone of open addressing: a search goes on past it.
pub(super) const NEVER_USED: usize = 0;
pub(super) const VACATED: usize = usize::MAX;
/// The state of a thread's slot during an append.
pub(super) const BUSY: usize = 1;

/// All zeros is an empty slot.
#[repr(C, align(128))]
pub(super) struct Slot<T> {
    /// Of a thread's slot: its pointer while the slot is filled and idle, `BUSY`, or 0. Only that
    /// thread writes it. Of a spare: the incarnation of the thread that has it now, or 0.
    pub(super) state: AtomicUsize,
    value: UnsafeCell<MaybeUninit<T>>,
    /// The incarnation that made `value`, or 0 if there is none.
    filled_by: AtomicU32,
    /// A thread's pid, tid and uid, for a signal handler that finds the slot busy.
    pub(super) ids: [AtomicU32; 3],
}

impl<T> Slot<T> {
    /// Drops the value, unless it was `in_use` by a thread that a fork has left behind.
    ///
    /// # Safety
    /// No running thread uses the slot.
    pub(super) unsafe fn empty(&self, in_use: bool) {
        if self.filled_by.swap(0, Relaxed) != 0 && !in_use {
            // SAFETY: `filled_by` said that there is a value, and now says that there is none.
            unsafe { (*self.value.get()).assume_init_drop() };
        }
    }

    /// # Safety
    /// The slot is empty, and nobody else uses it.
    pub(super) unsafe fn fill(&self, value: T) {
        // SAFETY: the caller's promise.
        unsafe { (*self.value.get()).write(value) };
        self.filled_by.store(Incarnation::current().id(), Relaxed);
    }

    pub(super) fn is_filled_by_this_process(&self) -> bool {
        self.filled_by.load(Relaxed) == Incarnation::current().id()
    }
}

/// Slots followed by a key for each, in a mapping whose unused pages are never touched.
pub(super) struct SlotArray<T> {
    pub(super) map: MmapRaw,
    pub(super) len: usize,
    values: PhantomData<T>,
}

// SAFETY: a value is reached by one thread at a time, as in a mutex.
unsafe impl<T: Send> Sync for SlotArray<T> {}

impl<T> SlotArray<T> {
    pub(super) fn new(len: usize) -> io::Result<Self> {
        let map =
            MmapOptions::new().len(len * (size_of::<Slot<T>>() + size_of::<usize>())).no_reserve_swap().map_anon()?;
        let _ = map.advise(memmap2::Advice::NoHugePage);
        Ok(Self { map: map.into(), len, values: PhantomData })
    }

    pub(super) fn slots(&self) -> &[Slot<T>] {
        // SAFETY: the mapping starts with `len` slots, for which zeros are valid.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.len) }
    }

    /// For each slot, `NEVER_USED` until it first holds a value.
    pub(super) fn keys(&self) -> &[AtomicUsize] {
        // SAFETY: `len` words follow the slots.
        unsafe { std::slice::from_raw_parts(self.slots().as_ptr_range().end.cast(), self.len) }
    }

    pub(super) fn used(&self) -> impl Iterator<Item = &Slot<T>> {
        self.keys().iter().zip(self.slots()).filter(|(key, _)| key.load(Relaxed) != NEVER_USED).map(|(_, slot)| slot)
    }
}

/// The use of a filled slot. Dropping it stores `idle_state` as the slot's state.
pub(crate) struct SlotGuard<'a, T> {
    pub(super) slot: &'a Slot<T>,
    pub(super) idle_state: usize,
}

impl<'a, T> SlotGuard<'a, T> {
    /// Marks the calling thread's own slot as busy. The fence lets no signal handler see the work before the mark.
    #[inline(always)]
    pub(super) fn enter_own(slot: &'a Slot<T>, thread: usize) -> Self {
        slot.state.store(BUSY, Relaxed);
        compiler_fence(SeqCst);
        Self { slot, idle_state: thread }
    }
}

impl<T> Deref for SlotGuard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the slot is filled, and its state keeps other threads and signal handlers out.
        unsafe { (*self.slot.value.get()).assume_init_ref() }
    }
}

impl<T> DerefMut for SlotGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { (*self.slot.value.get()).assume_init_mut() }
    }
}

impl<T> Drop for SlotGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        // Release keeps the work ahead of this for a signal handler, and pairs with `Spares::try_borrow`.
        self.slot.state.store(self.idle_state, Release);
    }
}
