//! One sink's relays: finding, opening and closing them. Only the supervisor says when.

use std::collections::VecDeque;
use std::fs;
use std::sync::Arc;
use std::time::SystemTime;

use shmq_core::ErrorKind;
use shmq_core::dispatch::Target;
use shmq_core::internal::Relay;
use shmq_figures::sink_table::State;
use shmq_text::value::show_size;
use tracing::{error, info, warn};

use super::file::RelayFile;
use super::inlet::{ClosedInlet, Inlet};
use super::paths::{Place, RelayPaths};
use super::renewal::Successor;
use super::rescue;
use super::sync::Syncer;
use crate::config::SinkConfig;
use crate::queue::{FanOut, Feed, Leg, Reader, Sinks};
use crate::sink::{Backlog, Fault, Meter, Sink, subject};
use crate::task::{Facts, Report};

/// What the buffers of one queue have in common.
#[derive(Clone)]
pub struct Site {
    pub queue_name: String,
    pub paths: RelayPaths,
    /// Whether the queue's file had the last daemon's figures, and so has seen no reboot.
    pub has_outlived_daemon: bool,
}

/// One file of the chain.
pub(super) struct Link {
    pub(super) place: Place,
    pub(super) open: Option<(Arc<RelayFile>, Reader)>,
    /// False once its file is known to have been removed.
    pub(super) is_in_place: bool,
}

impl Link {
    pub(super) fn at(place: Place) -> Self {
        Self { place, open: None, is_in_place: true }
    }

    pub(super) fn file(&self) -> Option<&Arc<RelayFile>> {
        self.open.as_ref().map(|(file, _)| file)
    }

    pub(super) fn is_broken(&self) -> bool {
        self.file().is_some_and(|file| file.totals().is_none())
    }

    /// Whether it is known to have no entry that can be read.
    fn is_empty(&self) -> bool {
        self.file().is_some_and(|file| file.totals().is_none_or(|totals| totals.pending == 0))
    }
}

pub struct Buffer {
    pub(super) sink: Arc<SinkConfig>,
    pub(super) site: Site,
    pub(super) subject: String,
    pub(super) meter: Arc<Meter>,
    /// The oldest first.
    pub(super) links: VecDeque<Link>,
    pub(super) successor: Option<Successor>,
    /// What the meter said when the files were found.
    last_known: Backlog,
    /// Whether the queue's checkpoint had a position of this sink when it was last seen.
    pub is_mid_write: bool,
}

impl Buffer {
    pub fn new(sink: &Arc<SinkConfig>, site: &Site, meter: Arc<Meter>) -> Self {
        let mut buffer = Self {
            sink: Arc::clone(sink),
            site: site.clone(),
            subject: String::new(),
            meter,
            links: VecDeque::new(),
            successor: None,
            last_known: Backlog::default(),
            is_mid_write: false,
        };
        buffer.configure(sink, site);
        buffer
    }

    pub fn configure(&mut self, sink: &Arc<SinkConfig>, site: &Site) {
        self.sink = Arc::clone(sink);
        self.site = site.clone();
        self.subject = subject(&site.queue_name, &sink.settings.name());
        self.successor = None;
        if self.links.is_empty() {
            self.find_files();
        }
        if sink.spool.is_none() {
            self.meter.set_fault(Fault::NoSpool, None);
        }
        self.explain_misfit();
    }

    pub(super) fn find_files(&mut self) {
        self.last_known = self.meter.backlog();
        let mut places = self.site.paths.existing(&self.sink, &self.last_known.path, self.last_known.entries > 0);
        rescue::finish_interrupted(&mut places);
        self.links = places.into_iter().map(Link::at).collect();
        self.show();
    }

    pub fn meter(&self) -> &Arc<Meter> {
        &self.meter
    }

    pub fn has_file(&self, path: &std::path::Path) -> bool {
        self.links.iter().any(|Link { place, .. }| place.path == path || place.links.iter().any(|link| link == path))
    }

    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// Brings the meter up to date with the chain.
    pub(super) fn show(&self) {
        // A relay in memory is found without help, and a spool under another `state_dir` is not.
        let named = self.links.iter().find(|link| link.place.is_spool()).or(self.links.front());
        self.meter.set_buffer_path(named.map(|link| link.place.path.clone()).unwrap_or_default());
        self.meter.update_backlog(|backlog| {
            let path = std::mem::take(&mut backlog.path);
            *backlog = match self.links.front() {
                Some(Link { open: None, .. }) => Backlog { path, ..self.last_known.clone() },
                Some(_) => Backlog { path, oldest_at: backlog.oldest_at, ..Backlog::default() },
                None => Backlog::default(),
            };
            self.links.iter().filter_map(Link::file).for_each(|file| file.add_to(backlog));
        });
        self.meter.set_fault(Fault::BufferFull, None);
    }

    /// Notices files that were removed.
    pub fn look_at_files(&mut self) {
        for link in &mut self.links {
            link.is_in_place = link.file().is_none_or(|file| file.relay.queue().is_at_path());
        }
    }

    pub fn facts(&self) -> Facts {
        let of_reader = self.links.front().and_then(|link| link.open.as_ref()).map(|(_, reader)| reader.facts());
        let can_be_filled = self.links.back().is_some_and(|last| last.open.is_some() && !last.is_broken());
        let is_stuck = match self.links.is_empty() {
            true => self.meter.state() != State::Ok,
            false => !can_be_filled || self.meter.has_fault(Fault::BufferFull),
        };
        Facts {
            is_stuck: is_stuck && !self.sink.is_best_effort,
            is_empty: self.links.iter().all(Link::is_empty),
            has_file: !self.links.is_empty(),
            can_be_filled,
            is_outdated: self.is_outdated(),
            is_prepared: self.successor.is_some() || !self.needs_successor(),
            is_mid_write: self.is_mid_write,
            ..of_reader.unwrap_or_default()
        }
    }

    /// Opens the files that are not open. One that is damaged is set aside, and any other stays in the chain.
    pub fn open(&mut self, syncer: &Syncer) -> Result<(), String> {
        if self.links.iter().all(|link| link.open.is_some()) {
            return Ok(());
        }
        let mut outcome = Ok(());
        for mut link in std::mem::take(&mut self.links) {
            if link.open.is_none() {
                match RelayFile::open(&link.place.path, &self.subject, &self.meter, syncer) {
                    Ok((file, consumer)) => {
                        file.report_power_cut(Some(&self.last_known).filter(|_| self.site.has_outlived_daemon));
                        link.open = Some((file, Reader::new(consumer)));
                        self.leave_pointer(&mut link.place);
                    }
                    Err(error) if error.kind() == ErrorKind::NotFound => continue,
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::NotAQueue | ErrorKind::Truncated | ErrorKind::TooManyProducers
                        ) =>
                    {
                        let lost = std::mem::take(&mut self.last_known.entries);
                        self.set_aside(&link.place, lost, &error.to_string());
                        continue;
                    }
                    // One that is too large to map need not hold the sink up, if it holds nothing.
                    Err(error)
                        if error.errno() == libc::ENOMEM
                            && !self.is_mid_write
                            && Relay::is_empty_at(&link.place.path) =>
                    {
                        link.place.remove();
                        continue;
                    }
                    Err(error) => {
                        outcome = outcome.and(Err(format!("its backlog waits, and later records too: {error}")))
                    }
                }
            }
            self.links.push_back(link);
        }
        self.show();
        self.explain_misfit();
        outcome
    }

    /// Links a spool under another `state_dir` into this one, since the queue's note of it ends with a reboot.
    pub(super) fn leave_pointer(&self, place: &mut Place) {
        let Some(here) = self.site.paths.spool_place(&self.sink, place.number) else { return };
        if place.is_spool() && here.path != place.path && rescue::make_folder_for(&here.path).is_ok() {
            place.links.extend(std::os::unix::fs::symlink(&place.path, &here.path).map(|()| here.path));
        }
    }

    /// Moves a relay that cannot be read out of the way. A spool is kept, since a person may salvage more of it.
    fn set_aside(&self, place: &Place, lost: u64, cause: &str) {
        let Self { subject, meter, .. } = self;
        if lost > 0 {
            meter.open_gap(lost);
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
                self.set_aside(&link.place, file.last_pending(), "it was truncated or overwritten while in use")
            }
            (true, false) => self.meter.open_gap(file.last_pending()),
            (false, true) => link.place.remove(),
            (false, false) => link.place.remove_links(),
        }
        file.relay.close();
        self.show();
    }

    /// What a queue feeds in the sink's place.
    pub fn inlet(&self, is_open: bool, is_only_sink: bool) -> Feed {
        let inlet: Box<dyn Sink> = match self.links.back().and_then(Link::file).filter(|_| is_open) {
            Some(file) => Box::new(Inlet::new(file, &self.sink, is_only_sink)),
            None => Box::new(ClosedInlet),
        };
        Feed::new(&self.site.queue_name, &self.sink, &self.meter, Leg::QueueToBuffer, inlet)
    }

    /// Makes the first file that has entries ready to be drained into `sink`, or into one that it opens.
    pub fn connect(&mut self, sink: Option<Box<dyn Sink>>, syncer: &Syncer) -> Result<(), String> {
        self.open(syncer)?;
        while self.links.len() > 1 && self.links[0].is_empty() {
            self.discard_first();
        }
        let sink = sink.map_or_else(|| self.sink.open(&self.site.queue_name), Ok)?;
        let feed = Feed::new(&self.site.queue_name, &self.sink, &self.meter, Leg::BufferToSink, sink);
        let has_later = self.links.len() > 1;
        let (file, reader) = self.links.front_mut().and_then(|link| link.open.as_mut()).ok_or("its relay is gone")?;
        let file = Arc::clone(file);
        reader.connect(FanOut::new(vec![feed]).with_observer(move |first_at| file.note_read(first_at)));
        if has_later {
            reader.end_when_empty();
        }
        Ok(())
    }

    pub fn start(&mut self, target: &Target, report: Report) -> Result<(), String> {
        self.reader().ok_or("its relay is gone")?.start(Some(target), "relay", report)
    }

    /// That of the file which is being drained.
    pub fn reader(&mut self) -> Option<&mut Reader> {
        self.links.front_mut()?.open.as_mut().map(|(_, reader)| reader)
    }

    /// For when the file that was being drained has turned out to be unreadable.
    pub fn mark_broken(&self) {
        self.links.front().and_then(Link::file).into_iter().for_each(|file| file.mark_broken());
    }

    /// Whether its one file is the spool that the configuration asks for.
    pub fn is_wanted_spool(&self) -> bool {
        self.sink.spool.is_some() && self.links.len() == 1 && !self.is_outdated()
    }

    /// Deletes its files, which are empty or broken, and which nothing can fill.
    pub fn delete(&mut self) {
        while !self.links.is_empty() {
            self.discard_first();
        }
    }

    /// Lets go of its files, and gives `tell` each that holds records, with their number. If it `may_move` them,
    /// those in memory go to `state_dir` first. Returns its sinks.
    pub fn close(mut self, may_move: bool, mut tell: impl FnMut(&std::path::Path, u64)) -> Vec<Sinks> {
        self.look_at_files();
        self.show();
        let mut sinks = Vec::new();
        for mut link in std::mem::take(&mut self.links) {
            let Some((file, reader)) = link.open.take() else {
                tell(&link.place.path, self.last_known.entries);
                continue;
            };
            sinks.extend(reader.close());
            file.close();
            match file.last_pending() {
                0 => {}
                pending if !link.is_in_place => {
                    self.meter.open_gap(pending);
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
                    tell(&link.place.path, pending);
                }
            }
        }
        for fault in [Fault::Unserved, Fault::NoSpool, Fault::Unsynced] {
            self.meter.set_fault(fault, None);
        }
        sinks
    }

    /// Says what is to become of a spool that holds records and is not as the configuration asks.
    fn explain_misfit(&mut self) {
        let Some(wanted) = self.site.paths.spool(&self.sink) else { return };
        let Some(mut link) = self.links.pop_back() else { return };
        if let Some(file) = link.file().filter(|_| link.place.is_spool() && !link.is_empty()) {
            let size = file.relay.queue().size();
            if link.place.path != wanted.place.path {
                info!("{}: its backlog in {} comes first", self.subject, link.place.path.display());
            } else if size != wanted.size {
                let [had, gets] = [size, wanted.size].map(show_size);
                warn!("{}: its spool has {had}, and gets {gets} once it is empty", self.subject);
            }
        }
        self.leave_pointer(&mut link.place);
        self.links.push_back(link);
    }
}
