//! Following the links of nodes that have been taken off a list or a stack.

use super::arena::{Arena, ListError};
use super::node::{Link, NODE_SIZE, Node};

/// A place in a run of nodes. It changes none of them, and ends after its first error.
#[derive(Clone, Debug)]
pub(super) struct Walk<'a> {
    pub(super) arena: Arena<'a>,
    next: Result<Link, ListError>,
    /// Where a list's batch ends. A stack's nodes end at the first without a successor.
    last: Option<Link>,
    /// A walk of more nodes than fit in the arena has met a cycle.
    steps_left: u64,
}

impl<'a> Walk<'a> {
    pub(super) fn new(arena: Arena<'a>, first: Link) -> Self {
        Self { arena, next: Ok(first), last: None, steps_left: arena.len() / NODE_SIZE }
    }

    pub(super) fn between(arena: Arena<'a>, first: Link, last: Link) -> Self {
        Self { last: Some(last), ..Self::new(arena, first) }
    }

    /// The next node and the link that led to it. The node's own link has been read.
    pub(super) fn step(&mut self) -> Result<Option<(Link, Node<'a>)>, ListError> {
        let link = std::mem::replace(&mut self.next, Ok(Link::NONE))?;
        let Some(offset) = link.offset() else { return Ok(None) };
        self.steps_left = self.steps_left.checked_sub(1).ok_or(ListError::Stale(offset))?;
        let node = Node::at(self.arena, offset)?;
        self.next = match node.successor(link)? {
            _ if self.last == Some(link) => Ok(Link::NONE),
            Some(next) => Ok(next),
            None if self.last.is_some() => Err(ListError::InFlight(offset)),
            None => Ok(Link::NONE),
        };
        Ok(Some((link, node)))
    }

    pub(super) fn offsets(mut self) -> impl Iterator<Item = Result<u64, ListError>> {
        std::iter::from_fn(move || self.step().map(|step| step.map(|(_, node)| node.offset)).transpose())
    }
}
