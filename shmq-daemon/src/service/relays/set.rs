//! All of the daemon's relays: starting their readers, and closing each when its reader has ended.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use shmq_core::Inspector;
use shmq_core::dispatch::{Target, ThreadOptions};
use shmq_core::internal::thread_on_demand;
use shmq_figures::sink_table::{Figure, State};
use tracing::{error, warn};

use super::notices::Notices;
use super::relay::{Reader, Relay};
use crate::delivery::{FanOut, Meter, SinkFeed};
use crate::relay::{RelayFile, spools_in};
use crate::service::prepared_queue::PreparedQueue;
use crate::service::served_queue::{Ending, Report, ServedQueue};

/// A sink that is to get a relay once its interrupted write is over.
pub(super) struct Postponed {
    /// The path of its queue.
    pub(super) source: PathBuf,
    pub(super) meter: Arc<Meter>,
    /// It gives that write up if it fails.
    pub(super) is_best_effort: bool,
}

pub struct Relays {
    pub(super) all: Vec<Relay>,
    pub(super) postponed: Vec<Postponed>,
    pub(super) notices: Notices,
    report: Report,
    /// Where the readers run. It is made for the first, and gives each a thread for as long as it has work.
    threads: Option<Target>,
    has_left_backlog: bool,
    /// The sinks that failed in the last drain. They keep other queues out of files that end in half a line.
    failed_sinks: Vec<Arc<Mutex<FanOut>>>,
}

impl Relays {
    pub fn new(report: Report) -> Self {
        Self {
            all: Vec::new(),
            postponed: Vec::new(),
            notices: Notices::default(),
            report,
            threads: None,
            has_left_backlog: false,
            failed_sinks: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Whether the relay of a configured sink has been closed with records in it.
    pub fn has_left_backlog(&self) -> bool {
        self.has_left_backlog
    }

    /// Tells of the spools of queues that are no longer configured.
    pub fn report_unused_spools(&mut self, state_dir: &Path) {
        for path in spools_in(state_dir) {
            let Ok(status) = Inspector::open(&path).and_then(|spool| spool.status()) else { continue };
            if status.consumer.is_none() && status.pending > 0 {
                self.notices.warn_of_orphan(&path, status.pending);
            }
        }
    }

    /// Starts the readers that are ready, has those drain whose relays nothing will fill again, and
    /// forgets the relays that are finished.
    pub fn tend(&mut self, prepared: &[PreparedQueue], is_stopping: bool) {
        let mut given_up = Vec::new();
        for relay in &mut self.all {
            if relay.retry_sink(prepared) {
                given_up.push((Arc::clone(&relay.file), relay.sink_in(prepared).is_some()));
            }
            relay.reader = match std::mem::replace(&mut relay.reader, Reader::Ended) {
                Reader::Ready(open) => {
                    if self.threads.is_none() {
                        self.threads = thread_on_demand(&ThreadOptions::named("relay")).ok();
                    }
                    match ServedQueue::start("relay", &relay.source, self.threads.as_ref(), *open, self.report.clone())
                    {
                        Ok(reader) => Reader::Running(reader),
                        Err(error) => {
                            error!("{}: {error}", relay.file.subject);
                            Reader::Ended
                        }
                    }
                }
                reader => reader,
            };
            if let Reader::Running(reader) = &relay.reader
                && !relay.is_claimed()
                && (is_stopping || relay.sink_in(prepared).is_none())
            {
                reader.drain();
            }
        }
        for (file, is_configured) in given_up {
            if let Some(pending) = file.pending().filter(|&pending| pending > 0) {
                self.leave_backlog(&file, pending, is_configured, "its sink cannot be opened");
            }
        }
        self.all.retain(|relay| !relay.is_finished());
    }

    /// Has each sink that is still configured opened anew, after the batch in hand.
    pub fn reopen_sinks(&self, prepared: &[PreparedQueue]) {
        for relay in self.all.iter().filter(|relay| relay.sink_in(prepared).is_some()) {
            if let Reader::Running(reader) = &relay.reader {
                reader.yield_consumer();
            }
        }
    }

    /// Whether the queue at `source` should be connected anew, so that one of its relays can be made or replaced.
    pub fn wants_reconnection(&self, source: &Path) -> bool {
        let is_in_use = |relay: &&Relay| relay.source == source && relay.is_claimed() && !relay.is_retired;
        let is_due =
            |sink: &Postponed| sink.source == source && (sink.is_best_effort || sink.meter.state() == State::Ok);
        self.all.iter().filter(is_in_use).any(Relay::is_due_for_replacement) || self.postponed.iter().any(is_due)
    }

    /// Takes down the reader `id`, if it is one of these. Its relay gets a new reader or is closed.
    pub fn ended(&mut self, id: u64, ending: &Ending, prepared: &[PreparedQueue], is_stopping: bool) {
        let has_reader = |relay: &&mut Relay| matches!(&relay.reader, Reader::Running(reader) if reader.id == id);
        let Some(relay) = self.all.iter_mut().find(has_reader) else { return };
        let Reader::Running(reader) = std::mem::replace(&mut relay.reader, Reader::Ended) else { return };
        // The old sink stays open until the new one has claimed its unfinished line.
        let (held, old_sink) = reader.dismantle();
        if relay.is_retired {
            return;
        }
        if matches!(ending, Ending::Broken(_) | Ending::Panicked) {
            return relay.file.mark_broken();
        }
        let sink = relay.sink_in(prepared);
        let needs_reader = matches!(ending, Ending::Yielded) || !is_stopping || relay.is_claimed();
        if needs_reader && let Some(sink) = sink {
            match SinkFeed::open(&relay.queue_name, sink) {
                Ok(feed) => relay.reader = Reader::ready(&relay.file, held.consumer, feed),
                Err(cause) => {
                    error!("{cause}");
                    relay.reader = Reader::WithoutSink(Box::new(held.consumer));
                }
            }
            return;
        }
        let file = Arc::clone(&relay.file);
        let pending = file.pending().unwrap_or(0);
        let is_wanted_spool = file.is_spool() && sink.is_some_and(|sink| sink.spool.is_some());
        if pending > 0 {
            self.failed_sinks.extend(is_stopping.then_some(old_sink));
            self.leave_backlog(&file, pending, sink.is_some(), "its sink is failing");
        } else if !is_wanted_spool && file.queue.is_at_path() {
            let _ = std::fs::remove_file(file.queue.path());
        }
    }

    /// Tells what becomes of the `pending` entries of a relay that is closed.
    fn leave_backlog(&mut self, file: &RelayFile, pending: u64, is_configured: bool, why: &str) {
        let path = file.queue.path();
        if !file.queue.is_at_path() {
            file.meter.count_lost(Figure::Missed, pending);
            error!("{}: the backlog of {pending} in its removed {} is lost, because {why}", file.subject, file.noun());
        } else if is_configured {
            warn!("{}: leaving a backlog of {pending} in {}, because {why}", file.subject, path.display());
        } else {
            self.notices.warn_of_orphan(path, pending);
        }
        self.has_left_backlog |= is_configured;
    }

    /// Leaves the readers that are still at work to the end of the process, which is as safe for the
    /// records as a crash.
    pub fn abandon(&mut self, why: &str) {
        for relay in std::mem::take(&mut self.all) {
            let pending = relay.file.pending().unwrap_or(0);
            if !relay.is_retired && pending > 0 {
                self.leave_backlog(&relay.file, pending, true, why);
            }
            std::mem::forget(relay);
        }
    }
}
