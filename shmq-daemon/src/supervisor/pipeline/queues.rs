//! Opening, connecting and closing the files of one queue.

use std::sync::{Arc, Mutex};

use shmq_core::Queue;
use shmq_core::dispatch::{DaemonQueue, release_worker};
use shmq_core::internal::{history_beside, is_history};
use shmq_figures::sink_table::INPUT_FILES;
use tracing::{error, info, warn};

use super::{Pipeline, Shared};
use crate::mutex::lock;
use crate::queue::{FanOut, Feed, HistoryFeed, Leg, QueueFile, Recorder};
use crate::sink::Fault;
use crate::supervisor::decide::{Route, Routes};
use crate::supervisor::setup::Setup;
use crate::task::Ending;

impl Pipeline {
    /// The file at the queue's path, if it is open.
    pub(super) fn current(&self) -> Option<&QueueFile> {
        self.files.values().find(|file| !file.is_old)
    }

    pub(super) fn open_queue(&mut self, number: u32, shared: &mut Shared) -> Result<Option<Ending>, String> {
        let Setup { config, path, .. } = &self.setup;
        if (shared.is_stopping || !self.is_configured) && !path.exists() {
            return Ok(Some(Ending::Exhausted));
        }
        let queue = Queue::open_or_create(&config.queue, &config.options);
        let file = queue.and_then(QueueFile::consume).map_err(|error| error.to_string())?;
        self.meters.move_to(&config.name, &file.queue, config.sinks.len())?;
        self.setup.apply_to(&file.queue);
        // It may hold what somebody is looking for.
        let history = history_beside(path);
        if config.history.is_none() && is_history(&history) {
            let (name, history) = (&config.name, history.display());
            warn!("queue {name:?} has a history that is no longer added to; to free its memory, remove {history}");
        }
        self.catch_up_with_inputs(&file.queue);
        self.files.insert(number, file);
        self.show_files_to_inputs();
        self.watch_exits(shared);
        self.configure_buffers();
        // A failure shows again at the start.
        let _ = self.publish_meters();
        Ok(None)
    }

    /// Returns the number of the file at the queue's path, if that has been removed or replaced.
    pub(super) fn notice_replacement(&mut self) -> Option<u32> {
        let (&number, file) = self.files.iter_mut().find(|(_, file)| !file.is_old && !file.queue.is_at_path())?;
        file.is_old = true;
        file.removal.supersede();
        file.reader.end_when_deserted();
        let what = if file.queue.path().exists() { "replaced" } else { "removed" };
        warn!(
            "queue {:?} was {what}; serving a new one, and draining the old one while its producers live",
            self.name()
        );
        self.direct_exit_reports();
        Some(number)
    }

    /// Adds the drops of old files, which nobody else can read, to those of their successor.
    pub(super) fn pass_on_drops(&mut self) {
        for file in self.files.values_mut().filter(|file| file.is_old) {
            let dropped = file.handle.sample().map_or(0, |sample| sample.status.dropped).max(file.drops_passed_on);
            self.earlier_drops += dropped - std::mem::replace(&mut file.drops_passed_on, dropped);
        }
        if let Some(board) = self.current().and(self.meters.board()).filter(|_| self.earlier_drops > 0) {
            board.add_earlier_drops(std::mem::take(&mut self.earlier_drops));
        }
    }

    /// Tells the buffers how many entries are held up in old files. One that gets on would soon make that wrong.
    pub(super) fn note_old_backlog(&mut self) {
        let held_up = self.files.values().filter(|file| file.is_old && file.reader.facts().is_stuck);
        let entries = held_up.filter_map(|file| file.handle.sample()).map(|sample| sample.status.pending).sum();
        self.buffers.values_mut().for_each(|buffer| buffer.set_old_backlog(entries));
    }

    /// Shows all sinks as failing while any of the files has a complaint.
    pub(super) fn set_complaint(&mut self, number: u32, complaint: Option<&str>) {
        self.complaints.remove(&number);
        self.complaints.extend(complaint.map(|cause| (number, cause.into())));
        let of_history = self.recorder.iter().flat_map(|recorder| lock(recorder).meters().collect::<Vec<_>>());
        for meter in self.meters.all().cloned().chain(of_history) {
            meter.set_fault(Fault::QueueUnserved, self.complaints.values().next().map(String::as_str));
        }
    }

    fn publish_meters(&mut self) -> Result<(), String> {
        let Some(queue) = self.current().map(|file| file.queue.clone()) else { return Ok(()) };
        let config = &self.setup.config;
        let mut meters: Vec<_> = config.sinks.iter().map(|sink| self.meters.of(&sink.settings.name())).collect();
        meters.extend(self.recorder.iter().flat_map(|recorder| lock(recorder).meters().collect::<Vec<_>>()));
        meters.extend(self.setup.files.iter().map(|_| self.meters.of(INPUT_FILES)));
        // The history's rows keep their totals until it has been opened.
        if self.recorder.is_none() && config.history.is_some() {
            meters.extend(Recorder::names(config).map(|name| self.meters.of(&name)));
        }
        self.meters.publish(&config.name, &queue, meters)
    }

    /// The way from a file into the queue's history, if that is to have one.
    fn connect_history(&mut self, number: u32, shared: &Shared) -> Option<HistoryFeed> {
        let (config, file) = (&self.setup.config, self.files.get(&number)?);
        let Some(size) = config.history else {
            self.recorder.take().into_iter().for_each(|recorder| lock(&recorder).remove());
            return None;
        };
        let is_current = !file.is_old || self.recorder.is_none();
        let new = || Arc::new(Mutex::new(Recorder::new(config, &file.queue, Arc::clone(&shared.wake))));
        let recorder = self.recorder.get_or_insert_with(new);
        if is_current {
            lock(recorder).configure(config, size, &file.queue);
        }
        Some(HistoryFeed::new(recorder, is_current))
    }

    /// Keeps the transforms that interrupted writes need, and those `in_use`. It does nothing while a file is drained.
    fn remove_old_versions(&mut self, in_use: Option<u64>) {
        if let Some(writes) = self.files.values_mut().map(QueueFile::interrupted_writes).collect::<Option<Vec<_>>>() {
            self.versions.keep_only(&Vec::from_iter(writes.iter().flatten().map(|write| write.version).chain(in_use)));
        }
    }

    pub(super) fn connect_queue(&mut self, number: u32, routes: &Routes, shared: &mut Shared) -> Result<(), String> {
        let history = self.connect_history(number, shared);
        self.watch_exits(shared);
        if let Some(site) = &self.site {
            let mid_write: Vec<_> = self.mid_write.values().flatten().copied().collect();
            shared.orphans.look_for(&site.paths, &mut self.meters, |sink| self.buffers.contains_key(&sink), &mid_write);
        }
        self.publish_meters()?;
        self.versions.save();
        self.remove_old_versions(Some(self.versions.current.version));
        let Setup { config, opened, .. } = &mut self.setup;
        let mut feeds = Vec::new();
        for (sink, (id, route)) in config.sinks.iter().zip(routes) {
            let buffer = &self.buffers[id];
            feeds.push(if *route == Route::Direct {
                let opened = opened.remove(id).map_or_else(|| sink.open(&config.name), Ok);
                let opened = opened.map_err(|cause| format!("queue {:?}: {cause}", config.name))?;
                Feed::new(&config.name, sink, buffer.meter(), Leg::QueueToSink, opened)
            } else {
                buffer.inlet(*route == Route::Buffered, routes.len() == 1)
            });
        }
        let file = self.files.get_mut(&number).ok_or("it is no longer there")?;
        // A buffer's task does not linger, or a record would wait twice.
        if let Some(consumer) = file.reader.consumer() {
            consumer.set_max_delay(config.max_delay);
        }
        let fan_out =
            FanOut::new(feeds).with_counter(&file.queue).with_history(history).with_transforms(&self.versions);
        file.reader.connect(fan_out.with_exits(file.exits.as_ref()));
        if file.is_old {
            file.reader.end_when_deserted();
        }
        // A reload may have brought the queue back during what was to be its last drain.
        if file.is_old && self.is_configured && !shared.is_stopping {
            file.removal.supersede();
        }
        Ok(())
    }

    /// `left` is why it leaves a backlog, if it does.
    pub(super) fn close_queue(&mut self, number: u32, left: Option<&str>, shared: &mut Shared) {
        self.pass_on_drops();
        if self.files.get(&number).is_some_and(|file| file.is_old) {
            self.report_last_exits(number);
        }
        // If the queue comes back it gets a new task, which has no complaint to take back.
        if !self.is_configured {
            self.set_complaint(number, None);
        }
        if self.files.keys().eq([&number]) {
            self.remove_old_versions(None);
        }
        let Some(mut file) = self.files.remove(&number) else {
            shared.has_left_backlog |=
                left.is_some() && shared.command.as_ref().is_some_and(|(queue, _)| *queue == self.setup.path);
            return;
        };
        self.show_files_to_inputs();
        let is_truncated = file.is_truncated();
        if !is_truncated {
            self.catch_up_with_inputs(&file.queue);
        }
        // Its figures can no longer be read, and its successor may have room only once nothing has it mapped.
        if (file.is_old || is_truncated) && self.files.is_empty() && self.is_configured && !shared.is_stopping {
            self.meters.leave_file();
            self.recorder.take().into_iter().for_each(|recorder| lock(&recorder).close(false));
        }
        let (name, path) = (self.name(), file.queue.path().display());
        let is_in_place = file.queue.is_at_path();
        let has_producers = file.reader.consumer().is_some_and(|consumer| consumer.has_producers());
        let pending = left.and_then(|_| file.handle.sample()).map(|sample| sample.status.pending);
        let backlog = pending.map_or("the backlog".into(), |pending| format!("the backlog of {pending}"));
        match left.filter(|_| pending != Some(0)) {
            Some(why) if is_in_place => warn!("queue {name:?}: leaving {backlog} in {path}, because {why}"),
            Some(why) => {
                error!("queue {name:?}: {backlog} in the old file is lost, because {why}");
                self.buffers.values().for_each(|buffer| buffer.meter().open_gap(pending.unwrap_or(0)));
            }
            None if is_truncated => self.buffers.values().for_each(|buffer| buffer.meter().open_gap(0)),
            None if !is_in_place => info!("queue {name:?}: the old file is drained and closed"),
            None if !self.is_configured && has_producers => {
                warn!("queue {name:?} is no longer served, so what its producers append from now on waits in {path}");
            }
            None => {}
        }
        shared.has_left_backlog |= left.is_some() && pending != Some(0) && shared.is_stopping;
        if !is_in_place {
            file.handle.report_stranded(name, has_producers);
            self.mid_write.remove(&number);
        }
        if file.is_old {
            self.set_complaint(number, None);
            self.note_old_backlog();
        }
        // The consumer's lease ends here and now, so that the queue can be opened again.
        drop(file.exits);
        shared.keep_if_stopping(file.reader.close());
        drop((file.handle, file.removal));
        // Giving back the pages of a removed file is slow.
        if let Ok(worker) = release_worker() {
            let _ = DaemonQueue::new(&worker, drop::<Queue>).enqueue(file.queue);
        }
    }
}
