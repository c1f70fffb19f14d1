//! One queue's history, which outlives reloads and the queue's file.

use std::sync::Arc;
use std::time::Duration;

use shmq_core::internal::{HistoryWriter, history_beside};
use shmq_core::{Batch, Entries, Error, ErrorKind, Queue};
use shmq_figures::sink_table::{Figure, State};
use shmq_text::value::show_size;
use tracing::{error, info, warn};

use super::dump::{Dump, Job};
use super::watch::Watch;
use crate::config::QueueConfig;
use crate::sink::{Meter, sink_id, subject};
use crate::task::Wake;
use crate::transform::time_of;

/// The history's name among the queue's sinks.
const NAME: &str = "history";

pub struct Recorder {
    subject: String,
    /// The latest file at the queue's path, and how many have been given before it.
    queue: Queue,
    generation: u64,
    size: u64,
    /// `None` while no history can be had.
    writer: Option<HistoryWriter>,
    /// Whether `writer` knows how far the queue has been consumed.
    is_attached: bool,
    meter: Arc<Meter>,
    watches: Vec<Watch>,
    /// The time of the latest entry, if there are watches.
    latest_time: u64,
    /// Whether the latest batch is still not acknowledged, and whether it was so at the last look.
    is_batch_in_hand: bool,
    was_batch_in_hand: bool,
    new_dumps: Vec<Arc<Dump>>,
    wake: Wake,
}

impl Recorder {
    pub fn new(config: &QueueConfig, queue: &Queue, wake: Wake) -> Self {
        Self {
            subject: subject(&config.name, "its history"),
            queue: queue.clone(),
            generation: 0,
            size: 0,
            writer: None,
            is_attached: false,
            meter: Meter::new(NAME),
            watches: Vec::new(),
            latest_time: 0,
            is_batch_in_hand: false,
            was_batch_in_hand: false,
            new_dumps: Vec::new(),
            wake,
        }
    }

    /// Puts `config` in force for the file at the queue's path, which nothing is consuming just now.
    pub fn configure(&mut self, config: &QueueConfig, size: u64, queue: &Queue) {
        self.queue = queue.clone();
        self.generation += 1;
        self.size = size;
        self.is_attached = false;
        self.look_at_file();
        self.resize();
        let mut old_watches = std::mem::take(&mut self.watches);
        old_watches.retain(|watch| !watch.dump.shared().is_retired);
        for dump in &config.dumps {
            let known = old_watches.iter().position(|watch| watch.id == sink_id(&dump.settings.name()));
            let mut watch =
                known.map_or_else(|| Watch::new(config, queue.path(), dump, &self.wake), |at| old_watches.remove(at));
            watch.reconfigure(config, dump);
            if let (None, Some(writer)) = (known, &self.writer) {
                watch.resume(writer);
            }
            self.new_dumps.extend(known.is_none().then(|| Arc::clone(&watch.dump)));
            self.watches.push(watch);
        }
        close_watches(&mut old_watches, self.writer.as_ref());
        self.commit_bookmarks();
        if let Err(error) = self.attach() {
            self.lose_file(&error);
        }
    }

    /// The history's meter, and those of its dumps.
    pub fn meters(&self) -> impl Iterator<Item = Arc<Meter>> {
        [&self.meter].into_iter().chain(self.watches.iter().map(|watch| &watch.dump.meter)).cloned()
    }

    /// The names of the meters that a history has under `config`.
    pub fn names(config: &QueueConfig) -> impl Iterator<Item = String> {
        [NAME.into()].into_iter().chain(config.dumps.iter().map(|dump| dump.settings.name()))
    }

    /// The dump sinks that it has got since the last call.
    pub fn take_new_dumps(&mut self) -> Vec<Arc<Dump>> {
        std::mem::take(&mut self.new_dumps)
    }

    fn attach(&mut self) -> Result<(), Error> {
        if let Some(writer) = self.writer.as_mut().filter(|_| !self.is_attached) {
            writer.attach(&self.queue)?;
            self.is_attached = true;
        }
        Ok(())
    }

    /// Opens the history, or makes one where there is none or a damaged one.
    fn open(&self) -> Result<HistoryWriter, Error> {
        match HistoryWriter::open(&self.queue) {
            Ok(Some(writer)) => return Ok(writer),
            Ok(None) => {}
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotAQueue | ErrorKind::Truncated | ErrorKind::TooManyProducers
                ) =>
            {
                error!("{} is damaged, and a new one is made: {error}", self.subject);
                let _ = std::fs::remove_file(history_beside(self.queue.path()));
            }
            Err(error) => return Err(error),
        }
        HistoryWriter::create(&self.queue, self.size, None)
    }

    fn resize(&mut self) {
        let Some(old) = self.writer.as_ref().filter(|old| old.size() != self.size) else { return };
        // Entries get other numbers in the new file.
        for watch in &mut self.watches {
            watch.release(old, false);
        }
        match HistoryWriter::create(&self.queue, self.size, Some(old)) {
            Ok(new) => {
                info!("{} now has {}", self.subject, show_size(self.size));
                self.watches.iter_mut().for_each(|watch| watch.renumber(old, &new));
                self.writer = Some(new);
            }
            Err(error) => warn!("{} keeps its size of {}: {error}", self.subject, show_size(old.size())),
        }
    }

    fn fail(&mut self, error: &Error) {
        if self.meter.state() == State::Ok {
            error!("{} cannot be kept just now: {error}", self.subject);
        }
        self.meter.set_state(State::Failing, &error.to_string());
    }

    /// Lets go of a file that cannot be written, and removes it.
    fn lose_file(&mut self, error: &Error) {
        self.fail(error);
        if let Some(writer) = self.writer.take() {
            for watch in &mut self.watches {
                watch.release(&writer, false);
            }
            writer.remove();
        }
    }

    /// Makes the history anew if its file is gone, and keeps it as private as the queue.
    fn look_at_file(&mut self) {
        if let Some(writer) = self.writer.take_if(|writer| !writer.is_intact()) {
            warn!("{} was removed or truncated, and a new one is made", self.subject);
            for watch in &mut self.watches {
                watch.release(&writer, false);
            }
        }
        if self.writer.is_none() {
            match self.open() {
                Ok(writer) => {
                    self.writer = Some(writer);
                    self.is_attached = false;
                }
                Err(error) => return self.fail(&error),
            }
        }
        match self.writer.as_mut().map(|writer| writer.follow_access(&self.queue)) {
            Some(Err(error)) => self.fail(&error),
            _ => self.meter.set_state(State::Ok, ""),
        }
    }

    /// For the main thread, every second or two.
    pub fn look(&mut self) {
        // A queue that has been removed gets its successor first.
        if self.queue.is_at_path() {
            self.look_at_file();
        }
        self.commit_bookmarks();
        let is_stuck = self.was_batch_in_hand && self.is_batch_in_hand;
        self.was_batch_in_hand = self.is_batch_in_hand;
        for watch in self.watches.iter().filter(|watch| !watch.dump.shared().is_retired) {
            if is_stuck {
                watch.dump.submit(Job::SearchPending(self.latest_time));
            } else {
                watch.dump.end_search();
            }
        }
    }

    /// Notes which dumps are still not written, for the next daemon.
    pub fn commit_bookmarks(&mut self) {
        if let Some(writer) = &mut self.writer {
            let bookmarks: Vec<_> = self.watches.iter().map(|watch| watch.bookmark(writer)).collect();
            writer.commit_bookmarks(&bookmarks);
        }
    }

    /// Adds what the history lacks of `batch`. False if there is no history to add to.
    pub(super) fn add(&mut self, batch: &Batch<'_>, generation: u64) -> bool {
        let is_foreign = generation != self.generation;
        self.is_batch_in_hand |= !is_foreign;
        let attached = if is_foreign { Ok(()) } else { self.attach() };
        let Some(writer) = &mut self.writer else { return false };
        let watches = &mut self.watches;
        let latest_time = &mut self.latest_time;
        let added = |writer: &mut HistoryWriter, first: u64, entries: std::iter::Take<Entries<'_>>| {
            if !watches.is_empty() {
                for watch in watches.iter_mut() {
                    watch.see(writer, first, entries.clone());
                }
                let bookmarks: Vec<_> = watches.iter().map(|watch| watch.bookmark(writer)).collect();
                writer.set_bookmarks(&bookmarks);
                *latest_time = entries.last().as_ref().map_or(*latest_time, time_of);
            }
        };
        let outcome = if !is_foreign {
            attached.and_then(|()| writer.add(batch, added))
        } else if batch.is_replay() {
            Ok(0)
        } else {
            writer.add_foreign(batch, added)
        };
        match outcome {
            Ok(records) => self.meter.count_delivered(records),
            Err(error) => self.lose_file(&error),
        }
        self.writer.is_some()
    }

    /// Tells the file that it was last configured with from those that had the queue's path before.
    pub(super) fn generation(&self) -> u64 {
        self.generation
    }

    pub(super) fn count_missed(&self, records: u64) {
        self.meter.count_lost(Figure::Missed, records);
    }

    pub(super) fn batch_is_done(&mut self, generation: u64) {
        if generation == self.generation {
            self.is_batch_in_hand = false;
            self.was_batch_in_hand = false;
        }
    }

    /// Has the dumps written whose time has come, and tells when the next one's does.
    pub(super) fn tend(&mut self) -> Option<Duration> {
        let writer = self.writer.as_ref()?;
        self.watches.iter_mut().filter_map(|watch| watch.tend(writer)).min()
    }

    /// Has the dumps written that are held, and one more of the very end if the command `has_failed`.
    pub fn close(&mut self, has_failed: bool) {
        for watch in self.watches.iter_mut().filter(|watch| !watch.dump.shared().is_retired) {
            let Some(writer) = &self.writer else { break };
            watch.release(writer, false);
            if has_failed && (self.is_batch_in_hand || !watch.has_dumped_end_of(writer)) {
                watch.dump.submit(Job::WriteEnd);
            }
        }
        close_watches(&mut self.watches, self.writer.as_ref());
    }

    /// For a queue that is to have no history any longer.
    pub fn remove(&mut self) {
        self.close(false);
        if let Some(writer) = self.writer.take() {
            info!("{} is removed", self.subject);
            writer.remove();
        }
    }
}

fn close_watches(watches: &mut [Watch], writer: Option<&HistoryWriter>) {
    for watch in watches {
        if let Some(writer) = writer {
            watch.release(writer, false);
        }
        watch.dump.shared().is_retired = true;
    }
}
