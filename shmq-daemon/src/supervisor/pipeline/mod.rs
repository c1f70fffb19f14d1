//! One queue's tasks: doing to them what has been decided, and telling how they are.

mod buffers;
mod exits;
mod inputs;
mod queues;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use shmq_core::Level;
use shmq_core::dispatch::Target;
use tracing::{error, info};

use super::decide::{Action, News, Part};
use super::setup::Setup;
use crate::buffer::{Buffer, Orphans, Site, Syncer};
use crate::exits::Waiter;
use crate::input::Sockets;
use crate::mutex::lock;
use crate::queue::{Dump, QueueFile, Reader, Recorder, Sinks};
use crate::sink::{Fault, Meters};
use crate::task::{Ending, Report, Wake};
use crate::transform::Versions;

/// What all pipelines share.
pub(super) struct Shared {
    pub(super) wake: Wake,
    pub(super) sockets: Sockets,
    /// Where buffers are drained and synced. It is made for the first, and has a thread for each that has work.
    pub(super) buffer_threads: Option<(Target, Syncer)>,
    /// It is made for the first queue whose producers' ends are reported.
    pub(super) exit_waiter: Option<Waiter>,
    pub(super) orphans: Orphans,
    /// The queue of `-- CMD`, and whether that has failed.
    pub(super) command: Option<(PathBuf, bool)>,
    pub(super) is_stopping: bool,
    /// Whether a stop has left records undelivered.
    pub(super) has_left_backlog: bool,
    /// The sinks that a stop has closed. They keep other queues out of files that end in half a line.
    pub(super) closed_sinks: Vec<Sinks>,
}

pub(super) struct Pipeline {
    /// The latest that it has had.
    pub(super) setup: Setup,
    pub(super) is_configured: bool,
    /// If its name has gone to a queue at another path: the sinks whose spools that takes over.
    pub(super) passed_on: Vec<u64>,
    inputs: BTreeMap<u64, inputs::Input>,
    files: BTreeMap<u32, QueueFile>,
    versions: Arc<Versions>,
    /// `None` until a file has been opened. Only the queue's consumer may touch its relays.
    site: Option<Site>,
    buffers: BTreeMap<u64, Buffer>,
    /// The sinks that the queue's checkpoints had positions of, when they were last seen.
    mid_write: BTreeMap<u32, Vec<u64>>,
    /// The drops of old files that no successor shows yet.
    earlier_drops: u64,
    /// Why files are not drained.
    complaints: BTreeMap<u32, String>,
    /// Whether it has been said that ends cannot be reported.
    lacks_exit_watch: bool,
    recorder: Option<Arc<Mutex<Recorder>>>,
    dumps: BTreeMap<u64, Arc<Dump>>,
    dumps_seen: u64,
    meters: Meters,
}

impl Pipeline {
    pub(super) fn new(setup: Setup) -> Self {
        let mut pipeline = Self {
            versions: setup.versions(None),
            setup,
            is_configured: true,
            passed_on: Vec::new(),
            inputs: BTreeMap::new(),
            files: BTreeMap::new(),
            site: None,
            buffers: BTreeMap::new(),
            mid_write: BTreeMap::new(),
            earlier_drops: 0,
            complaints: BTreeMap::new(),
            lacks_exit_watch: false,
            recorder: None,
            dumps: BTreeMap::new(),
            dumps_seen: 0,
            meters: Meters::default(),
        };
        pipeline.add_inputs();
        pipeline
    }

    pub(super) fn configure(&mut self, setup: Setup) {
        let before = std::mem::replace(&mut self.setup, setup);
        self.is_configured = true;
        self.versions = self.setup.versions(Some(&self.versions));
        for file in self.files.values() {
            if before.config.min_level.is_some() && self.setup.config.min_level.is_none() {
                file.queue.set_min_level(Level::Debug);
            }
            match self.setup.config.min_level {
                Some(level) if file.is_old => file.queue.set_min_level(level),
                None if file.is_old => {}
                _ => self.setup.apply_to(&file.queue),
            }
        }
        self.add_inputs();
        self.configure_buffers();
    }

    pub(super) fn name(&self) -> &str {
        &self.setup.config.name
    }

    /// Looks at the paths of its files, which takes system calls. Returns the queue's file if that has been replaced.
    pub(super) fn look_at_files(&mut self) -> Option<Part> {
        let replaced = self.notice_replacement();
        self.pass_on_drops();
        self.buffers.values_mut().for_each(Buffer::look_at_files);
        self.note_old_backlog();
        if let Some(recorder) = self.recorder.as_ref().filter(|_| !self.files.is_empty()) {
            lock(recorder).look();
        }
        replaced.map(Part::Queue)
    }

    /// Gives `tell` the facts of each task.
    pub(super) fn look(&mut self, shared: &Shared, mut tell: impl FnMut(Part, News)) {
        if let Some(recorder) = &self.recorder {
            let mut recorder = lock(recorder);
            if self.files.is_empty() && (shared.is_stopping || !self.is_configured) {
                recorder.close(
                    shared.command.as_ref().is_some_and(|(queue, has_failed)| *has_failed && *queue == self.setup.path),
                );
            }
            for dump in recorder.take_new_dumps() {
                self.dumps_seen += 1;
                self.dumps.insert(self.dumps_seen, dump);
            }
        }
        for (&number, file) in &mut self.files {
            let sinks = file.interrupted_writes().map(|writes| writes.iter().map(|write| write.sink).collect());
            self.mid_write.extend(sinks.map(|sinks| (number, sinks)));
            tell(Part::Queue(number), News::Seen(file.reader.facts()));
        }
        for (&sink, buffer) in &mut self.buffers {
            buffer.is_mid_write = self.mid_write.values().any(|sinks| sinks.contains(&sink));
            tell(Part::Buffer(sink), News::Seen(buffer.facts()));
        }
        for (&serial, dump) in &self.dumps {
            tell(Part::Dump(serial), News::Seen(dump.facts()));
        }
    }

    fn reader(&mut self, part: Part) -> Option<&mut Reader> {
        match part {
            Part::Queue(number) => self.files.get_mut(&number).map(|file| &mut file.reader),
            Part::Buffer(sink) => self.buffers.get_mut(&sink)?.reader(),
            Part::Input(_) | Part::Dump(_) => None,
        }
    }

    /// For a task that has reported its ending.
    pub(super) fn join(&mut self, part: Part, ending: &Ending) {
        self.reader(part).into_iter().for_each(Reader::join);
        match (part, ending) {
            (Part::Buffer(sink), Ending::Broken(_)) => {
                self.buffers.get(&sink).into_iter().for_each(Buffer::mark_broken)
            }
            (Part::Queue(_), Ending::OutputClosed) => {
                info!("queue {:?}: its output is closed; what was not written stays in the queue", self.name());
            }
            _ => {}
        }
    }

    /// Does `action`, but of a start only the first half: its sinks are opened, and claim their unfinished lines.
    /// Returns the task's ending if it has come at once.
    pub(super) fn act(&mut self, part: Part, action: &Action, shared: &mut Shared) -> Result<Option<Ending>, String> {
        match (part, action) {
            (_, Action::Show(complaint)) => self.show(part, complaint.as_deref()),
            (Part::Queue(number), Action::Open) => return self.open_queue(number, shared),
            (Part::Queue(number), Action::Start(routes)) => self.connect_queue(number, routes, shared)?,
            (Part::Queue(number), &Action::Close { left, .. }) => self.close_queue(number, left, shared),
            (Part::Input(id), Action::Pause | Action::Interrupt) => {
                self.stop_input(id);
                return Ok(Some(Ending::Paused));
            }
            (Part::Input(id), Action::Close { .. }) => self.close_input(id, shared),
            (Part::Dump(serial), &Action::Close { left, .. }) => {
                if let Some(dump) = self.dumps.remove(&serial).filter(|_| left.is_some()) {
                    error!("{} is left with a dump that it could not write", dump.subject);
                }
                self.recorder.iter().for_each(|recorder| lock(recorder).commit_bookmarks());
            }
            (_, Action::Drain) => {
                let is_last = shared.is_stopping || !self.is_configured || !matches!(part, Part::Queue(_));
                if let (Part::Queue(number), true) = (part, is_last) {
                    self.report_last_exits(number);
                    self.files.get(&number).into_iter().for_each(|file| file.removal.abandon());
                }
                self.reader(part).into_iter().for_each(|reader| reader.drain(is_last));
            }
            (_, Action::Pause) => self.reader(part).into_iter().for_each(|reader| reader.pause()),
            (_, Action::Interrupt) => self.reader(part).into_iter().for_each(|reader| reader.interrupt()),
            (Part::Buffer(sink), _) => self.act_on_buffer(sink, action, shared)?,
            _ => {}
        }
        Ok(None)
    }

    /// The second half of a start: the task gets its thread.
    pub(super) fn start(&mut self, part: Part, report: Report, shared: &mut Shared) -> Result<(), String> {
        const GONE: &str = "it is no longer there";
        let Setup { config, target, .. } = &self.setup;
        match part {
            Part::Input(id) => self.start_input(id, report),
            Part::Queue(number) => {
                let reader = &mut self.files.get_mut(&number).ok_or(GONE)?.reader;
                reader
                    .start(target.as_ref(), &config.name, report)
                    .map_err(|cause| format!("queue {:?}: {cause}", config.name))
            }
            Part::Buffer(sink) => self.buffers.get_mut(&sink).ok_or(GONE)?.start(&shared.buffer_threads()?.0, report),
            Part::Dump(serial) => self.dumps.get(&serial).ok_or(GONE)?.start(report),
        }
    }

    /// Says why a task does not run, and shows its sinks as failing; or with `None` takes that back.
    fn show(&mut self, part: Part, complaint: Option<&str>) {
        match (part, complaint) {
            (Part::Input(id), _) => self.show_input(id, complaint),
            (Part::Queue(number), _) => {
                match complaint {
                    Some(cause) => error!("{cause}"),
                    None => info!("queue {:?} is served again", self.name()),
                }
                self.set_complaint(number, complaint);
            }
            (Part::Buffer(sink), _) => {
                let Some(buffer) = self.buffers.get(&sink) else { return };
                buffer.meter().set_fault(Fault::Unserved, complaint);
                match complaint {
                    Some(cause) => error!("{} is not served: {cause}", buffer.subject()),
                    None => info!("{} is served again", buffer.subject()),
                }
            }
            (Part::Dump(serial), _) => {
                let Some(dump) = self.dumps.get(&serial) else { return };
                dump.meter.set_fault(Fault::Unserved, complaint);
                if let Some(cause) = complaint {
                    error!("{} is failing, and its dump waits: {cause}", dump.subject);
                }
            }
        }
    }
}
