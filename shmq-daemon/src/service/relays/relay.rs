//! One sink's relay, and the state of the reader that drains it into the sink.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shmq_core::Consumer;
use shmq_text::value::show_size;

use super::notices::Notices;
use super::opener::set_aside;
use crate::config::SinkConfig;
use crate::delivery::{FanOut, RelayFault, SinkFeed};
use crate::relay::{OpenRelay, RelayFile, RelayPaths};
use crate::service::prepared_queue::PreparedQueue;
use crate::service::served_queue::{OpenQueue, RelayClaim, ServedQueue};

/// How often a spool that could not be made is tried again.
const SPOOL_RETRY: Duration = Duration::from_secs(10);

pub(super) enum Reader {
    /// Its sink could not be opened anew, as when a certificate is missing. That is tried again.
    WithoutSink(Box<Consumer>),
    /// It starts once every sink has claimed the lines that a crash left unfinished.
    Ready(Box<OpenQueue>),
    Running(ServedQueue),
    Ended,
}

impl Reader {
    pub(super) fn ready(file: &Arc<RelayFile>, consumer: Consumer, feed: SinkFeed) -> Self {
        let fan_out = FanOut::new(vec![feed.behind_relay(&file.meter)], &consumer);
        Self::Ready(Box::new(OpenQueue::of_relay(file, consumer, fan_out)))
    }
}

pub(super) struct Relay {
    /// The path of the queue that fills it.
    pub(super) source: PathBuf,
    pub(super) queue_name: String,
    pub(super) sink_name: String,
    pub(super) file: Arc<RelayFile>,
    pub(super) reader: Reader,
    /// It has been replaced, and only its reader's end is awaited.
    pub(super) is_retired: bool,
    /// Each queue file that fills it holds a clone.
    claim: RelayClaim,
    /// When to see to its replacement, if it is not as the configuration asks.
    replace_at: Option<Instant>,
}

impl Relay {
    /// `feed` has the real sink.
    pub(super) fn new(source: &PreparedQueue, sink_name: String, opened: OpenRelay, feed: SinkFeed) -> Self {
        Self {
            source: source.path.clone(),
            queue_name: source.config.name.clone(),
            sink_name,
            reader: Reader::ready(&opened.file, opened.consumer, feed),
            file: opened.file,
            is_retired: false,
            claim: RelayClaim::default(),
            replace_at: None,
        }
    }

    pub(super) fn claim(&self) -> RelayClaim {
        Arc::clone(&self.claim)
    }

    /// Whether a queue that is served may still append to it.
    pub(super) fn is_claimed(&self) -> bool {
        Arc::strong_count(&self.claim) > 1
    }

    /// Its sink, if the configuration still has that.
    pub(super) fn sink_in<'a>(&self, prepared: &'a [PreparedQueue]) -> Option<&'a SinkConfig> {
        let queue = prepared.iter().find(|queue| queue.path == self.source)?;
        queue.config.sinks.iter().find(|sink| sink.settings.name() == self.sink_name)
    }

    /// Gives a reader that is without its sink another try, for as long as a queue fills the relay.
    /// Tells whether it has given up just now.
    pub(super) fn retry_sink(&mut self, prepared: &[PreparedQueue]) -> bool {
        let was_without_sink = matches!(self.reader, Reader::WithoutSink(_));
        self.reader = match std::mem::replace(&mut self.reader, Reader::Ended) {
            Reader::WithoutSink(consumer) => {
                match self.sink_in(prepared).map(|sink| SinkFeed::open(&self.queue_name, sink)) {
                    Some(Ok(feed)) => Reader::ready(&self.file, *consumer, feed),
                    _ if self.is_claimed() => Reader::WithoutSink(consumer),
                    _ => Reader::Ended,
                }
            }
            reader => reader,
        };
        was_without_sink && matches!(self.reader, Reader::Ended)
    }

    pub(super) fn is_stand_in_for(&self, sink: &SinkConfig) -> bool {
        sink.spool.is_some() && !self.file.is_spool()
    }

    pub(super) fn is_as_configured(&self, sink: &SinkConfig, paths: &RelayPaths) -> bool {
        let queue = &self.file.queue;
        let is_right_kind = match paths.spool(sink) {
            Some(spec) => queue.path() == spec.path && Some(queue.size()) == sink.spool,
            None => sink.is_best_effort && !self.file.is_spool(),
        };
        is_right_kind && queue.is_at_path()
    }

    /// Notes from when on it is to be replaced, if it is not what `sink` asks for.
    pub(super) fn plan_replacement(&mut self, sink: &SinkConfig, paths: &RelayPaths, notices: &mut Notices) {
        let is_stand_in = self.is_stand_in_for(sink);
        if !is_stand_in {
            self.file.meter.set_relay_fault(RelayFault::StandIn, None);
        }
        let delay = if is_stand_in { SPOOL_RETRY } else { Duration::ZERO };
        self.replace_at = if self.is_as_configured(sink, paths) { None } else { Some(Instant::now() + delay) };

        let size = self.file.queue.size();
        if let Some(wanted) = sink.spool
            && self.file.is_spool()
            && wanted != size
        {
            let had = show_size(size);
            let wanted = show_size(wanted);
            notices.warn(format!("{}: its spool has {had}, and gets {wanted} once it is empty", self.file.subject));
        }
    }

    /// A broken relay is replaced at once, and an outdated or removed one when it is empty.
    pub(super) fn is_due_for_replacement(&self) -> bool {
        let is_outdated = match self.replace_at {
            Some(time) => time <= Instant::now(),
            None => !self.file.queue.is_at_path(),
        };
        self.file.pending().is_none_or(|pending| pending == 0 && is_outdated)
    }

    /// Removes the file of a relay that is empty or broken, and has its reader stop.
    pub(super) fn retire(&mut self) {
        self.is_retired = true;
        let RelayFile { queue, subject, meter, .. } = &*self.file;
        if queue.is_at_path() {
            if self.file.pending().is_some() {
                let _ = std::fs::remove_file(queue.path());
            } else {
                set_aside(queue.path(), subject, "it was truncated or overwritten while in use", meter);
            }
        }
        match &self.reader {
            Reader::Running(reader) => reader.yield_consumer(),
            _ => self.reader = Reader::Ended,
        }
    }

    /// Whether its reader has ended, and no queue will come back to it.
    pub(super) fn is_finished(&self) -> bool {
        matches!(self.reader, Reader::Ended) && (self.is_retired || !self.is_claimed())
    }
}
