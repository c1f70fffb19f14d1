//! The consumer's side: counting what it acknowledges, and choosing which tags have a row.
//!
//! The half of the rows with the largest totals stay. The others go by Space-Saving (Metwally, Agrawal and
//! El Abbadi): a new tag takes the row with the least weight, and inherits that weight, so a busy tag
//! soon outweighs any number of rare ones. Weights are halved as they grow, so that old ones fade.
//! They only choose rows: a tag's figures are its own, and those of a tag that goes move to "other".

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;

use shmq_core::internal::{Annex, Census, Consumed, Usage};
use shmq_core::{Batch, Inspector, Queue};

use super::table::{MAX_TAGS, Phase, Row, TABLE_SIZE, Table, VERSION, minute_now};

/// Weights are halved when their sum exceeds this.
const WEIGHT_LIMIT: u64 = 1 << 16;

/// How a row differs from the annex's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Change {
    None,
    Usage,
    Tag,
}

/// Acknowledges a queue's batches, and counts each entry once as it does. The default counts nothing.
#[derive(Default)]
pub struct Counter(Option<Box<Counting>>);

struct Counting {
    annex: Annex,
    version: u64,
    census: Census,
    tally: Tally,
}

struct Tally {
    table: Table,
    row_of: HashMap<Vec<u8>, usize>,
    changes: [Change; MAX_TAGS],
    /// The indices of the rows whose change is not `None`.
    changed: Vec<usize>,
    weights: [u64; MAX_TAGS],
    weight_sum: u64,
}

impl Counter {
    /// For the consumer of `queue`. It counts nothing if the file cannot be lengthened by a table.
    pub fn of(queue: &Queue) -> Self {
        Self(Annex::of(queue, TABLE_SIZE).ok().map(|annex| Counting::resume(annex, Consumed::of(queue)).into()))
    }

    /// Likewise, but it counts nothing unless the queue has a table already.
    pub fn if_begun(queue: &Queue) -> Self {
        let has_table = Inspector::open(queue.path()).is_ok_and(|queue| super::figures::version_of(&queue) != 0);
        if has_table { Self::of(queue) } else { Self::default() }
    }

    /// [`Batch::ack_prefix`]. A kill just after that leaves these entries to "other".
    pub fn ack_prefix(&mut self, batch: Batch<'_>, entries: usize) {
        let Some(counting) = self.0.as_mut().filter(|_| entries > 0 && !batch.is_empty()) else {
            return batch.ack_prefix(entries);
        };
        counting.count(&batch, entries);
        counting.enter(Phase::Acknowledging);
        batch.ack_prefix(entries);
        counting.publish();
    }
}

impl Counting {
    fn resume(annex: Annex, consumed: Consumed) -> Self {
        let mut table = Table::read(|at| annex.words()[at].load(Relaxed));
        let with_level = table.levels.iter().fold(0, |sum: u64, level| sum.saturating_add(level.records));
        if table.total().records.max(with_level) > consumed.records || table.total().dropped > consumed.dropped {
            // The table counts more than the queue has ever delivered, so it is damaged and starts anew.
            table = Table::read(|_| 0);
        }
        // What consumers that do not count have taken goes to "other".
        let counted = table.total();
        table.other.records += consumed.records - counted.records;
        table.other.dropped += consumed.dropped - counted.dropped;
        let tags = table.rows.iter().map(|row| row.tag.clone());
        let row_of = tags.zip(0..).filter(|(tag, _)| !tag.is_empty()).collect();
        let tally = Tally {
            table,
            row_of,
            changes: [Change::Tag; MAX_TAGS],
            changed: (0..MAX_TAGS).collect(),
            weights: [0; MAX_TAGS],
            weight_sum: 0,
        };
        let version = annex.words()[VERSION].load(Relaxed);
        let mut counting = Self { annex, version, census: Census::default(), tally };
        counting.publish();
        counting
    }

    fn count(&mut self, batch: &Batch<'_>, entries: usize) {
        let tally = &mut self.tally;
        let minute = minute_now();
        if minute != tally.table.minute {
            tally.table.age_to(minute);
            for index in 0..MAX_TAGS {
                tally.mark_changed(index, Change::Usage);
            }
        }
        // Tags that have a row come first, so that none loses it for want of this batch's weight.
        let mut newcomers = Vec::new();
        for (origin, usage) in self.census.count(&batch.iter(), entries, minute, &mut tally.table.levels) {
            match tally.row_of.get(origin.tag()) {
                Some(&index) => tally.add(index, usage),
                None if origin.tag().is_empty() => tally.table.other.add(usage),
                None => newcomers.push((origin.tag(), usage)),
            }
        }
        if !newcomers.is_empty() {
            let replaceable = tally.replaceable_rows();
            for (tag, usage) in newcomers {
                let index = tally.row_of.get(tag).copied().unwrap_or_else(|| tally.admit(tag, &replaceable));
                tally.add(index, usage);
            }
        }
    }

    fn enter(&mut self, phase: Phase) {
        self.version = match phase {
            // The next multiple of 4, but never 0, which stands for a queue without a table.
            Phase::AtRest => (self.version | 3).checked_add(1).unwrap_or(4),
            _ => self.version & !3 | phase as u64,
        };
        // Release, and the fence, pair with the fences in `Snapshot::take`: whoever reads the same version
        // twice has seen all that came before it in between, and nothing of what follows.
        self.annex.words()[VERSION].store(self.version, Release);
        fence(Release);
    }

    fn publish(&mut self) {
        self.enter(Phase::Writing);
        let Tally { table, changes, changed, .. } = &mut self.tally;
        let words = self.annex.words();
        for index in changed.drain(..) {
            match std::mem::replace(&mut changes[index], Change::None) {
                Change::None => {}
                Change::Usage => table.store_usage(index, words),
                Change::Tag => table.store_row(index, words),
            }
        }
        table.store_rest(words);
        self.enter(Phase::AtRest);
    }
}

impl Tally {
    fn mark_changed(&mut self, index: usize, change: Change) {
        if self.changes[index] == Change::None {
            self.changed.push(index);
        }
        self.changes[index] = self.changes[index].max(change);
    }

    fn add(&mut self, index: usize, usage: &Usage) {
        self.table.rows[index].usage.add(usage);
        self.mark_changed(index, Change::Usage);
        let weight = usage.attempts().min(WEIGHT_LIMIT / 2);
        self.weights[index] += weight;
        self.weight_sum += weight;
        if self.weight_sum > WEIGHT_LIMIT {
            for weight in &mut self.weights {
                *weight /= 2;
            }
            self.weight_sum = self.weights.iter().sum();
        }
    }

    /// The rows that may be given to other tags: the smallest total first, and all that are free.
    fn replaceable_rows(&self) -> Vec<usize> {
        let mut indices: Vec<_> = (0..MAX_TAGS).collect();
        indices.sort_by_key(|&index| self.table.rows[index].usage.attempts());
        indices.truncate((MAX_TAGS - self.row_of.len()).max(MAX_TAGS / 2));
        indices
    }

    /// Gives `tag` one of the rows in `replaceable`, and returns which.
    fn admit(&mut self, tag: &[u8], replaceable: &[usize]) -> usize {
        let lightest = replaceable.iter().copied().min_by_key(|&index| self.weights[index]).unwrap_or(0);
        let old = std::mem::replace(&mut self.table.rows[lightest], Row { tag: tag.into(), usage: Usage::default() });
        self.table.other.add(&old.usage);
        self.row_of.remove(&old.tag);
        self.row_of.insert(tag.into(), lightest);
        self.mark_changed(lightest, Change::Tag);
        lightest
    }
}
