//! The turns that a daemon queue takes at its target.
//!
//! A queue with work hands its target a numbered [`Turn`]. A turn cannot be taken out of a target
//! again, so a queue that moves while it waits hands the new target another, and only the latest
//! counts. A queue thus waits nowhere but in its present target. Targets form no cycle, so no two
//! queues can wait for each other.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// The items that a thread runs from one queue, nested ones included, before it turns to the next.
pub(super) const BUDGET: u32 = 64;

/// A daemon queue as its target sees it. Both calls ignore a turn that no longer counts.
pub(super) trait Drain: Send + Sync {
    /// Runs items, taking their cost from `budget`. A queue that runs directly on a pool is given the
    /// pool's flag `others_wait`, and may spin for more items while that is false.
    fn drain(self: Arc<Self>, turn: u64, budget: &mut u32, others_wait: Option<&AtomicBool>);
    /// Cancels the queue, since its target was cancelled.
    fn orphan(&self, turn: u64);
}

/// A daemon queue's place in the line at a target.
pub(super) struct Turn {
    queue: Arc<dyn Drain>,
    number: u64,
}

impl Turn {
    /// Runs it directly on a thread of a pool, with a whole budget.
    pub(super) fn run_on_pool(self, others_wait: &AtomicBool) {
        let mut budget = BUDGET;
        self.queue.drain(self.number, &mut budget, Some(others_wait));
    }

    /// Runs it within the drain of the queue that it targets.
    pub(super) fn run_nested(self, budget: &mut u32) {
        self.queue.drain(self.number, budget, None);
    }

    /// The turn will never come, because the target was cancelled.
    pub(super) fn refuse(self) {
        self.queue.orphan(self.number);
    }
}

/// Which of a queue's turns counts.
#[derive(Default)]
pub(super) struct Turns {
    latest: u64,
    is_waiting: bool,
}

impl Turns {
    pub(super) fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// A turn for `queue` that replaces any earlier one.
    pub(super) fn issue(&mut self, queue: Arc<dyn Drain>) -> Turn {
        self.latest += 1;
        self.is_waiting = true;
        Turn { queue, number: self.latest }
    }

    /// Ends the wait and returns true, if `turn` is the one that counts.
    pub(super) fn claim(&mut self, turn: u64) -> bool {
        turn == self.latest && std::mem::take(&mut self.is_waiting)
    }
}
