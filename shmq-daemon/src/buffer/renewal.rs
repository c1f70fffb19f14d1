//! Giving a buffer new files: in the place of empty ones that are outdated, or behind them at a stop.

use std::fs;
use std::path::PathBuf;

use shmq_core::Consumer;
use shmq_core::internal::Relay;
use shmq_text::value::show_size;
use tracing::{error, info, warn};

use super::chain::{Buffer, Link};
use super::hand_over::hand_over;
use super::paths::{RelaySpec, free_space};
use super::rescue::make_folder_for;
use super::sync::Syncer;
use crate::sink::Fault;

/// A relay that is not in its place yet. Dropping it removes the file.
pub(super) struct Successor {
    spec: RelaySpec,
    /// `None` if there is room for it only once its predecessor has gone.
    file: Option<PathBuf>,
}

impl Drop for Successor {
    fn drop(&mut self) {
        let _ = self.file.as_ref().map(fs::remove_file);
    }
}

impl Buffer {
    pub(super) fn is_outdated(&self) -> bool {
        let Some(last) = self.links.back() else { return self.sink.wants_buffer() };
        let Some(file) = last.file() else { return false };
        let is_as_asked = match self.site.paths.spool(&self.sink) {
            Some(spool) => last.place.path == spool.place.path && file.relay.queue().size() == spool.size,
            None => self.sink.is_best_effort && !last.place.is_spool() && last.place.number == 0,
        };
        !is_as_asked || !last.is_in_place || last.is_broken()
    }

    /// A broken file goes first, whether or not another can be made.
    pub(super) fn needs_successor(&self) -> bool {
        self.sink.wants_buffer() && !self.links.back().is_some_and(Link::is_broken)
    }

    fn make(&self, spec: RelaySpec) -> Result<Successor, shmq_core::Error> {
        let path = spec.place.unfinished();
        let _ = fs::remove_file(&path);
        // If this fails, so does the next step, which says why.
        let _ = make_folder_for(&path);
        let options = self.site.paths.options(spec.size);
        let successor = Successor { spec, file: Some(path.clone()) };
        Relay::create(&path, &options)?;
        // One that cannot be used, as under a limit on memory, must not take the place of one that can.
        Relay::open(&path)?.0.close();
        Ok(successor)
    }

    fn make_first_of(&self, specs: impl IntoIterator<Item = RelaySpec>) -> Result<Successor, String> {
        let mut errors = Vec::new();
        let made =
            specs.into_iter().find_map(|spec| self.make(spec).map_err(|error| errors.push(error.to_string())).ok());
        made.ok_or_else(|| errors.join("; "))
    }

    /// Makes the relay that the configuration asks for, under another name. It holds nothing up meanwhile.
    /// A failure is logged unless it `is_retry`.
    pub fn prepare(&mut self, is_retry: bool) -> Result<(), String> {
        self.successor = Some(self.make_successor(is_retry)?);
        Ok(())
    }

    fn make_successor(&self, is_retry: bool) -> Result<Successor, String> {
        let in_memory = || self.make_first_of(self.site.paths.in_memory(&self.sink));
        let Some(spool) = self.site.paths.spool(&self.sink) else {
            let made = in_memory();
            if let (Err(cause), false, true) = (&made, is_retry, self.links.is_empty()) {
                warn!("{} has no relay, so a slow destination delays the other sinks: {cause}", self.subject);
            }
            return made;
        };
        let old = self.links.back().filter(|link| link.place.is_spool() && (link.is_in_place || link.is_empty()));
        let error = match self.make(spool.clone()) {
            Ok(successor) => return Ok(successor),
            Err(error) => error,
        };
        if let Some(file) = old.and_then(Link::file) {
            let size = file.relay.queue().size();
            let is_beside = file.path().parent() == spool.place.path.parent();
            if error.errno() == libc::ENOSPC && is_beside && free_space(file.path()).saturating_add(size) > spool.size {
                return Ok(Successor { spec: spool, file: None });
            }
            if !is_retry {
                error!("{} keeps its spool of {} until a new one can be made: {error}", self.subject, show_size(size));
            }
            return Err(error.to_string());
        }
        if self.meter.set_fault(Fault::NoSpool, Some(&format!("it has no spool: {error}"))) {
            let meanwhile = if self.sink.is_best_effort { "in memory" } else { "in the queue" };
            error!("{} has no spool, and its records wait {meanwhile} until one can be made: {error}", self.subject);
        }
        // Nothing may wait for a sink that is best-effort, so that gets a stand-in.
        if !self.sink.is_best_effort || !self.links.is_empty() {
            return Err(error.to_string());
        }
        in_memory()
    }

    /// Deletes the files, which are empty or broken and which nothing fills or drains, and puts the prepared
    /// one in their place. `queues` are the consumers of the queue's files.
    pub fn renew(&mut self, queues: Vec<&mut Consumer>) -> Result<(), String> {
        let successor = self.successor.take();
        self.delete();
        let Some(mut successor) = successor else { return Ok(()) };
        // A file that has come there since the last look may hold records.
        if successor.spec.place.path.symlink_metadata().is_ok() {
            drop(successor);
            self.find_files();
            return Ok(());
        }
        if successor.file.is_none() {
            successor = self.make(successor.spec.clone()).map_err(|error| error.to_string())?;
        }
        let RelaySpec { place, size } = successor.spec.clone();
        self.install(successor, queues).inspect_err(|cause| warn!("{} gets no buffer yet: {cause}", self.subject))?;
        if place.is_spool() {
            self.meter.set_fault(Fault::NoSpool, None);
            info!("{} has a spool of {} at {}", self.subject, show_size(size), place.path.display());
        }
        Ok(())
    }

    /// Adds a file with room for `bytes` that the queue holds for this sink, so that the other sinks can go on.
    /// A failure is logged if it `is_retry`, since no other follows.
    pub fn spill(
        &mut self,
        bytes: u64,
        is_retry: bool,
        queues: Vec<&mut Consumer>,
        syncer: &Syncer,
    ) -> Result<(), String> {
        self.successor = None;
        let last = self.links.back().map(|link| link.place.number);
        let mut specs = self.site.paths.for_backlog(&self.sink, last, bytes, is_retry);
        specs.retain(|spec| spec.place.path.symlink_metadata().is_err());
        let outcome = self.make_first_of(specs).and_then(|successor| self.install(successor, queues));
        if let (Err(cause), true) = (&outcome, is_retry) {
            error!("{}: cannot move its backlog out of the queue: {cause}", self.subject);
        }
        outcome?;
        if let (Some(_), Some(reader)) = (last, self.reader()) {
            reader.end_when_empty();
        }
        // An earlier file that cannot be opened is reported by the buffer's task.
        let _ = self.open(syncer);
        Ok(())
    }

    fn install(&mut self, mut successor: Successor, queues: Vec<&mut Consumer>) -> Result<(), String> {
        let place = successor.spec.place.clone();
        let unfinished = place.unfinished();
        for queue in queues.into_iter().filter(|_| self.links.is_empty()) {
            if hand_over(queue, &self.sink, &self.site.versions, &unfinished)? {
                break;
            }
        }
        fs::rename(&unfinished, &place.path)
            .map_err(|error| format!("cannot name {}: {error}", place.path.display()))?;
        successor.file = None;
        self.links.push_back(Link::at(place));
        self.show();
        Ok(())
    }
}
