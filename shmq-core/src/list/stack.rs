//! Treiber's lock-free stack, with the operations of Linux's `llist`.
//!
//! Taking the first node reads its link and then replaces the top. If another consumer took that
//! node in between and it came back, the link would be stale: hence one [`SoleTaker`], or any
//! number of [`SharedTaker`]s, which only ever take everything.

use super::arena::{Arena, ListError};
use super::node::{Chain, Link, NODE_SIZE, Node};
use super::role::Role;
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
        let last = Node::behind(self.arena, chain.last)?;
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
        Ok(SharedTaker { stack: *self, _role: Role::shared(self.top)? })
    }

    /// The consumer that may also take single nodes. It excludes every other consumer of this
    /// mapping in this process; keep other processes from consuming by other means.
    pub fn sole_taker(&self) -> Result<SoleTaker<'a>, ListError> {
        Ok(SoleTaker { stack: *self, _role: Role::sole(self.top)? })
    }

    fn take_all(&self) -> Stacked<'a> {
        let first = Link(self.top.swap(0, Acquire));
        Stacked { arena: self.arena, first, most: self.arena.len() / NODE_SIZE }
    }
}

/// One of any number of consumers of a [`Stack`].
#[derive(Debug)]
pub struct SharedTaker<'a> {
    stack: Stack<'a>,
    _role: Role,
}

impl<'a> SharedTaker<'a> {
    /// Takes every node, newest first, wait-free.
    pub fn take_all(&self) -> Stacked<'a> {
        self.stack.take_all()
    }
}

/// The only consumer of a [`Stack`].
#[derive(Debug)]
pub struct SoleTaker<'a> {
    stack: Stack<'a>,
    _role: Role,
}

impl<'a> SoleTaker<'a> {
    /// Takes every node, newest first, wait-free.
    pub fn take_all(&mut self) -> Stacked<'a> {
        self.stack.take_all()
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
pub struct Stacked<'a> {
    arena: Arena<'a>,
    first: Link,
    /// A walk of more nodes than fit in the arena has met a cycle.
    most: u64,
}

impl<'a> Stacked<'a> {
    /// The same nodes in the opposite order: oldest first.
    pub fn reverse(mut self) -> Result<Self, ListError> {
        let (most, mut reversed) = (self.most, Link::NONE);
        while let Some((link, node)) = self.step()? {
            node.next.store(reversed.0, Relaxed);
            reversed = link;
        }
        Ok(Self { arena: self.arena, first: reversed, most })
    }

    fn step(&mut self) -> Result<Option<(Link, Node<'a>)>, ListError> {
        let link = std::mem::replace(&mut self.first, Link::NONE);
        let Some(offset) = link.offset() else { return Ok(None) };
        self.most = self.most.checked_sub(1).ok_or(ListError::Stale(offset))?;
        let node = Node::at(self.arena, offset)?;
        self.first = node.successor(link)?.unwrap_or(Link::NONE);
        Ok(Some((link, node)))
    }
}

impl Iterator for Stacked<'_> {
    type Item = Result<u64, ListError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step().map(|step| step.map(|(_, node)| node.release())).transpose()
    }
}
