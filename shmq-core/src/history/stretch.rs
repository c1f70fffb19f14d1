//! Reading the part of a history that comes before one of its entries, a page at a time.

use super::page::Page;
use super::stored::Stored;
use super::writer::HistoryWriter;
use crate::error::Error;
use crate::reader::entry::{Cause, Entry};
use crate::reader::limit::Limit;

/// It keeps to its file, also when another takes the history's place.
pub struct Stretch {
    stored: Stored,
    /// The history's end when it was made, and the number of the first entry that is not part of it.
    end_position: u64,
    end_number: u64,
}

impl HistoryWriter {
    /// The entries before the one with the number `end_number`.
    pub fn stretch_before(&self, end_number: u64) -> Result<Stretch, Error> {
        Ok(Stretch { stored: Stored::open(self.path())?, end_position: self.position(), end_number })
    }
}

impl Stretch {
    /// Offers `is_enough` the pages, the latest first. Reading then begins with the page that was enough, or
    /// with the oldest.
    pub fn rewind(&mut self, is_enough: impl FnMut(Page) -> bool) -> Result<(), Error> {
        self.stored.rewind(self.end_position, self.end_number, is_enough)
    }

    /// The next entries. What the history has discarded meanwhile is reported as missed.
    pub fn next_page(&mut self) -> Result<Option<Page>, Error> {
        let left = usize::try_from(self.end_number.saturating_sub(self.stored.number())).unwrap_or(usize::MAX);
        let Some(mut page) = self.stored.read(self.end_position, Limit::default().and_entries(left))? else {
            return Ok(None);
        };
        // A gap ends its page, and may reach beyond the stretch.
        let beyond = self.stored.number().saturating_sub(self.end_number);
        if beyond > 0 {
            page.reduce(|entry| match entry {
                Entry::Loss(loss) if loss.cause() == Cause::Missed => loss.count().saturating_sub(beyond),
                Entry::Loss(loss) => loss.count().max(1),
                Entry::Record(_) => 1,
            });
        }
        Ok(Some(page))
    }
}
