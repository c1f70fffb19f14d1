//! Entries that a reader has copied, and that outlive its next read.

use crate::layout::origin::Origin;
use crate::reader::contents::{Contents, Entries};
use crate::reader::entry::Entry;

/// Up to a few hundred KiB of entries, in private memory.
pub struct Page {
    contents: Contents,
    /// For each entry: how many of the records that it stands for are to be given. Empty if all are.
    to_give: Vec<u64>,
}

impl Page {
    pub(super) fn new(contents: Contents) -> Self {
        Self { contents, to_give: Vec::new() }
    }

    /// A report that `count` records are not in the history.
    pub(super) fn of_missed(count: u64, time: u64) -> Self {
        let mut contents = Contents::default();
        contents.add_missed(Origin::UNKNOWN, count, time);
        Self::new(contents)
    }

    /// Lends `work` a report by shmqd that `count` records never reached a sink. With 0 their number is unknown.
    pub fn with_gap<T>(count: u64, time: u64, work: impl FnOnce(Entries<'_>) -> T) -> T {
        let mut origin = Origin::UNKNOWN;
        origin.set_tag(b"shmqd");
        let mut contents = Contents::default();
        contents.add_missed(origin, count, time);
        work(contents.iter())
    }

    /// About how much memory it takes, in bytes.
    pub fn size(&self) -> usize {
        self.contents.size()
    }

    /// Has `to_give` say how many records each entry is to stand for. With 0 it is left out.
    pub(super) fn reduce(&mut self, to_give: impl FnMut(Entry<'_>) -> u64) {
        self.to_give = self.contents.iter().map(to_give).collect();
    }

    /// A copy of the entries that `is_wanted` accepts, which takes no more memory than they need.
    pub fn select(&self, mut is_wanted: impl FnMut(&Entry<'_>) -> bool) -> Self {
        let mut entries = self.entries();
        let mut counts = self.to_give.iter().copied();
        let mut to_give = Vec::new();
        let contents = self.contents.select(|| {
            let count = counts.next();
            let is_kept = count != Some(0) && entries.next().is_some_and(|entry| is_wanted(&entry));
            to_give.extend(count.filter(|_| is_kept));
            is_kept
        });
        Self { contents, to_give }
    }

    /// How many entries were copied.
    pub(super) fn copied(&self) -> u64 {
        self.contents.entries as u64
    }

    /// The entries, in order.
    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> + Clone {
        let mut to_give = self.to_give.iter();
        self.contents.iter().filter_map(move |entry| match (entry, to_give.next()) {
            (entry, None) => Some(entry),
            (_, Some(0)) => None,
            (Entry::Loss(loss), Some(&count)) => Some(Entry::Loss(loss.with_count(count))),
            (record, _) => Some(record),
        })
    }

    /// The time of the first record, in nanoseconds since 1970.
    pub fn first_time(&self) -> Option<u64> {
        self.contents.iter().records().next().map(|record| record.unix_nanos())
    }
}
