//! Finding a queue's history for a reader, also when another file has taken its place.

use std::path::{Path, PathBuf};

use super::reader::{LogReader, end_of};
use super::stored::Stored;
use crate::error::Error;
use crate::file::beside::history_beside;

/// The history beside `queue`, or if there is none and `queue` is a symbolic link, the one beside its target.
pub(super) fn find_history(queue: &Path) -> PathBuf {
    let beside = history_beside(queue);
    if beside.exists() || !queue.is_symlink() {
        return beside;
    }
    queue.canonicalize().map_or(beside, |target| history_beside(&target))
}

impl LogReader {
    /// Changes to the history at the path, if that is not the one which has just been read to its end.
    /// True if there is more of either to read.
    pub(super) fn find_new_history(&mut self) -> Result<bool, Error> {
        let Some(pending) = &self.pending else { return Ok(false) };
        if self.stored.as_ref().is_some_and(|stored| stored.file.is_at_path()) {
            return Ok(false);
        }
        let Ok(mut new) = Stored::open(&find_history(pending.file.path())) else { return Ok(false) };
        let checkpoint = new.snapshot()?.checkpoint;
        // The next entry to give, counted from the first that the new file's series has had.
        let mut next = 0;
        if let Some(old) = &self.stored {
            let last_snapshot = old.snapshot()?;
            if old.position() < end_of(&last_snapshot, Some(pending)) {
                // The old one got more before it was replaced.
                return Ok(true);
            }
            if last_snapshot.checkpoint.series == checkpoint.series {
                next = last_snapshot.checkpoint.entries_before_file.saturating_add(old.number());
            } else {
                self.shown.forget_bypassed();
            }
        }
        new.go_to_number(next.saturating_sub(checkpoint.entries_before_file))?;
        self.missed_in_new_history = checkpoint.entries_before_file.saturating_add(new.number()).saturating_sub(next);
        self.has_given = true;
        self.stored = Some(new);
        self.history_error = None;
        self.aligned_at = None;
        Ok(true)
    }
}
