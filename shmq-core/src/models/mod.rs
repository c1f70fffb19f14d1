//! Loom models of the shipped atomics. `make test-loom` runs them.
//!
//! A `Payload` stands for bytes that a protocol hands over: loom fails the model if its write and
//! its read are not ordered.

mod commit;
mod lists;
mod queue;
mod tickets;
mod waits;

use std::sync::Arc;

use loom::cell::UnsafeCell;

use crate::list::Arena;
use crate::sys::atomic::AtomicU64;

#[derive(Default)]
struct Payload(UnsafeCell<u64>);

// SAFETY: loom checks every access.
unsafe impl Sync for Payload {}

impl Payload {
    fn set(&self, value: u64) {
        // SAFETY: as above.
        self.0.with_mut(|cell| unsafe { *cell = value });
    }

    fn get(&self) -> u64 {
        // SAFETY: as above.
        self.0.with(|cell| unsafe { *cell })
    }
}

/// A list's words and then four nodes, each with a payload.
#[derive(Default)]
struct Memory {
    words: [AtomicU64; 24],
    payloads: [Payload; 4],
}

impl Memory {
    fn arena(&self) -> Arena<'_> {
        const { assert!(size_of::<AtomicU64>() == 8) };
        // SAFETY: the words are atomics of 8 bytes each, and live as long as the borrow.
        unsafe { Arena::from_raw(self.words.as_ptr().cast_mut().cast(), size_of_val(&self.words)) }
    }

    fn node(index: u64) -> u64 {
        128 + 16 * index
    }

    /// Writes a node's payload and returns its offset.
    fn fill(&self, index: u64) -> u64 {
        self.payloads[index as usize].set(index);
        Self::node(index)
    }

    /// Reads a node's payload, which is its index.
    fn read(&self, node: u64) -> u64 {
        self.payloads[(node as usize - 128) / 16].get()
    }
}

fn spawn<S: Send + Sync + 'static, T: 'static>(
    shared: &Arc<S>,
    work: impl FnOnce(&S) -> T + 'static,
) -> loom::thread::JoinHandle<T> {
    let shared = Arc::clone(shared);
    loom::thread::spawn(move || work(&shared))
}

/// Explores every execution with up to three preemptions.
fn model(test: impl Fn() + Send + Sync + 'static) {
    model_with_preemptions(3, test);
}

fn model_with_preemptions(most: usize, test: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(most);
    builder.check(test);
}
