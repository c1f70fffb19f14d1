//! The entries of one dump, in private memory.

use std::path::Path;
use std::time::Duration;

use shmq_core::internal::{HistoryWriter, LogReader, Page, time_of};
use shmq_core::{Entry, Error};

pub(super) struct Excerpt {
    pages: Vec<Page>,
    /// How many of the pages' entries belong to it. The last page may go on beyond the trigger.
    len: usize,
    /// Its stretch, in nanoseconds since 1970.
    begins_at: u64,
    pub(super) ends_at: u64,
}

fn before(time: u64, stretch: Duration) -> u64 {
    time.saturating_sub(u64::try_from(stretch.as_nanos()).unwrap_or(u64::MAX))
}

impl Excerpt {
    /// The stretch `last` of the history that ends with the entry which has `number` and `time`.
    /// `None` if that entry is gone.
    pub(super) fn of_history(history: &HistoryWriter, number: u64, time: u64, last: Duration) -> Option<Self> {
        let begins_at = before(time, last);
        let mut pages = Vec::new();
        let outcome = history.rewind_from(number.wrapping_add(1), |page| {
            let is_enough = page.first_time().is_some_and(|first| first < begins_at);
            pages.push(page);
            is_enough
        });
        pages.reverse();
        (outcome.is_ok() && !pages.is_empty()).then_some(Self { pages, len: usize::MAX, begins_at, ends_at: time })
    }

    /// The same from the history and the pending entries of the queue at `queue`. It ends with the latest
    /// entry that `is_end` accepts, and is `None` without one.
    pub(super) fn of_queue(
        queue: &Path,
        last: Duration,
        is_end: impl Fn(&Entry<'_>) -> bool,
    ) -> Result<Option<Self>, Error> {
        let mut reader = LogReader::open(queue)?;
        // The end is not known yet, but it is no earlier than the beginning of the history's last page.
        let mut latest = None;
        reader.rewind(|page| {
            let Some(first) = page.first_time() else { return false };
            first < before(*latest.get_or_insert(first), last)
        })?;
        let pages = std::iter::from_fn(|| reader.next_page().transpose()).collect::<Result<Vec<_>, _>>()?;
        let ends = pages.iter().flat_map(Page::entries).enumerate().filter(|(_, entry)| is_end(entry));
        let end = ends.last().map(|(index, entry)| (index + 1, time_of(&entry)));
        Ok(end.map(|(len, ends_at)| Self { pages, len, begins_at: before(ends_at, last), ends_at }))
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let entries = self.pages.iter().flat_map(Page::entries).take(self.len);
        entries.skip_while(|entry| time_of(entry) < self.begins_at)
    }
}
