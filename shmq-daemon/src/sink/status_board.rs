//! The places in one queue file that tell of its sinks: the sink table and the consumer's status.

use std::collections::BTreeMap;
use std::sync::Mutex;

use shmq_core::Queue;
use shmq_core::internal::Annex;
use shmq_figures::earlier_drops::EarlierDrops;
use shmq_figures::sink_table::{Figure, MAX_ROWS, Row, annex_size};

use super::file::is_shortage;
use crate::mutex::lock;

/// The id in a row that no sink has.
const FREE: u64 = 0;

pub struct StatusBoard {
    annex: Annex,
    /// A line for each sink that is not well, by its position in the configuration.
    complaints: Mutex<BTreeMap<usize, String>>,
}

impl StatusBoard {
    /// Maps a table for this many `sinks`. If the file cannot hold it, it is in private memory.
    pub(super) fn open(name: &str, queue: &Queue, sinks: usize) -> Result<Self, String> {
        let len = annex_size(sinks.clamp(1, MAX_ROWS));
        let annex = Annex::of(queue, len).or_else(|error| {
            // The rows say where backlogs wait, so it is not worth going on without them for a passing shortage.
            if is_shortage(Some(error.errno())) {
                return Err(format!("queue {name:?}: cannot map its figures: {error}"));
            }
            if queue.is_at_path() {
                tracing::warn!("queue {name:?}: `shmq stat` and the metrics will not show its sinks and tags: {error}");
            }
            Annex::private(queue, len).map_err(|error| format!("queue {name:?}: cannot map memory: {error}"))
        })?;
        Ok(Self { annex, complaints: Mutex::default() })
    }

    /// Adds to the queue's drops those of a file that had its path before.
    pub fn add_earlier_drops(&self, records: u64) {
        EarlierDrops::add(&self.annex, records);
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        Row::all(&self.annex)
    }

    /// Clears the consumer's status, and frees all rows but the first of each sink in `ids`.
    pub(super) fn keep_only(&self, mut ids: Vec<u64>) {
        for row in self.rows() {
            if let Some(index) = ids.iter().position(|&id| id == row.get(Figure::Id)) {
                ids.swap_remove(index);
            } else {
                row.clear();
            }
        }
        lock(&self.complaints).clear();
        self.annex.set_consumer_status("");
    }

    /// The index of the row that the sink `id` has, or else of a free one.
    pub(super) fn row_for(&self, id: u64) -> Option<usize> {
        let index_of = |id| self.rows().position(|row| row.get(Figure::Id) == id);
        index_of(id).or_else(|| index_of(FREE))
    }

    /// Sets or removes one sink's line in the consumer's status.
    pub(super) fn set_complaint(&self, order: usize, complaint: Option<String>) {
        let mut complaints = lock(&self.complaints);
        if complaints.get(&order) == complaint.as_ref() {
            return;
        }
        match complaint {
            Some(complaint) => complaints.insert(order, complaint),
            None => complaints.remove(&order),
        };
        self.annex.set_consumer_status(&complaints.values().cloned().collect::<Vec<_>>().join("\n"));
    }
}
