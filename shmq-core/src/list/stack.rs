//! Treiber's lock-free stack, with the operations of Linux's `llist`.
//!
//! Taking the first node reads its link and then replaces the top. If another consumer took that
//! node in between and it came back, the link would be stale: hence one [`SoleTaker`], or any
//! number of [`SharedTaker`]s, which only ever take everything.

use super::arena::{Arena, ListError};
use super::consumer_claim::ConsumerClaim;
use super::node::{Chain, Link, Node};
use super::walk::Walk;
use crate::sys::atomic::{Acquire, AtomicU64, Relaxed, Release};

/// A last-in, first-out list. An add is one compare-exchange, so nothing is ever in flight.
#[derive(Clone, Copy, Debug)]
pub struct Stack<'a> {
    arena: Arena<'a>,
    top: &'a AtomicU64,
}

impl<'a> Stack<'a> {
    /// The bytes of a stack.
    pub const SIZE: u64 = 8;

    /// The stack at `offset`.
    pub fn at(arena: Arena<'a>, offset: u64) -> Result<Self, ListError> {
        Ok(Self { arena, top: arena.word(offset)? })
    }

    /// Whether the stack holds nothing.
    pub fn is_empty(&self) -> bool {
        Link(self.top.load(Acquire)).offset().is_none()
    }

    /// Adds the node at `offset`, lock-free, and tells whether the stack was empty.
    pub fn add(&self, offset: u64) -> Result<bool, ListError> {
        self.add_chain(Chain::new(self.arena, offset)?)
    }

    /// Adds a chain from the same arena, first node on top, and tells whether the stack was empty.
    pub fn add_chain(&self, chain: Chain<'a>) -> Result<bool, ListError> {
        let last = Node::target_of(self.arena, chain.last)?;
        let mut top = self.top.load(Relaxed);
        loop {
            last.next.store(top, Relaxed);
            // Release pairs with the takers' Acquire. Every change of the top is a
            // read-modify-write, so a taker also sees the nodes that were added before.
            match self.top.compare_exchange_weak(top, chain.first.0, Release, Relaxed) {
                Ok(_) => return Ok(Link(top).offset().is_none()),
                Err(newer) => top = newer,
            }
        }
    }

    /// A consumer that takes everything at once. There may be any number, in any process, while
    /// there is no [`SoleTaker`].
    pub fn shared_taker(&self) -> Result<SharedTaker<'a>, ListError> {
        Ok(SharedTaker { stack: *self, _claim: ConsumerClaim::shared(self.top)? })
    }

    /// The consumer that may also take single nodes. It excludes every other consumer of this
    /// mapping in this process; keep other processes from consuming by other means.
    pub fn sole_taker(&self) -> Result<SoleTaker<'a>, ListError> {
        Ok(SoleTaker { stack: *self, _claim: ConsumerClaim::sole(self.top)? })
    }

    fn take_all(&self) -> Stacked<'a> {
        let first = Link(self.top.swap(0, Acquire));
        Stacked(Walk::new(self.arena, first))
    }
}

/// One of any number of consumers of a [`Stack`].
#[derive(Debug)]
pub struct SharedTaker<'a> {
    stack: Stack<'a>,
    _claim: ConsumerClaim,
}

impl<'a> SharedTaker<'a> {
    /// Takes every node, newest first, wait-free.
    pub fn take_all(&self) -> Stacked<'a> {
        self.stack.take_all()
    }

    /// Empties the stack without walking it, wait-free, whatever its bytes hold. Its nodes stay
    /// marked as queued: see [`Chain::forced`] and [`Arena::mark_not_queued`].
    pub fn reset(&self) {
        drop(self.take_all());
    }
}

/// The only consumer of a [`Stack`].
#[derive(Debug)]
pub struct SoleTaker<'a> {
    stack: Stack<'a>,
    _claim: ConsumerClaim,
}

impl<'a> SoleTaker<'a> {
    /// Takes every node, newest first, wait-free.
    pub fn take_all(&mut self) -> Stacked<'a> {
        self.stack.take_all()
    }

    /// See [`SharedTaker::reset`].
    pub fn reset(&mut self) {
        drop(self.take_all());
    }

    /// Takes the newest node, lock-free.
    pub fn take_first(&mut self) -> Result<Option<u64>, ListError> {
        let mut top = self.stack.top.load(Acquire);
        while let Some(offset) = Link(top).offset() {
            let node = Node::at(self.stack.arena, offset)?;
            match self.stack.top.compare_exchange_weak(top, node.next.load(Relaxed), Acquire, Acquire) {
                Ok(_) => return Ok(Some(node.release())),
                Err(newer) => top = newer,
            }
        }
        Ok(None)
    }
}

/// Nodes taken off a [`Stack`]. Iterating yields each offset once its link has been read, so the
/// node may be freed or added again at once. A damaged link yields one error and ends the walk.
#[derive(Debug)]
#[must_use = "the nodes stay marked as queued until they have been iterated"]
pub struct Stacked<'a>(Walk<'a>);

impl<'a> Stacked<'a> {
    /// The same nodes in the opposite order: oldest first.
    pub fn reverse(mut self) -> Result<Self, ListError> {
        let mut reversed = Link::NONE;
        while let Some((link, node)) = self.0.step()? {
            node.next.store(reversed.0, Relaxed);
            reversed = link;
        }
        Ok(Self(Walk::new(self.0.arena, reversed)))
    }

    /// The offsets that iterating would yield. The nodes stay here, and marked as queued.
    pub fn walk(&self) -> impl Iterator<Item = Result<u64, ListError>> {
        self.0.clone().offsets()
    }

    /// The nodes in their present order, or `None` if there are none. [`Stack::add_chain`] or
    /// [`MpscList::append_chain`](super::MpscList::append_chain) then adds them all in one step.
    /// It walks them once, to find the last.
    pub fn into_chain(mut self) -> Result<Option<Chain<'a>>, ListError> {
        let Some((first, _)) = self.0.step()? else { return Ok(None) };
        let mut last = first;
        while let Some((link, _)) = self.0.step()? {
            last = link;
        }
        Chain::between(self.0.arena, first, last).map(Some)
    }
}

impl Iterator for Stacked<'_> {
    type Item = Result<u64, ListError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.step().map(|step| step.map(|(_, node)| node.release())).transpose()
    }
}
