//! The consumer's side of the MPSC list: pop as in io_uring's `mpscq`, batches as in XNU.
//!
//! The consumer has three words. `cursor` is the first node, or none when the list starts at the
//! stub. `generation` is the stub's. `seam` is the last node of a batch that was put back while
//! the stub was in use: the stub comes after it.

use super::arena::{Arena, ListError};
use super::consumer_claim::ConsumerClaim;
use super::mpsc::MpscList;
use super::node::{Link, Node};
use super::walk::Walk;
use crate::sys::atomic::{AcqRel, Acquire, AtomicU64, Relaxed};

/// What the consumer finds. It never waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next<T> {
    /// A node's offset, or a batch.
    Item(T),
    /// Nothing is left.
    Empty,
    /// A producer is between the two halves of its append. Ask again later.
    InFlight,
}

/// The one consumer of an [`MpscList`].
#[derive(Debug)]
pub struct Receiver<'a> {
    list: MpscList<'a>,
    cursor: &'a AtomicU64,
    seam: &'a AtomicU64,
    generation: &'a AtomicU64,
    _claim: Option<ConsumerClaim>,
}

impl<'a> MpscList<'a> {
    /// The consumer's handle. A process gets one at a time for each mapping of the list; between
    /// processes, agree on one consumer by other means.
    pub fn receiver(&self) -> Result<Receiver<'a>, ListError> {
        Ok(Receiver { _claim: Some(ConsumerClaim::sole(self.tail)?), ..self.receiver_by_agreement() })
    }

    /// For callers that know by a lease or a state that they are the only consumer.
    pub(crate) fn receiver_by_agreement(&self) -> Receiver<'a> {
        let [cursor, seam, generation] = self.private;
        Receiver { list: *self, cursor, seam, generation, _claim: None }
    }
}

impl<'a> Receiver<'a> {
    /// Takes the first node off the list. It may be freed or appended again at once.
    pub fn pop(&mut self) -> Result<Next<u64>, ListError> {
        let Some(first) = self.first() else { return Ok(self.empty_or_in_flight()) };
        let node = Node::target_of(self.list.arena, first)?;
        let next = if first.0 == self.seam.load(Relaxed) {
            self.seam.store(0, Relaxed);
            Link::NONE
        } else if let Some(next) = node.successor(first)? {
            next
        } else {
            // The last node can go only once the stub has taken its place as the tail.
            let stub = self.generation.load(Relaxed);
            if self.list.tail.compare_exchange(first.0, stub, AcqRel, Relaxed).is_err() {
                return Ok(Next::InFlight);
            }
            Link::NONE
        };
        self.cursor.store(next.0, Relaxed);
        Ok(Next::Item(node.release()))
    }

    /// Takes everything with one exchange. If a batch was put back and the append right behind
    /// it is in flight, it takes that batch alone.
    pub fn take_all(&mut self) -> Result<Next<Taken<'a>>, ListError> {
        let Some(first) = self.first() else { return Ok(self.empty_or_in_flight()) };
        let arena = self.list.arena;
        let seam = Link(self.seam.load(Relaxed));
        self.cursor.store(0, Relaxed);
        if seam != Link::NONE {
            self.seam.store(0, Relaxed);
            let before_stub = Node::target_of(arena, seam)?;
            let Some(rest) = self.leave_stub() else {
                return Ok(Next::Item(Taken { arena, first, last: seam }));
            };
            before_stub.next.store(rest.0, Relaxed);
        }
        // AcqRel: see `MpscList::exchange`.
        let last = Link(self.list.tail.swap(self.generation.load(Relaxed), AcqRel));
        Ok(Next::Item(Taken { arena, first, last }))
    }

    /// Puts what is left of a batch from this list back at its head.
    pub fn put_back(&mut self, batch: Taken<'a>) -> Result<(), ListError> {
        if batch.first == Link::NONE {
            return Ok(());
        }
        let last = Node::target_of(self.list.arena, batch.last)?;
        let cursor = self.cursor.load(Relaxed);
        let stub = self.generation.load(Relaxed);
        if cursor != 0 {
            last.next.store(cursor, Relaxed);
        } else if self.list.tail.compare_exchange(stub, batch.last.0, AcqRel, Relaxed).is_err() {
            self.seam.store(batch.last.0, Relaxed);
        }
        self.cursor.store(batch.first.0, Relaxed);
        Ok(())
    }

    /// Empties the list without walking it, wait-free, whatever its bytes hold. This is the way past
    /// a producer that died in flight, for a consumer that can find the nodes by other means.
    ///
    /// Producers may go on meanwhile. An append is either dropped with the list, and then what its
    /// producer did before it is visible afterwards, or it is in the new list. The dropped nodes
    /// stay marked as queued: see [`Chain::forced`](super::Chain::forced) and
    /// [`Arena::mark_not_queued`]. They may be appended again at once, but must remain nodes while
    /// a producer that was only paused may yet link to one.
    ///
    /// ```
    /// use shmq_core::list::{Arena, Chain, MpscList, Next};
    ///
    /// let mut map = memmap2::MmapMut::map_anon(4096)?;
    /// let arena = Arena::from_mmap(&mut map);
    /// let list = MpscList::at(arena, 0)?;
    /// let mut receiver = list.receiver()?;
    /// std::mem::forget(list.exchange(Chain::new(arena, 128)?)); // Its producer dies here.
    /// list.append(192)?;
    /// assert_eq!(receiver.pop()?, Next::InFlight);
    ///
    /// receiver.reset();
    /// list.append_chain(Chain::forced(arena, 192)?);
    /// assert_eq!(receiver.pop()?, Next::Item(192));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn reset(&mut self) {
        self.cursor.store(0, Relaxed);
        self.seam.store(0, Relaxed);
        self.list.tail.swap(self.renew_stub(), AcqRel);
    }

    fn first(&self) -> Option<Link> {
        match self.cursor.load(Relaxed) {
            0 => {
                let first = self.leave_stub()?;
                self.cursor.store(first.0, Relaxed);
                Some(first)
            }
            cursor => Some(Link(cursor)),
        }
    }

    /// The stub's successor, if it is linked. The stub is then ready for its next turn.
    fn leave_stub(&self) -> Option<Link> {
        // Acquire pairs with `Appending::link`.
        let next = Link(self.list.stub.load(Acquire));
        next.offset()?;
        self.renew_stub();
        Some(next)
    }

    fn renew_stub(&self) -> u64 {
        let fresh = Link(self.generation.load(Relaxed)).next_generation().0;
        self.generation.store(fresh, Relaxed);
        self.list.stub.swap(fresh, Relaxed);
        fresh
    }

    fn empty_or_in_flight<T>(&self) -> Next<T> {
        if self.list.is_empty() { Next::Empty } else { Next::InFlight }
    }
}

/// A batch of nodes taken off an [`MpscList`], oldest first.
#[derive(Debug)]
#[must_use = "walk the batch or put it back"]
pub struct Taken<'a> {
    arena: Arena<'a>,
    first: Link,
    last: Link,
}

impl Taken<'_> {
    /// The offsets of the nodes, which stay in the batch. An error ends the walk:
    /// [`ListError::InFlight`] at a link that is still to come, or another at a damaged one.
    pub fn walk(&self) -> impl Iterator<Item = Result<u64, ListError>> {
        Walk::between(self.arena, self.first, self.last).offsets()
    }

    /// The next node. Its link has been read, so it may be freed or appended again at once.
    pub fn pop(&mut self) -> Result<Next<u64>, ListError> {
        if self.first == Link::NONE {
            return Ok(Next::Empty);
        }
        let node = Node::target_of(self.arena, self.first)?;
        if self.first == self.last {
            self.first = Link::NONE;
        } else if let Some(next) = node.successor(self.first)? {
            self.first = next;
        } else {
            return Ok(Next::InFlight);
        }
        Ok(Next::Item(node.release()))
    }
}
