//! Doing to one queue's buffers what has been decided.

use std::sync::Arc;

use shmq_core::dispatch::{Target, ThreadOptions};
use shmq_core::internal::thread_on_demand;
use tracing::{info, warn};

use super::{Pipeline, Shared};
use crate::buffer::{Buffer, Closed, RelayPaths, Site, Syncer, is_spool};
use crate::queue::Sinks;
use crate::supervisor::decide::Action;

/// What a record may take in a relay beyond what it takes in its queue: an origin, a seal and its id.
const MOST_ADDED: u64 = 200;

impl Shared {
    pub(super) fn buffer_threads(&mut self) -> Result<&(Target, Syncer), String> {
        let threads = match self.buffer_threads.take() {
            Some(threads) => threads,
            None => {
                let target = thread_on_demand(&ThreadOptions::named("relay")).map_err(|error| error.to_string())?;
                (target.clone(), Syncer::on(&target))
            }
        };
        Ok(self.buffer_threads.insert(threads))
    }

    pub(super) fn keep_if_stopping(&mut self, sinks: impl IntoIterator<Item = Sinks>) {
        let is_stopping = self.is_stopping;
        self.closed_sinks.extend(sinks.into_iter().filter(|_| is_stopping));
    }
}

impl Pipeline {
    /// Gives each configured sink a buffer, which may have no file.
    pub(super) fn configure_buffers(&mut self) {
        let config = &self.setup.config;
        let state_dir = self.setup.state_dir.as_deref();
        let paths = match (self.current(), &self.site) {
            (Some(file), _) => RelayPaths::new(&config.name, &file.queue, state_dir),
            (None, Some(site)) => site.paths.with(&config.name, state_dir),
            (None, None) => return,
        };
        let site = Site {
            queue_name: config.name.clone(),
            paths,
            versions: Arc::clone(&self.versions),
            has_outlived_daemon: self.meters.has_resumed,
        };
        for sink in &config.sinks {
            if let Some(buffer) = self.buffers.get_mut(&sink.id()) {
                buffer.configure(sink, &site);
                // One that is being drained opens its sink when it starts again, which may be much later.
                if buffer.reader().is_some_and(|reader| reader.consumer().is_none()) {
                    self.setup.opened.remove(&sink.id());
                }
            } else {
                self.buffers.insert(sink.id(), Buffer::new(sink, &site, self.meters.of(&sink.settings.name())));
            }
        }
        self.site = Some(site);
    }

    pub(in crate::supervisor) fn has_relay(&self, path: &std::path::Path) -> bool {
        self.buffers.values().any(|buffer| buffer.has_file(path))
    }

    /// For when files may have come, or come within reach.
    pub(in crate::supervisor) fn look_for_relays(&mut self) {
        self.buffers.values_mut().for_each(Buffer::find_files_unless_open);
    }

    pub(super) fn act_on_buffer(&mut self, sink: u64, action: &Action, shared: &mut Shared) -> Result<(), String> {
        if let &Action::Close { left, may_delete, may_move } = action {
            self.close_buffer(sink, left, may_delete, may_move, shared);
            return Ok(());
        }
        let Some(buffer) = self.buffers.get_mut(&sink) else { return Ok(()) };
        let added = MOST_ADDED + self.versions.current.usual_growth() as u64;
        let room = |status: &shmq_core::Status| status.pending_bytes + added * status.pending;
        let files = self.files.values().filter(|_| matches!(action, Action::Spill { .. }));
        let backlog =
            files.map(|file| file.handle.sample().map_or(file.queue.size(), |sample| room(&sample.status))).sum();
        let queues = self.files.values_mut().filter_map(|file| file.reader.consumer());
        match action {
            Action::Open => buffer.open(&shared.buffer_threads()?.1),
            Action::Start(_) => buffer.connect(self.setup.opened.remove(&sink), &shared.buffer_threads()?.1),
            Action::Prepare { is_retry } => buffer.prepare(*is_retry),
            Action::Renew => buffer.renew(queues.collect()),
            Action::Spill { is_retry } => {
                buffer.spill(backlog, *is_retry, queues.collect(), &shared.buffer_threads()?.1)
            }
            _ => Ok(()),
        }
    }

    fn close_buffer(&mut self, sink: u64, left: Option<&str>, may_delete: bool, may_move: bool, shared: &mut Shared) {
        let Some(mut buffer) = self.buffers.remove(&sink) else { return };
        let is_configured = self.is_configured && self.setup.config.sinks.iter().any(|known| known.id() == sink);
        let is_passed_on = self.passed_on.contains(&sink) && !shared.is_stopping;
        if may_delete && !(is_configured && buffer.is_wanted_spool()) {
            buffer.delete();
        }
        let (subject, meter) = (buffer.subject().to_owned(), Arc::clone(buffer.meter()));
        let Closed { sinks, backlogs, has_lost } = buffer.close(may_move && (shared.is_stopping || is_passed_on));
        shared.has_left_backlog |= is_configured && (has_lost || !backlogs.is_empty());
        for (path, pending) in backlogs {
            if is_configured {
                let why = left.unwrap_or("the daemon stops");
                warn!("{subject}: leaving a backlog of {pending} in {}, because {why}", path.display());
            } else if is_passed_on && is_spool(&path) {
                info!("{subject}: a backlog of {pending} from the queue's old path waits in {}", path.display());
                meter.forget_backlog();
            } else {
                shared.orphans.tell_of(&path, pending);
            }
        }
        shared.keep_if_stopping(sinks);
    }
}
