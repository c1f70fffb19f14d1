//! The entries of one dump. However many they are, only a few MiB of them are in private memory.

use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use shmq_core::Entry;
use shmq_core::internal::{HistoryWriter, LogReader, Page, Stretch};

use crate::mutex::lock;
use crate::sink::dump::DumpFile;
use crate::transform::time_of;

/// So much of the end of a stretch is copied at once, which no flood can then take away.
const COPIED: usize = 4 << 20;

/// A stretch of a history.
pub(super) struct Excerpt {
    /// What comes before `latest`, if anything does. It is read from the history when the dump is written.
    earlier: Option<Mutex<Stretch>>,
    latest: Vec<Page>,
    /// In nanoseconds since 1970.
    begins_at: u64,
    pub(super) ends_at: u64,
}

pub(super) fn before(time: u64, stretch: Duration) -> u64 {
    time.saturating_sub(u64::try_from(stretch.as_nanos()).unwrap_or(u64::MAX))
}

fn reaches(page: &Page, time: u64) -> bool {
    page.first_time().is_some_and(|first| first < time)
}

impl Excerpt {
    /// The stretch `last` that ends with the entry which has `number` and `time`. `None` if that entry is gone.
    pub(super) fn of(history: &HistoryWriter, number: u64, time: u64, last: Duration) -> Option<Self> {
        let begins_at = before(time, last);
        let mut end = number.wrapping_add(1);
        let mut latest = Vec::new();
        let mut size = 0;
        let copy = |page: Page| {
            let is_whole = reaches(&page, begins_at);
            size += page.size();
            latest.push(page);
            is_whole || size >= COPIED
        };
        history.rewind_from(end, copy).ok()?;
        latest.reverse();
        end = end.wrapping_sub(latest.iter().flat_map(Page::entries).count() as u64);
        let has_earlier = !reaches(latest.first()?, begins_at) && size >= COPIED;
        let earlier = if has_earlier { history.stretch_before(end).ok().map(Mutex::new) } else { None };
        Some(Self { earlier, latest, begins_at, ends_at: time })
    }

    pub(super) fn write(&self, file: &mut DumpFile<'_>) -> io::Result<bool> {
        file.begin_at(self.begins_at);
        if let Some(earlier) = &self.earlier {
            let mut earlier = lock(earlier);
            // A history that has been truncated leaves the dump with its end.
            let mut is_readable = earlier.rewind(|page| reaches(&page, self.begins_at)).is_ok();
            while is_readable {
                match earlier.next_page() {
                    Ok(Some(page)) => page.entries().try_for_each(|entry| file.add(&entry))?,
                    _ => is_readable = false,
                }
            }
        }
        self.latest.iter().flat_map(Page::entries).try_for_each(|entry| file.add(&entry))?;
        Ok(true)
    }
}

/// The time of the last entry in the history and the backlog of the queue at `queue`.
pub(super) fn last_time(queue: &Path) -> io::Result<Option<u64>> {
    let mut reader = LogReader::open(queue).map_err(io::Error::other)?;
    reader.rewind(|_| true).map_err(io::Error::other)?;
    let mut time = None;
    while let Some(page) = reader.next_page().map_err(io::Error::other)? {
        time = page.entries().last().as_ref().map(time_of).or(time);
    }
    Ok(time)
}

/// Writes the history and the backlog of the queue at `queue`, from the time `begins_at` to the first entry
/// that `is_end` accepts. Tells whether there was one.
pub(super) fn write_with_backlog(
    queue: &Path,
    begins_at: u64,
    is_end: impl Fn(&Entry<'_>) -> bool,
    file: &mut DumpFile<'_>,
) -> io::Result<bool> {
    let mut reader = LogReader::open(queue).map_err(io::Error::other)?;
    reader.rewind(|page| reaches(&page, begins_at)).map_err(io::Error::other)?;
    file.begin_at(begins_at);
    while let Some(page) = reader.next_page().map_err(io::Error::other)? {
        for entry in page.entries() {
            file.add(&entry)?;
            if is_end(&entry) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
