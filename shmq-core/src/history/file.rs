//! A history's file: finding, making and resizing it, and keeping it fit for use.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::geteuid;

use super::access::Access;
use super::checkpoint::Checkpoint;
use super::stored::Stored;
use super::writer::{HistoryWriter, unix_nanos};
use crate::error::{Error, ErrorKind};
use crate::file::beside::{history_beside, is_history, relay_beside};
use crate::file::options::Options;
use crate::queue::Queue;
use crate::reader::limit::Limit;

fn cannot_keep(cause: Error, path: &Path) -> Error {
    cause.during(format_args!("keep a history in {}", path.to_string_lossy().escape_debug()))
}

/// In a folder that others may write, a file in the history's place may be there to catch the queue's records.
fn check_is_ours(path: &Path, queue: &Queue) -> Result<(), Error> {
    let found = path.symlink_metadata().map_err(Error::system)?;
    let owners = [geteuid().as_raw(), queue.path().metadata().map_err(Error::system)?.uid(), 0];
    if found.is_file() && found.nlink() == 1 && owners.contains(&found.uid()) {
        return Ok(());
    }
    Err(Error::new(ErrorKind::PermissionDenied, "that is a link or somebody else's file; remove it"))
}

impl HistoryWriter {
    /// Opens the history of `queue` as it is, or gives `None` if there is none.
    pub fn open(queue: &Queue) -> Result<Option<Self>, Error> {
        let path = history_beside(queue.path());
        if path.symlink_metadata().is_err() {
            return Ok(None);
        }
        check_is_ours(&path, queue).map_err(|cause| cannot_keep(cause, &path))?;
        if !is_history(&path) && path.metadata().is_ok_and(|found| found.len() > 0) {
            return Err(cannot_keep(
                Error::new(ErrorKind::AlreadyExists, "another file has that name; move it away"),
                &path,
            ));
        }
        let mut writer = Self::of(Queue::open(&path)?)?;
        writer.follow_access(queue)?;
        Ok(Some(writer))
    }

    /// Gives `queue` a history of `size` bytes in one step, with the newest of the entries in `old`.
    pub fn create(queue: &Queue, size: u64, old: Option<&Self>) -> Result<Self, Error> {
        let path = history_beside(queue.path());
        let unfinished = relay_beside(queue.path(), "history");
        let options = Options::new().size(size).max_record(queue.max_record() as u64).mode(0o600).for_relay();
        let _ = std::fs::remove_file(&unfinished);
        let make = || {
            let mut new = Self::of(Queue::create(&unfinished, &options)?)?;
            match old {
                Some(old) => new.inherit(old)?,
                None => new.checkpoint.series = unix_nanos(queue),
            }
            new.commit();
            new.follow_access(queue)?;
            drop(new);
            std::fs::rename(&unfinished, &path).map_err(Error::system)
        };
        if let Err(error) = make() {
            let _ = std::fs::remove_file(&unfinished);
            return Err(error);
        }
        Self::open(queue)?.ok_or_else(|| cannot_keep(Error::system(io::Error::from(io::ErrorKind::NotFound)), &path))
    }

    /// Copies the entries of `old`, but for a batch that it has only in part and which so comes again.
    fn inherit(&mut self, old: &Self) -> Result<(), Error> {
        let mut stored = Stored::open(old.path())?;
        let end = if old.checkpoint.is_adding { old.checkpoint.batch_position } else { old.position() };
        while let Some(page) = stored.read(end, Limit::default())? {
            self.append_all(page.entries(), |_, _, _| {})?;
        }
        let old = old.checkpoint;
        let left_behind = stored.number().saturating_sub(self.appended());
        self.checkpoint = Checkpoint {
            pin: if old.is_adding { [0; 2] } else { old.pin },
            delivered: old.delivered,
            is_attached: old.is_attached,
            series: old.series,
            entries_before_file: old.entries_before_file.wrapping_add(left_behind),
            ..Checkpoint::default()
        };
        Ok(())
    }

    /// Whether its file is still whole and in its place.
    pub fn is_intact(&self) -> bool {
        self.file.is_at_path() && self.path().metadata().is_ok_and(|found| found.len() >= self.size())
    }

    /// Removes its file, unless another has taken the name.
    pub fn remove(self) {
        if self.file.is_at_path() {
            let _ = std::fs::remove_file(self.path());
        }
    }

    /// Gives the history the owner, group, mode and access control list that `queue` has now.
    pub fn follow_access(&mut self, queue: &Queue) -> Result<(), Error> {
        let (Ok(wanted), Ok(own)) = (Access::of(queue.path()), Access::of(self.path())) else { return Ok(()) };
        let is_unchanged = self.given_access.as_ref().is_some_and(|(given, got)| *given == wanted && *got == own);
        if own == wanted || is_unchanged {
            return Ok(());
        }
        let give = || {
            let mode = wanted.give_to(&self.file.attachment().file.reopen()?)?;
            Access::of(self.path()).map(|got| (mode, got))
        };
        let (mode, got) = give().map_err(|error| {
            cannot_keep(Error::system(error).hint("it cannot be given its queue's mode"), self.path())
        })?;
        // Another mode is somebody's change in between, which the next look must undo.
        self.given_access = (got.mode == mode).then_some((wanted, got));
        Ok(())
    }
}
