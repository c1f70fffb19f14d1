//! The list to choose from: a queue's tags, its processes or its threads.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use clap::ValueEnum;
use shmq_core::internal::Exit;

use super::watched::{Rates, Watched};
use crate::figures::{Figures, Producer};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Sort {
    Rate,
    Drops,
    Backlog,
}

/// What a row stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Listing {
    Tags,
    /// A process's threads that have one tag.
    Processes,
    Threads,
}

/// Tells rows apart, from one reading to the next. What the listing folds is 0.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subject {
    /// Empty for the rest.
    pub tag: Vec<u8>,
    pub pid: u32,
    pub tid: u32,
    lane: u32,
}

#[derive(Default)]
pub struct Row {
    pub subject: Subject,
    pub rates: Rates,
    pub appended: u64,
    pub dropped: u64,
    pub pending: u64,
    pending_bytes: u64,
    recent: u64,
    /// The pid of each of its live threads.
    pub alive: Vec<u32>,
    /// How its process ended, if that is known.
    pub exit: Option<Exit>,
}

/// The rows of one queue, in order. Producers that have gone are left out unless `with_gone`; their tags stay.
pub fn rows(watched: &Watched, listing: Listing, sort: Sort, with_gone: bool) -> Vec<Row> {
    let Ok(queue) = watched.reading.figures() else { return Vec::new() };
    let rows = if listing == Listing::Tags { tags(watched, queue) } else { producers(watched, queue, listing) };
    let is_shown = |row: &Row| listing == Listing::Tags || with_gone || !row.alive.is_empty();
    let mut rows: Vec<_> = rows.into_iter().map(|(subject, row)| Row { subject, ..row }).filter(is_shown).collect();
    rows.sort_by_key(|row| {
        let keys = match sort {
            // A flooder stays on top while the queue refuses it.
            Sort::Rate => (row.rates.appended.saturating_add(row.rates.dropped), 0),
            Sort::Drops => (row.rates.dropped, row.dropped),
            Sort::Backlog => (row.pending_bytes, row.pending),
        };
        Reverse((keys, row.recent, !row.alive.is_empty(), row.appended))
    });
    rows
}

fn tags(watched: &Watched, queue: &Figures) -> BTreeMap<Subject, Row> {
    let subject = |tag: &[u8]| Subject { tag: tag.into(), ..Subject::default() };
    let mut rows = BTreeMap::<Subject, Row>::new();
    for tag in queue.traffic.by_tag.iter().filter(|tag| tag.attempts() != 0) {
        let row = Row {
            appended: tag.appended,
            dropped: tag.dropped,
            pending: tag.pending,
            pending_bytes: tag.held_bytes(),
            recent: tag.recent,
            ..Row::default()
        };
        rows.insert(subject(&tag.tag), row);
    }
    for producer in queue.producers.iter().filter(|producer| producer.alive) {
        rows.entry(subject(producer.origin.tag())).or_default().alive.push(producer.origin.pid());
    }
    for (subject, row) in &mut rows {
        row.rates = watched.tag_rates.get(&subject.tag).copied().unwrap_or_default();
    }
    rows
}

fn producers(watched: &Watched, queue: &Figures, listing: Listing) -> BTreeMap<Subject, Row> {
    let subject = |Producer { origin, lane, .. }: &Producer| {
        let (tid, lane) = if listing == Listing::Threads { (origin.tid(), *lane) } else { (0, 0) };
        Subject { tag: origin.tag().into(), pid: origin.pid(), tid, lane }
    };
    let mut rows = BTreeMap::<Subject, Row>::new();
    for producer in &queue.producers {
        let row = rows.entry(subject(producer)).or_default();
        row.rates.add(watched.producer_rates.get(&producer.lane).copied().unwrap_or_default());
        row.appended = row.appended.saturating_add(producer.appended);
        row.dropped = row.dropped.saturating_add(producer.dropped);
        row.pending = row.pending.saturating_add(producer.pending);
        row.pending_bytes = row.pending_bytes.saturating_add(producer.pending_bytes);
        row.exit = row.exit.or(producer.exit);
        row.alive.extend(producer.alive.then_some(producer.origin.pid()));
    }
    rows
}
