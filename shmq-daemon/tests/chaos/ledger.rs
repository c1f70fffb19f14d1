//! Which records a sink is owed.
//!
//! It is owed those that were accepted and left the queue while it was in force. The test cannot see the instant at
//! which a configuration takes effect, so it errs on the daemon's side: a span opens at the next number after the
//! daemon has confirmed the sink, and closes at the queue's oldest record before the daemon can learn of its removal.

use std::ops::Range;

/// The record numbers for which something has held for certain.
#[derive(Default)]
pub struct Spans {
    closed: Vec<Range<u64>>,
    open_from: Option<u64>,
}

impl Spans {
    pub fn is_open(&self) -> bool {
        self.open_from.is_some()
    }

    pub fn open(&mut self, accepted: u64) {
        self.open_from.get_or_insert(accepted);
    }

    pub fn close(&mut self, acknowledged: u64) {
        self.closed.extend(self.open_from.take().map(|from| from..acknowledged));
    }

    /// Those of them that have left the queue.
    pub fn numbers(&self, acknowledged: u64) -> impl Iterator<Item = u64> {
        self.closed.iter().cloned().chain(self.open_from.map(|from| from..acknowledged)).flatten()
    }
}

/// One sink's page.
#[derive(Default)]
pub struct Ledger {
    /// While it was in force. Each of these must be delivered or counted.
    pub owed: Spans,
    /// While it was in force and not best-effort. Each of these must be delivered.
    pub guaranteed: Spans,
    pub was_best_effort: bool,
    /// Whether a configuration of its queue has been without it.
    pub was_removed: bool,
}
