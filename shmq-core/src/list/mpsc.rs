//! The producers' side of Vyukov's intrusive MPSC list, with generations.
//!
//! An append exchanges the tail, then links the predecessor. Between the two it is *in flight*:
//! the list is not empty, but the consumer cannot get past the gap.
//!
//! Every append gives the node a new generation, as every take does the stub; the tail and each
//! link carry it. The link is a compare-exchange from (predecessor's generation, none), so a
//! producer that comes back after the consumer has given up on it changes nothing. If it comes
//! back a multiple of 2^19 generations late, it links nodes that do not lead to the tail, and the
//! walk ends in flight or stale, as it does for any other gap.

use super::arena::{Arena, ListError};
use super::node::{Chain, Link, Node};
use crate::sys::atomic::{Acquire, AtomicU64, Relaxed, Release, SeqCst};

/// A first-in, first-out list with any number of producers and one consumer.
#[derive(Clone, Copy, Debug)]
pub struct MpscList<'a> {
    pub(super) arena: Arena<'a>,
    /// The last node, or the stub's generation while the list is empty.
    pub(super) tail: &'a AtomicU64,
    /// The stub's link.
    pub(super) stub: &'a AtomicU64,
    /// The consumer's own words, a cache line away from the two above.
    pub(super) private: &'a [AtomicU64; 3],
}

impl<'a> MpscList<'a> {
    /// The bytes of a list. Align it to 64 to keep the consumer off the producers' cache line.
    pub const SIZE: u64 = 128;

    /// The list at `offset`.
    pub fn at(arena: Arena<'a>, offset: u64) -> Result<Self, ListError> {
        let [tail, stub, ..] = arena.words::<16>(offset)?;
        Ok(Self { arena, tail, stub, private: arena.words(offset + 64)? })
    }

    /// Whether the list holds nothing, not even an append in flight. Any process may ask.
    #[inline]
    pub fn is_empty(&self) -> bool {
        Link(self.tail.load(Acquire)).offset().is_none()
    }

    /// Appends the node at `offset`, wait-free, and tells whether the list was empty.
    pub fn append(&self, offset: u64) -> Result<bool, ListError> {
        Ok(self.append_chain(Chain::new(self.arena, offset)?))
    }

    /// Appends a chain from the same arena, wait-free, and tells whether the list was empty.
    pub fn append_chain(&self, chain: Chain<'a>) -> bool {
        let appending = self.exchange(chain);
        let was_empty = appending.was_empty();
        appending.link();
        was_empty
    }

    /// The first half of an append: it fixes the chain's place in the list.
    pub fn exchange(&self, chain: Chain<'a>) -> Appending<'a> {
        // Release hands the last node's cleared link to the next producer, whose Acquire orders
        // its compare-exchange after that store. The consumer renews the stub the same way.
        // SeqCst is for the order of stamps, when this is a queue's ready list: see `ticket`.
        let before = Link(self.tail.swap(chain.last.0, SeqCst));
        let word = match before.offset() {
            None => Some(self.stub),
            Some(offset) => Node::at(self.arena, offset).ok().map(|node| node.next),
        };
        Appending { word, before, first: chain.first }
    }
}

/// An append in flight. The consumer cannot pass it until it is linked, which dropping it does too.
#[derive(Debug)]
#[must_use]
pub struct Appending<'a> {
    /// The predecessor's link, unless the tail was overwritten with nonsense.
    word: Option<&'a AtomicU64>,
    before: Link,
    first: Link,
}

impl Appending<'_> {
    /// Whether the list was empty.
    pub fn was_empty(&self) -> bool {
        self.before.offset().is_none()
    }

    /// The second half of an append: it lets the consumer reach the chain.
    pub fn link(self) {}
}

impl Drop for Appending<'_> {
    fn drop(&mut self) {
        if let Some(word) = self.word {
            // Release pairs with the consumer's load of this link, and publishes the chain.
            let _ = word.compare_exchange(self.before.unlinked().0, self.first.0, Release, Relaxed);
        }
    }
}
