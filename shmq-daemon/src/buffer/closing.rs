//! Letting go of a buffer's files: deleting the empty ones, setting damaged ones aside, and keeping the others.

use std::fs;
use std::path::PathBuf;
use std::time::SystemTime;

use tracing::{error, warn};

use super::chain::Buffer;
use super::paths::Place;
use super::rescue;
use crate::queue::Sinks;
use crate::sink::Fault;

/// What a buffer leaves.
#[derive(Default)]
pub struct Closed {
    pub sinks: Vec<Sinks>,
    /// Each file that holds records, with their number.
    pub backlogs: Vec<(PathBuf, u64)>,
    /// Whether records have gone with a file that was removed.
    pub has_lost: bool,
}

impl Buffer {
    /// Moves a relay that cannot be read out of the way. A spool is kept, since a person may salvage more of it.
    /// `lost` is its backlog, if that is known.
    pub(super) fn set_aside(&self, place: &Place, lost: Option<u64>, cause: &str) {
        let Self { subject, meter, .. } = self;
        if lost != Some(0) {
            meter.open_gap(lost.unwrap_or(0));
        }
        let mut kept = place.path.as_os_str().to_owned();
        kept.push(format!(".damaged-{}", SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()));
        if place.is_spool() && fs::rename(&place.path, &kept).is_ok() {
            error!(
                "{subject}: its spool is damaged, so it is kept as {} and a new one is made: {cause}",
                kept.display()
            );
        } else {
            error!("{subject}: its relay {} is damaged, and a new one is made: {cause}", place.path.display());
        }
        place.remove();
    }

    /// Deletes the first file, which is empty or broken, and which nothing fills or drains.
    pub(super) fn discard_first(&mut self) {
        let Some(link) = self.links.pop_front() else { return };
        let Some(file) = link.file() else { return };
        match (link.is_broken(), file.relay.queue().is_at_path()) {
            (true, true) => {
                self.set_aside(&link.place, Some(file.last_pending()), "it was truncated or overwritten while in use")
            }
            (true, false) => self.meter.open_gap(file.last_pending()),
            (false, true) => link.place.remove(),
            (false, false) => link.place.remove_links(),
        }
        file.relay.close();
        self.show();
    }

    /// Deletes its files, which are empty or broken, and which nothing can fill. Removed ones keep their backlog.
    pub fn delete(&mut self) {
        while self.links.front().is_some_and(|link| link.is_in_place || link.is_empty()) {
            self.discard_first();
        }
    }

    /// Lets go of its files. If it `may_move` them, those in memory go to `state_dir` first.
    pub fn close(mut self, may_move: bool) -> Closed {
        self.look_at_files();
        self.show();
        let mut closed = Closed::default();
        while let Some(mut link) = self.links.pop_front() {
            let Some((file, reader)) = link.open.take() else {
                closed.backlogs.push((link.place.path, self.last_known.entries));
                continue;
            };
            closed.sinks.extend(reader.close());
            if self.links.is_empty() {
                file.note_gap();
            }
            file.close();
            match file.last_pending() {
                0 => {}
                pending if !link.is_in_place => {
                    closed.has_lost = true;
                    self.meter.open_gap(pending);
                    self.meter.update_backlog(|backlog| backlog.entries = backlog.entries.saturating_sub(pending));
                    error!("{}: the backlog of {pending} in its removed {} is lost", self.subject, file.noun());
                }
                pending => {
                    let spool = self.site.paths.spool_place(&self.sink, link.place.number);
                    if let Some(spool) = spool.filter(|_| may_move && !link.place.is_spool()) {
                        match rescue::move_to_disk(&mut link.place, spool) {
                            Ok(()) => self.meter.set_buffer_path(link.place.path.clone()),
                            Err(error) => warn!("{}: cannot move its relay into `state_dir`: {error}", self.subject),
                        }
                    }
                    closed.backlogs.push((link.place.path, pending));
                }
            }
        }
        for fault in [Fault::Unserved, Fault::NoSpool, Fault::Unsynced] {
            self.meter.set_fault(fault, None);
        }
        self.meter.set_nameless(0, 0);
        closed
    }
}
