//! What a history's writer looks back with: bookmarks that outlive it, and reading by an entry's number.

use super::page::Page;
use super::stored::Stored;
use super::writer::HistoryWriter;
use crate::error::Error;
use crate::reader::limit::Limit;

impl HistoryWriter {
    /// How many bookmarks a history has room for.
    pub const BOOKMARKS: usize = super::checkpoint::BOOKMARKS;

    /// The entry that was bookmarked under `key`.
    pub fn bookmark(&self, key: u64) -> Option<u64> {
        self.checkpoint.bookmarks.iter().find(|[known, _]| *known == key).map(|[_, number]| *number)
    }

    /// Replaces the bookmarks, of which the first `BOOKMARKS` are kept. They are committed with the next batch.
    pub fn set_bookmarks(&mut self, bookmarks: &[[u64; 2]]) {
        self.checkpoint.bookmarks = std::array::from_fn(|index| bookmarks.get(index).copied().unwrap_or_default());
    }

    /// Replaces the bookmarks, and commits them now if they differ.
    pub fn commit_bookmarks(&mut self, bookmarks: &[[u64; 2]]) {
        let before = self.checkpoint.bookmarks;
        self.set_bookmarks(bookmarks);
        if self.checkpoint.bookmarks != before {
            self.commit();
        }
    }

    /// Gives `see` the pages from the entry with `number` on, each with the number of its first entry.
    pub fn read_from(&self, number: u64, mut see: impl FnMut(u64, &Page)) -> Result<(), Error> {
        let mut stored = Stored::open(self.path())?;
        stored.go_to_number(number)?;
        let mut first = stored.number();
        while let Some(page) = stored.read(self.position(), Limit::default())? {
            see(first, &page);
            first = stored.number();
        }
        Ok(())
    }

    /// Offers `is_enough` the pages of the entries before the one with the number `end`, the latest first.
    pub fn rewind_from(&self, end: u64, is_enough: impl FnMut(Page) -> bool) -> Result<(), Error> {
        self.stretch_before(end)?.rewind(is_enough)
    }
}
