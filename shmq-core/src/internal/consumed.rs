//! How much of a queue its consumers have taken, for whoever counts the same records by tag.

use crate::layout::lane::Cursor;
use crate::sys::atomic::Relaxed;
use crate::{Peek, Queue};

/// Totals since the queue's creation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Consumed {
    /// Records acknowledged.
    pub records: u64,
    /// Drops whose report was acknowledged.
    pub dropped: u64,
}

impl Consumed {
    fn at(cursors: impl Iterator<Item = Cursor>, unplaced_reported: u64) -> Self {
        cursors.fold(Self { records: 0, dropped: unplaced_reported }, |sum, cursor| Self {
            records: sum.records.saturating_add(cursor.delivered),
            dropped: sum.dropped.saturating_add(cursor.reported),
        })
    }

    /// As of now. Exact for the queue's consumer.
    pub fn of(queue: &Queue) -> Self {
        let region = queue.attachment().region();
        let unplaced_reported = region.header().notes[region.commit().note()].unplaced_reported.load(Relaxed);
        Self::at((0..region.geometry.lanes).map(|lane| region.cursor(lane)), unplaced_reported)
    }

    /// All that lies before the first entry of a reader that has not given any yet.
    pub fn before(peek: &Peek<'_>) -> Self {
        let (cursors, unplaced_shown) = peek.place();
        Self::at(cursors, unplaced_shown)
    }
}
