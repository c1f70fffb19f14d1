//! Which records a sink is owed, and what the transforms must have made of them.
//!
//! It is owed those that were accepted and left the queue while it was in force. The test cannot see the instant at
//! which a configuration takes effect, so it errs on the daemon's side: a span opens at the next number after the
//! daemon has confirmed the sink, and closes at the queue's oldest record before the daemon can learn of its removal.
//!
//! The same spans serve for a transform. They leave out what a write that was interrupted under other transforms may
//! have had in hand, and take in what waits in a buffer when the transform goes.

use std::collections::HashMap;

use crate::record::{Position, strand_of};
use crate::transforms::{Effect, Transforms};

/// The record numbers for which something has held for certain.
#[derive(Default)]
pub struct Spans {
    closed: Vec<(Position, Position)>,
    open_from: Option<Position>,
}

impl Spans {
    pub fn is_open(&self) -> bool {
        self.open_from.is_some()
    }

    pub fn open(&mut self, accepted: Position) {
        self.open_from.get_or_insert(accepted);
    }

    pub fn close(&mut self, acknowledged: Position) {
        self.closed.extend(self.open_from.take().map(|from| (from, acknowledged)));
    }

    /// Those of them that have left the queue.
    pub fn numbers(&self, acknowledged: Position) -> impl Iterator<Item = u64> {
        let spans = self.closed.iter().copied().chain(self.open_from.map(|from| (from, acknowledged)));
        spans.flat_map(|(from, to)| from.into_iter().zip(to).flat_map(|(from, to)| from..to))
    }

    fn contains(&self, number: u64) -> bool {
        let strand = strand_of(number);
        self.open_from.is_some_and(|from| from[strand] <= number)
            || self.closed.iter().any(|(from, to)| (from[strand]..to[strand]).contains(&number))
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

/// One queue's page: the records that must show each effect, in any sink.
#[derive(Default)]
pub struct Effects(HashMap<Effect, Spans>);

impl Effects {
    pub fn offer(&mut self, offered: Transforms, acknowledged: Position) {
        let ended = self.0.iter_mut().filter(|(effect, _)| !offered.effects().contains(effect));
        ended.for_each(|(_, spans)| spans.close(acknowledged));
    }

    pub fn confirm(&mut self, transforms: Transforms, accepted: Position) {
        transforms.effects().into_iter().for_each(|effect| self.0.entry(effect).or_default().open(accepted));
    }

    pub fn demands(&self, number: u64, effect: Effect) -> bool {
        self.0.get(&effect).is_some_and(|spans| spans.contains(number))
    }

    /// The effect that this record must have, if it is not the one that it `shows`.
    pub fn demanded_instead(&self, number: u64, shows: Effect) -> Option<Effect> {
        self.0.keys().copied().find(|&effect| effect.contradicts(shows) && self.demands(number, effect))
    }
}
