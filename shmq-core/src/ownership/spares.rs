//! What a thread borrows for one append when it has no lane of its own, or cannot use it.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::incarnation::Incarnation;
use super::slots::{NEVER_USED, SlotArray, SlotGuard, VACATED};

/// Values that any thread may borrow for a moment.
pub(crate) struct Spares<T>(SlotArray<T>);

impl<T: Default> Spares<T> {
    pub(crate) fn new(len: usize) -> io::Result<Self> {
        SlotArray::new(len).map(Self)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len
    }

    pub(crate) fn was_ever_used(&self, index: usize) -> bool {
        self.0.keys()[index].load(Relaxed) != NEVER_USED
    }

    /// One try, which fails only if another thread or an interrupted append has that spare.
    pub(crate) fn try_borrow(&self, index: usize) -> Option<SlotGuard<'_, T>> {
        let slot = &self.0.slots()[index];
        let incarnation = Incarnation::current().id() as usize;
        let state = slot.state.load(Relaxed);
        // Acquire pairs with the drop of the last `SlotGuard`.
        if state == incarnation || slot.state.compare_exchange(state, incarnation, Acquire, Relaxed).is_err() {
            return None;
        }
        if !slot.is_filled_by_this_process() {
            // A spare has no thread for a key. Any key but `NEVER_USED` has its value dropped in the end.
            self.0.keys()[index].store(VACATED, Relaxed);
            // SAFETY: the exchange has made it this thread's.
            unsafe {
                slot.empty(state != 0);
                slot.fill(T::default());
            }
        }
        Some(SlotGuard { slot, idle_state: 0 })
    }
}

impl<T> Drop for Spares<T> {
    fn drop(&mut self) {
        for slot in self.0.used() {
            // SAFETY: the last handle is gone, so no thread of this process has a spare.
            unsafe { slot.empty(slot.state.load(Relaxed) != 0) };
        }
    }
}
