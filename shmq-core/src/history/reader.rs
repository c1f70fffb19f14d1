//! Reading a queue's history and then its pending entries, with no gap and no repeat.
//!
//! The history is read to its end, and the queue from just after what the history has. Pending entries
//! count only if the history took nothing while they were copied; otherwise it is read again first.

use std::path::Path;

use super::ledger::Snapshot;
use super::page::Page;
use super::pending::Pending;
use super::shown::Shown;
use super::stored::{Extent, Stored};
use crate::error::{Error, ErrorKind};
use crate::file::name::{history_beside, locate};
use crate::file::open::is_history;
use crate::inspect::Inspector;
use crate::layout::header::Commit;
use crate::reader::limit::Limit;
use crate::sys::atomic::{Acquire, fence};

/// Gives the entries that were appended before it was opened, oldest first, and if it follows, all later ones.
/// It needs read permission alone.
pub struct LogReader {
    stored: Option<Stored>,
    /// `None` for a history that is read by itself.
    pending: Option<Pending>,
    /// Why the history cannot be read, if there is a file in its place.
    history_error: Option<Error>,
    shown: Shown,
    is_following: bool,
    /// Until a page has been given, what the history discards is not missed.
    has_given: bool,
    /// Where the history holds all that is to be read, once that is known.
    final_end: Option<u64>,
    /// The history's commit when the places in the queue were last set by it.
    aligned_at: Option<Commit>,
}

impl LogReader {
    /// Opens a queue by its name or path, or a history by its own.
    pub fn open(queue: impl AsRef<Path>) -> Result<Self, Error> {
        let path = locate(&queue)?;
        let is_alone = is_history(&path);
        let pending = if is_alone { None } else { Some(Pending::new(Inspector::open(queue)?)) };
        let (stored, history_error) = match Stored::open(&if is_alone { path } else { history_beside(&path) }) {
            Ok(stored) => (Some(stored), None),
            Err(error) if is_alone => return Err(error),
            Err(error) => (None, Some(error).filter(|error| error.kind() != ErrorKind::NotFound)),
        };
        let shown = Shown::default();
        Ok(Self {
            stored,
            pending,
            history_error,
            shown,
            is_following: false,
            has_given: false,
            final_end: None,
            aligned_at: None,
        })
    }

    /// What the history of the queue at `queue` holds, unless it has none that can be read.
    pub fn extent_beside(queue: &Path) -> Option<Extent> {
        Stored::open(&history_beside(queue)).and_then(Stored::extent).ok()
    }

    /// What the history holds, unless there is none that can be read.
    pub fn extent(&self) -> Option<Extent> {
        Stored::open(self.stored.as_ref()?.file.path()).and_then(Stored::extent).ok()
    }

    /// Why the file in the history's place cannot be read, if there is one.
    pub fn history_error(&self) -> Option<&Error> {
        self.history_error.as_ref()
    }

    /// False once the file that was named has been removed or replaced.
    pub fn is_at_path(&self) -> bool {
        match (&self.pending, &self.stored) {
            (Some(pending), _) => pending.file.is_at_path(),
            (None, stored) => stored.as_ref().is_some_and(|stored| stored.file.is_at_path()),
        }
    }

    /// Has it go on with the entries that were appended after it was opened.
    pub fn follow(&mut self) {
        self.is_following = true;
        self.final_end = None;
        if let Some(pending) = &mut self.pending {
            pending.follow();
        }
    }

    /// Has it go on with the entries that have been appended until now, and end there.
    pub fn end_at_present(&mut self) {
        self.is_following = false;
        self.final_end = None;
        if let Some(pending) = &mut self.pending {
            pending.end_at_present();
        }
    }

    /// Before the first read: offers `is_enough` the history's pages, the latest first. Reading then
    /// begins with the page that was enough, or with the oldest.
    pub fn rewind(&mut self, is_enough: impl FnMut(Page) -> bool) -> Result<(), Error> {
        let Some(stored) = &mut self.stored else { return Ok(()) };
        let end = end_of(&stored.snapshot()?, self.pending.as_ref());
        stored.rewind(end, u64::MAX, is_enough)
    }

    /// The next entries, or `None` if there are no more just now. It does not wait.
    pub fn next_page(&mut self) -> Result<Option<Page>, Error> {
        loop {
            let snapshot = self.look_at_history()?;
            if let Some(page) = snapshot.map(|snapshot| self.read_history(&snapshot)).transpose()?.flatten() {
                self.has_given = true;
                return Ok(Some(page));
            }
            if self.is_following && self.find_new_history()? {
                continue;
            }
            if self.final_end.is_some() && self.aligned_at.is_some() {
                return Ok(None);
            }
            let missed = snapshot.map_or(0, |snapshot| self.align(&snapshot));
            let Some(pending) = &mut self.pending else { return Ok(None) };
            if self.final_end.is_none() {
                pending.copy()?;
            }
            // The copy comes before the second look at the history's commit.
            fence(Acquire);
            if self.stored.as_ref().map(|stored| stored.region().commit()) != snapshot.map(|snapshot| snapshot.commit) {
                continue;
            }
            self.has_given = true;
            if missed > 0 {
                return Ok(Some(Page::of_missed(missed, pending.looked_at())));
            }
            let page = if self.final_end.is_none() { pending.accept() } else { None };
            if let Some(page) = page.as_ref().filter(|_| self.stored.is_some()) {
                self.shown.add(page);
            }
            return Ok(page);
        }
    }

    fn look_at_history(&mut self) -> Result<Option<Snapshot>, Error> {
        let Some(stored) = &self.stored else { return Ok(None) };
        // Before the snapshot, which then has all that was acknowledged.
        let is_consumed =
            !self.is_following && self.final_end.is_none() && self.pending.as_mut().is_none_or(Pending::is_consumed);
        let snapshot = stored.snapshot()?;
        // If the history has not moved, another consumer has taken them, and reading the queue reports that.
        if is_consumed && self.aligned_at != Some(snapshot.commit) {
            self.final_end = Some(end_of(&snapshot, self.pending.as_ref()));
        }
        Ok(Some(snapshot))
    }

    fn read_history(&mut self, snapshot: &Snapshot) -> Result<Option<Page>, Error> {
        let Some(stored) = &mut self.stored else { return Ok(None) };
        if !self.has_given && stored.position() < stored.region().cursor(0).position {
            stored.go_to_oldest();
        }
        let end = self.final_end.unwrap_or_else(|| end_of(snapshot, self.pending.as_ref()));
        let mut page = stored.read(end, Limit::default())?;
        if let Some(page) = &mut page {
            self.shown.leave_out_of(page);
        }
        Ok(page)
    }

    /// Sets the places in the queue to just after what the history has. The first time, returns how many
    /// records another consumer has taken since the history's last.
    fn align(&mut self, snapshot: &Snapshot) -> u64 {
        let before = self.aligned_at.replace(snapshot.commit);
        let Some(pending) = self.pending.as_mut().filter(|_| before != Some(snapshot.commit)) else { return 0 };
        if !pending.skip_what_history_has(&snapshot.ledger) {
            // Whatever is left there was taken by another consumer, and will never be in the history.
            self.shown.clear();
        }
        if before.is_some() || !snapshot.ledger.is_attached {
            return 0;
        }
        pending.region().delivered().saturating_sub(snapshot.ledger.delivered)
    }

    /// Changes to the history at the path, if that is not the one which has just been read to its end.
    fn find_new_history(&mut self) -> Result<bool, Error> {
        let Some(pending) = &self.pending else { return Ok(false) };
        if self.stored.as_ref().is_some_and(|stored| stored.file.is_at_path()) {
            return Ok(false);
        }
        let Ok(mut new) = Stored::open(&history_beside(pending.file.path())) else { return Ok(false) };
        if let Some(old) = &self.stored
            && old.position() < end_of(&old.snapshot()?, Some(pending))
        {
            // The old one got more before it was replaced.
            return Ok(true);
        }
        let inherited_end = new.snapshot()?.ledger.inherited_end;
        new.go_to_last(|position, _| position <= inherited_end);
        while new.read(inherited_end, Limit::default())?.is_some() {}
        self.stored = Some(new);
        self.aligned_at = None;
        Ok(true)
    }
}

/// Where the history's entries end and the pending ones begin. A batch that it has in part counts as pending.
fn end_of(snapshot: &Snapshot, pending: Option<&Pending>) -> u64 {
    let ledger = &snapshot.ledger;
    let is_pending = ledger.is_adding && pending.is_some_and(|pending| pending.has_pinned(ledger));
    if is_pending { ledger.batch_position.min(snapshot.published) } else { snapshot.published }
}
