//! Reading a queue's history and then its pending entries, with no gap and no repeat.
//!
//! The history is read to its end, and the queue from just after what the history has. Pending entries
//! count only if the history took nothing while they were copied; otherwise it is read again first.

use std::path::Path;

use super::checkpoint::Snapshot;
use super::find::find_history;
use super::page::Page;
use super::pending::Pending;
use super::shown::Shown;
use super::stored::{Extent, Stored};
use crate::error::{Error, ErrorKind};
use crate::file::beside::is_history;
use crate::file::name::locate;
use crate::inspect::Inspector;
use crate::layout::header::Commit;
use crate::reader::limit::Limit;
use crate::sys::atomic::{Acquire, fence};
use crate::sys::fault;

/// Gives the entries that were appended before it was opened, oldest first, and if it follows, all later ones.
/// It needs read permission alone.
pub struct LogReader {
    pub(super) stored: Option<Stored>,
    /// `None` for a history that is read by itself.
    pub(super) pending: Option<Pending>,
    /// Why the history cannot be read, if there is a file in its place.
    pub(super) history_error: Option<Error>,
    pub(super) shown: Shown,
    /// Entries that a new file had discarded by the time the reader changed to it. They are reported next.
    pub(super) missed_in_new_history: u64,
    is_following: bool,
    /// Until a page has been given, what the history discards is not missed.
    pub(super) has_given: bool,
    /// Where the history holds all that is to be read, once that is known.
    final_end: Option<u64>,
    /// The history's commit when the places in the queue were last set by it.
    pub(super) aligned_at: Option<Commit>,
    /// Whether it has skipped so far into the backlog that it need not wait for a busy history to stand still.
    pub(super) is_ahead_of_history: bool,
}

impl LogReader {
    /// Opens a queue by its name or path, or a history by its own.
    pub fn open(queue: impl AsRef<Path>) -> Result<Self, Error> {
        let path = locate(&queue)?;
        let is_alone = is_history(&path);
        let pending = if is_alone { None } else { Some(Pending::new(Inspector::open(queue)?)) };
        let (stored, history_error) = match Stored::open(&if is_alone { path } else { find_history(&path) }) {
            Ok(stored) => (Some(stored), None),
            Err(error) if is_alone => return Err(error),
            Err(error) => (None, Some(error).filter(|error| error.kind() != ErrorKind::NotFound)),
        };
        Ok(Self {
            stored,
            pending,
            history_error,
            shown: Shown::default(),
            missed_in_new_history: 0,
            is_following: false,
            has_given: false,
            final_end: None,
            aligned_at: None,
            is_ahead_of_history: false,
        })
    }

    /// What the history of the queue at `queue` holds, unless it has none that can be read.
    pub fn extent_beside(queue: &Path) -> Option<Extent> {
        Stored::open(&find_history(queue)).and_then(Stored::extent).ok()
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
        self.is_ahead_of_history = false;
        self.final_end = None;
        if let Some(pending) = &mut self.pending {
            pending.follow();
        }
    }

    /// Has it go on with the entries that have been appended until now, and end there.
    pub fn end_at_present(&mut self) {
        self.is_following = false;
        self.is_ahead_of_history = false;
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
        if let Some(pending) = self.pending.as_mut().filter(|_| self.is_ahead_of_history) {
            pending.copy()?;
            if !pending.has_copied_gap() {
                return Ok(self.accept_pending(0));
            }
            // The consumer may have overtaken it, and then the history has what is missing.
            self.is_ahead_of_history = false;
        }
        loop {
            let snapshot = self.look_at_history()?;
            if let Some(snapshot) = &snapshot
                && let Some(page) = self.read_history(snapshot)?
            {
                self.has_given = true;
                return Ok(Some(page));
            }
            if self.final_end.is_some() && self.aligned_at.is_some() {
                return Ok(None);
            }
            match self.read_queue(snapshot.as_ref())? {
                QueueRead::HistoryMoved => {}
                QueueRead::Valid(page) => {
                    self.has_given = true;
                    return Ok(page);
                }
            }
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
        // A batch may be larger than the history, which then discards its beginning while all of it is pending.
        // A gap must not reach into that batch, since it is going to be read from the queue.
        let is_batch_pending = self.final_end.is_none() && is_batch_pending(snapshot, self.pending.as_ref());
        let leave_batch =
            |stored: &mut Stored| if is_batch_pending { stored.go_back_to_batch(&snapshot.checkpoint) } else { 0 };
        if !self.has_given && stored.position() < stored.region().cursor(0).position {
            stored.go_to_oldest();
        }
        let missed = std::mem::take(&mut self.missed_in_new_history).saturating_sub(leave_batch(stored));
        if let Some(pending) = self.pending.as_ref().filter(|_| missed > 0) {
            let mut report = Page::of_missed(missed, pending.looked_at());
            self.shown.forget_bypassed();
            self.shown.leave_out_of(&mut report);
            return Ok(Some(report));
        }
        let end = self.final_end.unwrap_or(snapshot.end(is_batch_pending));
        let first_number = stored.number();
        let Some(mut page) = stored.read(end, Limit::default())? else { return Ok(None) };
        let was_overtaken = stored.number().wrapping_sub(first_number) > page.copied();
        if was_overtaken {
            self.shown.forget_bypassed();
            self.shown.discount(leave_batch(stored));
        }
        self.shown.leave_out_of(&mut page);
        Ok(Some(page))
    }

    /// Reads the pending entries that come after the history, which has been read up to `snapshot`.
    fn read_queue(&mut self, snapshot: Option<&Snapshot>) -> Result<QueueRead, Error> {
        let missed = snapshot.map_or(0, |snapshot| self.align(snapshot));
        let Some(pending) = &mut self.pending else { return Ok(QueueRead::Valid(None)) };
        // If all that was given is acknowledged and yet the history stands still, another consumer has it.
        let is_bypassed = self.is_following && self.shown.is_waiting() && !pending.is_ahead_of_consumer();
        let bypassed = is_bypassed.then(|| snapshot.map_or(0, |snapshot| bypassed_since(snapshot, pending)));
        if self.final_end.is_none() {
            pending.copy()?;
        }
        // The queue is read before the second look at the history, which takes each batch before it is acknowledged.
        fence(Acquire);
        let commit = self.stored.as_ref().map(|stored| stored.region().commit());
        if commit != snapshot.map(|snapshot| snapshot.commit) || (self.is_following && self.find_new_history()?) {
            return Ok(QueueRead::HistoryMoved);
        }
        if let Some(bypassed) = bypassed {
            self.shown.forget_entries(bypassed);
        }
        Ok(QueueRead::Valid(self.accept_pending(missed)))
    }

    /// Gives the report of `missed` records if there are any, or else the pending entries that were copied.
    fn accept_pending(&mut self, missed: u64) -> Option<Page> {
        let pending = self.pending.as_mut()?;
        let page = match missed {
            0 if self.final_end.is_some() => return None,
            0 => pending.accept()?,
            _ => Page::of_missed(missed, pending.looked_at()),
        };
        // Also without a history, since one may be made while these are still pending.
        self.shown.add(&page, self.stored.as_ref().map_or(usize::MAX, Stored::max_record));
        Some(page)
    }

    /// Sets the places in the queue to just after what the history has. The first time, returns how many
    /// records another consumer has taken since the history's last.
    pub(super) fn align(&mut self, snapshot: &Snapshot) -> u64 {
        let before = self.aligned_at.replace(snapshot.commit);
        let Some(pending) = self.pending.as_mut().filter(|_| before != Some(snapshot.commit)) else { return 0 };
        fault::point("history-aligning");
        pending.skip_what_history_has(&snapshot.checkpoint);
        if before.is_none() { bypassed_since(snapshot, pending) } else { 0 }
    }
}

/// What came of reading the queue.
enum QueueRead {
    /// The history took entries or was replaced meanwhile, so it is read again first.
    HistoryMoved,
    Valid(Option<Page>),
}

/// How many records another consumer has taken since the history's last, if that still stands at `snapshot`.
fn bypassed_since(snapshot: &Snapshot, pending: &Pending) -> u64 {
    let checkpoint = &snapshot.checkpoint;
    if checkpoint.is_attached { pending.region().delivered().saturating_sub(checkpoint.delivered) } else { 0 }
}

/// Whether the history has only a part of its latest batch, and the queue still has all of it.
pub(super) fn is_batch_pending(snapshot: &Snapshot, pending: Option<&Pending>) -> bool {
    snapshot.checkpoint.is_adding && pending.is_some_and(|pending| snapshot.checkpoint.is_pinned_in(pending.region()))
}

/// Where the history's entries end and the pending ones begin.
pub(super) fn end_of(snapshot: &Snapshot, pending: Option<&Pending>) -> u64 {
    snapshot.end(is_batch_pending(snapshot, pending))
}
