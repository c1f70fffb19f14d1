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
struct Words([AtomicU64; 16]);

pub(super) struct Mailbox<T> {
    /// Boxed, since an arena's offsets are addresses.
    words: Box<Words>,
    consumer: Mutex<()>,
    values: PhantomData<Mutex<T>>,
}

impl<T> Mailbox<T> {
    pub(super) fn new() -> Self {
        Self { words: Box::default(), consumer: Mutex::new(()), values: PhantomData }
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

    /// The right to pop.
    pub(super) fn open(&self) -> Opened<'_, T> {
        Opened { mailbox: self, _turn: lock(&self.consumer) }
    }
}

pub(super) struct Opened<'a, T> {
    mailbox: &'a Mailbox<T>,
    _turn: MutexGuard<'a, ()>,
}

impl<T> Iterator for Opened<'_, T> {
    type Item = T;

    /// `None` also when the next push is in flight.
    fn next(&mut self) -> Option<T> {
        let Ok(Next::Item(address)) = self.mailbox.list().receiver_by_agreement().pop() else { return None };
        // SAFETY: `push` leaked a box at this address, and the list gives each node out once.
        Some(unsafe { Box::from_raw(std::ptr::with_exposed_provenance_mut::<Envelope<T>>(address as usize)) }.value)
    }
}

impl<T> Drop for Mailbox<T> {
    fn drop(&mut self) {
        for value in self.open() {
            contain(|| drop(value));
        }
    }
}
