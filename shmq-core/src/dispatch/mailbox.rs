//! Owned values on an [`MpscList`] whose nodes lie on the heap.

use std::marker::PhantomData;
use std::sync::{Mutex, MutexGuard};

use super::thread::lock;
use super::unwind::contain;
use crate::list::{Arena, MpscList, Next};
use crate::sys::atomic::AtomicU64;

#[repr(C)]
struct Envelope<T> {
    node: [AtomicU64; 2],
    value: T,
}

#[repr(C, align(64))]
#[derive(Default)]
struct ListWords([AtomicU64; 16]);

pub(super) struct Mailbox<T> {
    /// Boxed, since an arena's offsets are addresses.
    words: Box<ListWords>,
    receiver_lock: Mutex<()>,
    /// Makes the mailbox `Send` and `Sync` if the values are `Send`, as a mutex of them would be.
    values: PhantomData<Mutex<T>>,
}

impl<T> Mailbox<T> {
    pub(super) fn new() -> Self {
        Self { words: Box::default(), receiver_lock: Mutex::new(()), values: PhantomData }
    }

    fn list(&self) -> MpscList<'_> {
        // SAFETY: the only offsets used are those of `words` and of envelopes. An envelope is freed
        // once it is popped, and pop gives it up only when no append can still link to it.
        let arena = unsafe { Arena::address_space() };
        let address = std::ptr::from_ref(&*self.words).expose_provenance();
        MpscList::at(arena, address as u64).expect("the words are aligned")
    }

    pub(super) fn push(&self, value: T) {
        let envelope = Box::into_raw(Box::new(Envelope { node: Default::default(), value }));
        self.list().append(envelope.expose_provenance() as u64).expect("a new node is aligned and idle");
    }

    /// False also while a push is in flight.
    pub(super) fn is_empty(&self) -> bool {
        self.list().is_empty()
    }

    /// Waits for the sole right to pop.
    pub(super) fn receiver(&self) -> Receiver<'_, T> {
        Receiver { mailbox: self, _lock: lock(&self.receiver_lock) }
    }
}

pub(super) struct Receiver<'a, T> {
    mailbox: &'a Mailbox<T>,
    _lock: MutexGuard<'a, ()>,
}

impl<T> Iterator for Receiver<'_, T> {
    type Item = T;

    /// `None` also when the next push is in flight.
    fn next(&mut self) -> Option<T> {
        let Ok(Next::Item(address)) = self.mailbox.list().receiver_by_agreement().pop() else { return None };
        let envelope = std::ptr::with_exposed_provenance_mut::<Envelope<T>>(address as usize);
        // SAFETY: `push` leaked a box at this address, and the list gives each node out once.
        let envelope = unsafe { Box::from_raw(envelope) };
        Some(envelope.value)
    }
}

impl<T> Drop for Mailbox<T> {
    fn drop(&mut self) {
        for value in self.receiver() {
            contain(|| drop(value));
        }
    }
}
