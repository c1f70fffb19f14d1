//! Nodes, the links between them, and chains built before an append.

use super::arena::{Arena, ListError};
use crate::sys::atomic::{Acquire, AtomicU64, Relaxed, Release};

/// The bytes of a node: its link and its state. It is aligned to 8.
pub const NODE_SIZE: u64 = 16;

/// Bits 0 to 44: a node's offset / 8 + 1, or 0 for no node. Bits 45 to 63: a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Link(pub(super) u64);

impl Link {
    pub(super) const NONE: Self = Self(0);
    const SHIFT: u32 = 45;

    pub(super) fn offset(self) -> Option<u64> {
        (self.0 & ((1 << Self::SHIFT) - 1)).checked_sub(1).map(|index| index * 8)
    }

    /// What the target's own link holds until it has a successor: its generation, and no node.
    pub(super) fn unlinked(self) -> Self {
        Self(self.0 >> Self::SHIFT << Self::SHIFT)
    }

    pub(super) fn next_generation(self) -> Self {
        Self(self.unlinked().0.wrapping_add(1 << Self::SHIFT))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    pub(super) offset: u64,
    pub(super) next: &'a AtomicU64,
    /// Bit 0: queued. Bits 45 to 63: the generation, new at every append.
    state: &'a AtomicU64,
}

const QUEUED: u64 = 1;

impl<'a> Node<'a> {
    pub(super) fn at(arena: Arena<'a>, offset: u64) -> Result<Self, ListError> {
        arena.words(offset).map(|[next, state]| Self { offset, next, state })
    }

    pub(super) fn target_of(arena: Arena<'a>, link: Link) -> Result<Self, ListError> {
        Self::at(arena, link.offset().unwrap_or(u64::MAX))
    }

    /// Marks an idle node as queued, and returns the link that leads to it.
    fn mark_queued(self) -> Result<Link, ListError> {
        // Acquire pairs with `release`: the consumer has finished with the node's link.
        if self.state.fetch_or(QUEUED, Acquire) & QUEUED != 0 {
            return Err(ListError::AlreadyQueued(self.offset));
        }
        Ok(self.renew())
    }

    /// Gives the node a new generation, which makes every older link to it stale.
    fn renew(self) -> Link {
        let generation = Link(self.state.load(Relaxed)).next_generation();
        // A swap, since loom does not order a plain store after a rival's failed `mark_queued`.
        self.state.swap(generation.0 | QUEUED, Relaxed);
        // Release pairs with `successor`: whoever sees this link sees the new generation.
        self.next.store(generation.0, Release);
        Link(generation.0 | (self.offset / 8 + 1))
    }

    /// The next node, if it is linked yet. `own` is the link that led here.
    pub(super) fn successor(self, own: Link) -> Result<Option<Link>, ListError> {
        // Acquire pairs with `Appending::link`: the successor and its data are visible.
        let next = Link(self.next.load(Acquire));
        if Link(self.state.load(Relaxed)).unlinked() != own.unlinked() {
            return Err(ListError::Stale(self.offset));
        }
        Ok(next.offset().map(|_| next))
    }

    /// Marks the node as not queued and returns its offset. The list does not touch it again.
    pub(super) fn release(self) -> u64 {
        self.state.fetch_and(!QUEUED, Release);
        self.offset
    }
}

impl Arena<'_> {
    /// Whether the node at `offset` is on a list or in a chain.
    pub fn is_queued(&self, offset: u64) -> Result<bool, ListError> {
        Ok(Node::at(*self, offset)?.state.load(Acquire) & QUEUED != 0)
    }

    /// Marks a node as not queued. Taking a node off a list does so by itself; this is for memory
    /// that is not zeroed, and for the nodes of a list that was reset, or of a chain or a batch
    /// that was dropped.
    pub fn mark_not_queued(&self, offset: u64) -> Result<(), ListError> {
        Node::at(*self, offset)?.release();
        Ok(())
    }
}

/// One or more nodes, linked in private, to be appended or added in one step.
#[derive(Debug)]
#[must_use = "the nodes stay marked as queued until they have been through a list"]
pub struct Chain<'a> {
    arena: Arena<'a>,
    pub(super) first: Link,
    pub(super) last: Link,
}

impl<'a> Chain<'a> {
    /// A chain of the one node at `offset`.
    pub fn new(arena: Arena<'a>, offset: u64) -> Result<Self, ListError> {
        let link = Node::at(arena, offset)?.mark_queued()?;
        Ok(Self { arena, first: link, last: link })
    }

    /// Like [`new`](Self::new), for a node that may still be marked as queued, as it is after a
    /// [reset](super::Receiver::reset). Only one caller at a time may do this to a node, and no
    /// stack may hold it. If an MPSC list still does, its consumer may meet [`ListError::Stale`]
    /// and must then reset that list.
    pub fn forced(arena: Arena<'a>, offset: u64) -> Result<Self, ListError> {
        let link = Node::at(arena, offset)?.renew();
        Ok(Self { arena, first: link, last: link })
    }

    /// The queued nodes from `first` to `last`, which are linked already and on no list.
    pub(super) fn between(arena: Arena<'a>, first: Link, last: Link) -> Result<Self, ListError> {
        // The link that an MPSC list's next append expects to find.
        Node::target_of(arena, last)?.next.store(last.unlinked().0, Relaxed);
        Ok(Self { arena, first, last })
    }

    /// Adds the node at `offset` at the end.
    pub fn push(&mut self, offset: u64) -> Result<(), ListError> {
        let last = Node::target_of(self.arena, self.last)?;
        self.last = Node::at(self.arena, offset)?.mark_queued()?;
        last.next.store(self.last.0, Relaxed);
        Ok(())
    }
}
