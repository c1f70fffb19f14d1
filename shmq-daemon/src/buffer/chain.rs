//! One sink's relays: finding them, telling how they are, and connecting their ends. Only the supervisor says when.

use std::collections::VecDeque;
use std::sync::Arc;

use shmq_core::dispatch::Target;
use shmq_figures::sink_table::State;
use tracing::{error, warn};

use super::file::RelayFile;
use super::inlet::{ClosedInlet, Inlet};
use super::paths::{Place, RelayPaths};
use super::renewal::Successor;
use super::rescue;
use super::sync::Syncer;
use crate::config::SinkConfig;
use crate::queue::{FanOut, Feed, Leg, Reader};
use crate::sink::{Backlog, Fault, Meter, Sink, subject};
use crate::task::{Facts, Report};
use crate::transform::Versions;

/// What the buffers of one queue have in common.
#[derive(Clone)]
pub struct Site {
    pub queue_name: String,
    pub paths: RelayPaths,
    pub versions: Arc<Versions>,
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
    pub(super) fn is_empty(&self) -> bool {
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
    pub(super) last_known: Backlog,
    /// The entries that are held up in old files of the queue.
    old_backlog: u64,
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
            old_backlog: 0,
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

    pub fn find_files_unless_open(&mut self) {
        if self.links.iter().all(|link| link.open.is_none()) {
            self.find_files();
        }
    }

    pub(super) fn find_files(&mut self) {
        self.last_known = self.meter.backlog();
        let mut places = self.site.paths.existing(&self.sink, &self.last_known.path, self.last_known.entries > 0);
        rescue::leave_out_originals(&mut places, &self.subject);
        self.links = places.into_iter().map(Link::at).collect();
        let Backlog { path, entries, .. } = &self.last_known;
        if self.links.is_empty() && *entries > 0 {
            error!("{}: its backlog of {entries} is lost, because {} is gone", self.subject, path.display());
            self.meter.open_gap(*entries);
        }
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
        self.show_nameless();
    }

    fn show_nameless(&self) {
        let removed = self.links.iter().filter(|link| !link.is_in_place).filter_map(Link::file);
        self.meter.set_nameless(self.old_backlog, removed.map(|file| file.last_pending()).sum());
    }

    pub fn set_old_backlog(&mut self, entries: u64) {
        self.old_backlog = entries;
        self.show_nameless();
    }

    /// Notices files that were removed.
    pub fn look_at_files(&mut self) {
        for link in &mut self.links {
            let removed = link.file().filter(|file| !file.relay.queue().is_at_path());
            if let Some(file) = removed.filter(|file| link.is_in_place && file.last_pending() > 0) {
                let (subject, noun, pending) = (&self.subject, file.noun(), file.last_pending());
                warn!(
                    "{subject}: its {noun} was removed; the backlog of {pending} is lost unless it is delivered before a stop"
                );
            }
            link.is_in_place = removed.is_none();
        }
    }

    pub fn facts(&self) -> Facts {
        let of_reader = self.links.front().and_then(|link| link.open.as_ref()).map(|(_, reader)| reader.facts());
        let can_be_filled = self.links.back().is_some_and(|last| last.open.is_some() && !last.is_broken());
        let is_stuck = match self.links.is_empty() {
            true => self.meter.state() != State::Ok,
            false => !can_be_filled || self.meter.has_fault(Fault::BufferFull),
        };
        let is_empty = self.links.iter().all(Link::is_empty);
        Facts {
            is_stuck: is_stuck && !self.sink.is_best_effort,
            may_be_slow: self.links.is_empty() && !self.sink.is_best_effort && !self.sink.settings.is_on_disk(),
            is_empty,
            can_be_renewed: is_empty || self.sink.wants_buffer() && self.links.iter().all(|link| !link.is_in_place),
            has_file: !self.links.is_empty(),
            can_be_filled,
            is_outdated: self.is_outdated(),
            is_prepared: self.successor.is_some() || !self.needs_successor(),
            is_mid_write: self.is_mid_write,
            ..of_reader.unwrap_or_default()
        }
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
}
