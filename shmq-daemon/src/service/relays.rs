//! Keeping each sink's relay open, drained, and in step with the configuration.
//!
//! A relay outlives reloads and its queue's file. One that is not as the configuration asks serves on
//! until it is found empty, and is then replaced, so no record changes its place in the order.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use shmq_core::dispatch::{Target, ThreadOptions};
use shmq_core::{ErrorKind, Inspector, Queue};
use shmq_program::value::show_size;
use tracing::{error, info, warn};

use super::prepared_queue::PreparedQueue;
use super::served_queue::{Ending, OpenQueue, RelayClaims, Report, ServedQueue};
use crate::config::SinkConfig;
use crate::delivery::{Board, FanOut, Meter, RelayFault, SinkFeed, sink_id, subject};
use crate::relay::{Inlet, Opened, Places, RelayFile, WhenFull, spools_in};

/// How often a spool that could not be made is tried again.
const RETRY: Duration = Duration::from_secs(10);

enum Reader {
    /// It starts once every sink has claimed the lines that a crash left unfinished.
    Ready(Box<OpenQueue>),
    Running(ServedQueue),
    Ended,
}

struct Relay {
    /// The path of the queue that fills it, and that queue's name.
    source: PathBuf,
    queue_name: String,
    sink_name: String,
    file: Arc<RelayFile>,
    /// Each queue file that fills it holds a clone.
    in_use: Arc<()>,
    reader: Reader,
    /// When to see to its replacement, if it is not as the configuration asks.
    replace_at: Option<Instant>,
    /// It has been replaced, and only its reader's end is awaited.
    is_retired: bool,
}

pub(super) struct Relays {
    all: Vec<Relay>,
    report: Report,
    /// Where the readers run, from the first one on. Each has a thread for as long as it has work.
    threads: Option<Target>,
    /// What has been said and is not to be said again.
    said: BTreeSet<String>,
    /// Whether a relay has been closed with records in it.
    pub(super) has_backlog: bool,
}

fn configured<'a>(prepared: &'a [PreparedQueue], relay: &Relay) -> Option<&'a SinkConfig> {
    let queue = prepared.iter().find(|queue| queue.path == relay.source)?;
    queue.config.sinks.iter().find(|sink| sink.settings.name() == relay.sink_name)
}

fn is_as_configured(file: &RelayFile, sink: &SinkConfig, places: &Places) -> bool {
    let is_right_kind = match places.spool(sink) {
        Some(wish) => file.queue.path() == wish.path && Some(file.queue.size()) == sink.spool,
        None => sink.is_best_effort && !file.is_spool(),
    };
    is_right_kind && file.queue.is_at_path()
}

/// Moves a relay that cannot be read out of the way. A spool is kept for whoever can make more of it.
fn set_aside(path: &Path, subject: &str, cause: &str, meter: &Meter) {
    meter.lose_relay();
    let mut kept = path.as_os_str().to_owned();
    kept.push(format!(".damaged-{}", SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()));
    let is_spool = path.extension().is_some_and(|extension| extension == "spool");
    if is_spool && std::fs::rename(path, &kept).is_ok() {
        error!("{subject}: its spool is damaged, so it is kept as {} and a new one is made: {cause}", kept.display());
    } else {
        let _ = std::fs::remove_file(path);
        error!("{subject}: its relay {} is damaged, and a new one is made: {cause}", path.display());
    }
}

fn pending_in(path: &Path) -> Option<u64> {
    Inspector::open(path).and_then(|relay| relay.status()).ok().map(|status| status.pending)
}

impl Relay {
    fn is_filled(&self) -> bool {
        Arc::strong_count(&self.in_use) > 1
    }

    fn reading(file: &Arc<RelayFile>, consumer: shmq_core::Consumer, feed: SinkFeed) -> Reader {
        let fan_out = FanOut::new(vec![feed.behind_relay(&file.meter)], &consumer);
        Reader::Ready(Box::new(OpenQueue::of_relay(file, consumer, fan_out)))
    }

    /// Lets go of a relay that is empty or broken.
    fn retire(&mut self) {
        self.is_retired = true;
        let (path, file) = (self.file.queue.path(), &self.file);
        if file.pending().is_none() && file.queue.is_at_path() {
            set_aside(path, &file.subject, "it was truncated or overwritten while in use", &file.meter);
        } else if file.queue.is_at_path() {
            let _ = std::fs::remove_file(path);
        }
        match &self.reader {
            Reader::Running(reader) => reader.yield_consumer(),
            _ => self.reader = Reader::Ended,
        }
    }
}

impl Relays {
    pub(super) fn new(report: Report) -> Self {
        Self { all: Vec::new(), report, threads: None, said: BTreeSet::new(), has_backlog: false }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    fn is_news(&mut self, message: &str) -> bool {
        self.said.insert(message.into())
    }

    /// Puts a relay in front of each of the queue's sinks that has one or should have, and shows all
    /// of them in the queue's file, before `history_meters`. `feeds` has the real sinks. Only a queue that `is_alone` in filling
    /// its relays may replace them.
    pub(super) fn connect(
        &mut self,
        prepared: &PreparedQueue,
        queue: &Queue,
        feeds: Vec<SinkFeed>,
        history_meters: Vec<Arc<Meter>>,
        is_alone: bool,
    ) -> Result<(Vec<SinkFeed>, RelayClaims), String> {
        let (name, sinks) = (&prepared.config.name, &prepared.config.sinks);
        let places = Places::new(name, queue, prepared.state_dir.as_deref());
        let (mut connected, mut claims, mut meters, mut files) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (sink, feed) in sinks.iter().zip(feeds) {
            let mut feed = Some(feed);
            let Some(relay) = self.relay_for(prepared, sink, &places, &mut feed, is_alone)? else {
                let feed = feed.expect("only a relay's reader takes the sink");
                let feed = if sink.is_best_effort || sink.spool.is_some() { feed.dispensable() } else { feed };
                meters.push(Arc::clone(feed.meter()));
                connected.push(feed);
                continue;
            };
            let is_stand_in = sink.spool.is_some() && !relay.file.is_spool();
            let when_full = match sink.is_best_effort || is_stand_in {
                true if sinks.len() == 1 => WhenFull::MissOnceStuck,
                true => WhenFull::Miss,
                false => WhenFull::Wait,
            };
            connected.push(SinkFeed::new(name, sink, Box::new(Inlet::new(&relay.file, &sink.filter, when_full))));
            relay.file.meter.set_relay(relay.file.queue.path(), false);
            claims.push(Arc::clone(&relay.in_use));
            meters.push(Arc::clone(&relay.file.meter));
            files.push(Arc::clone(&relay.file));
        }
        // A file that has been removed goes on filling the relays, and its successor shows them.
        if queue.is_at_path() {
            let left_behind = self.left_behind(prepared, &places);
            meters.extend(history_meters);
            meters.extend(left_behind.iter().map(|(meter, _)| Arc::clone(meter)));
            Board::show(name, queue, &meters)?;
            files.iter().for_each(|file| file.show_backlog());
            left_behind.iter().for_each(|(meter, pending)| meter.set_relayed(|| Some(*pending)));
        }
        Ok((connected, claims))
    }

    /// The sink's relay, opened or created if need be. A new one's reader takes `feed`.
    fn relay_for(
        &mut self,
        prepared: &PreparedQueue,
        sink: &SinkConfig,
        places: &Places,
        feed: &mut Option<SinkFeed>,
        is_alone: bool,
    ) -> Result<Option<&Relay>, String> {
        let sink_name = sink.settings.name();
        let subject = subject(&prepared.config.name, &sink_name);
        let is_it = |relay: &Relay| relay.source == prepared.path && relay.sink_name == sink_name && !relay.is_retired;
        let mut running = self.all.iter().position(is_it);
        let meter = running.map_or_else(|| Meter::new(&sink_name), |index| Arc::clone(&self.all[index].file.meter));
        let mut opened = None;
        if let Some(index) = running {
            let file = Arc::clone(&self.all[index].file);
            let mut is_due = match file.pending() {
                Some(pending) => pending == 0 && is_alone && !is_as_configured(&file, sink, places),
                None => true,
            };
            // A stand-in is given up only for the spool itself.
            if is_due && sink.spool.is_some() && !file.is_spool() && file.pending().is_some() && file.queue.is_at_path()
            {
                opened = self.create_spool(sink, places, &subject, &meter);
                is_due = opened.is_some();
            }
            if is_due {
                self.all[index].retire();
                running = None;
            }
        } else {
            opened = self.open_existing(sink, places, &subject, &meter)?;
        }
        if running.is_none() {
            let Some(Opened { file, consumer }) = opened.or_else(|| self.create(sink, places, &subject, &meter)) else {
                if let Some(feed) = feed.as_mut() {
                    feed.take_over(meter);
                }
                return Ok(None);
            };
            self.all.push(Relay {
                source: prepared.path.clone(),
                queue_name: prepared.config.name.clone(),
                sink_name,
                reader: feed.take().map_or(Reader::Ended, |feed| Relay::reading(&file, consumer, feed)),
                file,
                in_use: Arc::default(),
                replace_at: None,
                is_retired: false,
            });
        }
        let index = running.unwrap_or(self.all.len() - 1);
        self.plan_replacement(index, sink, places);
        Ok(Some(&self.all[index]))
    }

    fn plan_replacement(&mut self, index: usize, sink: &SinkConfig, places: &Places) {
        let file = Arc::clone(&self.all[index].file);
        let is_stand_in = sink.spool.is_some() && !file.is_spool();
        if !is_stand_in {
            file.meter.set_relay_fault(RelayFault::StandIn, None);
        }
        let wait = if is_stand_in { RETRY } else { Duration::ZERO };
        self.all[index].replace_at = (!is_as_configured(&file, sink, places)).then(|| Instant::now() + wait);
        if let Some(size) = sink.spool.filter(|&size| file.is_spool() && size != file.queue.size()) {
            let (had, wanted) = (show_size(file.queue.size()), show_size(size));
            let message = format!("{}: its spool has {had}, and gets {wanted} once it is empty", file.subject);
            if self.is_news(&message) {
                warn!("{message}");
            }
        }
    }

    /// The relay that an earlier daemon left, whatever the sink asks for now.
    fn open_existing(
        &mut self,
        sink: &SinkConfig,
        places: &Places,
        subject: &str,
        meter: &Arc<Meter>,
    ) -> Result<Option<Opened>, String> {
        let paths = places.existing(sink);
        for (at, path) in paths.iter().enumerate() {
            // A daemon was killed between making the next one and removing this.
            if at + 1 < paths.len() && Queue::remove(path).is_ok() {
                continue;
            }
            match RelayFile::open(path, subject, meter) {
                Ok(opened) => return Ok(Some(opened)),
                Err(error) if error.kind() == ErrorKind::Busy => return Err(format!("{subject}: {error}")),
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::NotAQueue | ErrorKind::Truncated | ErrorKind::TooManyProducers
                    ) =>
                {
                    set_aside(path, subject, &error.to_string(), meter);
                }
                Err(error) => error!("{subject}: what its relay holds stays there: {error}"),
            }
        }
        Ok(None)
    }

    fn create_spool(
        &mut self,
        sink: &SinkConfig,
        places: &Places,
        subject: &str,
        meter: &Arc<Meter>,
    ) -> Option<Opened> {
        let wish = places.spool(sink)?;
        let made = match wish.path.exists() {
            true => RelayFile::open(&wish.path, subject, meter),
            false => RelayFile::create(&wish, subject, meter),
        };
        let error = match made {
            Ok(opened) => {
                info!("{subject} has a spool of {} at {}", show_size(opened.file.queue.size()), wish.path.display());
                return Some(opened);
            }
            Err(error) => error,
        };
        meter.set_relay_fault(
            RelayFault::StandIn,
            Some(&format!("it has no spool, and is best-effort meanwhile: {error}")),
        );
        let message = format!("{subject} has no spool, and is best-effort until one can be made: {error}");
        if self.is_news(&message) {
            error!("{message}");
        }
        None
    }

    fn create(&mut self, sink: &SinkConfig, places: &Places, subject: &str, meter: &Arc<Meter>) -> Option<Opened> {
        if !sink.is_best_effort && sink.spool.is_none() {
            return None;
        }
        if let Some(spool) = self.create_spool(sink, places, subject, meter) {
            return Some(spool);
        }
        let mut errors = Vec::new();
        for wish in places.in_memory(sink) {
            match RelayFile::create(&wish, subject, meter) {
                Ok(opened) => return Some(opened),
                Err(error) => errors.push(error.to_string()),
            }
        }
        warn!("{subject} has no relay, so a slow destination delays the other sinks: {}", errors.join("; "));
        None
    }

    /// A meter for each relay that holds records for a sink which the queue no longer has, with their number.
    fn left_behind(&mut self, prepared: &PreparedQueue, places: &Places) -> Vec<(Arc<Meter>, u64)> {
        let ids: Vec<_> = prepared.config.sinks.iter().map(|sink| sink_id(&sink.settings.name())).collect();
        let mut found = Vec::new();
        for (path, id) in places.all().into_iter().filter(|(_, id)| !ids.contains(id)) {
            let open = self.all.iter().find(|relay| relay.file.queue.path() == path);
            let meter = open.map_or_else(|| Meter::of_unknown(id), |relay| Arc::clone(&relay.file.meter));
            if open.is_none() && Queue::remove(&path).is_ok() {
                continue;
            }
            let (is_open, pending) = (open.is_some(), pending_in(&path).unwrap_or(0));
            if !is_open {
                self.report_left_behind(&path, pending);
            }
            meter.set_relay(&path, true);
            found.push((meter, pending));
        }
        found
    }

    fn report_left_behind(&mut self, path: &Path, pending: u64) {
        let path = path.display();
        let message = format!(
            "{path} is kept with a backlog of {pending}, for a sink that is no longer configured; \
             put the sink back, read it with `shmq drain`, or remove it with `shmq rm --force`"
        );
        if self.is_news(&message) {
            warn!("{message}");
        }
    }

    /// Tells of the spools of queues that are no longer configured.
    pub(super) fn report_unused_spools(&mut self, state_dir: &Path) {
        for path in spools_in(state_dir) {
            let status = Inspector::open(&path).and_then(|spool| spool.status());
            if let Some(status) = status.ok().filter(|status| status.consumer.is_none() && status.pending > 0) {
                self.report_left_behind(&path, status.pending);
            }
        }
    }

    /// Starts the readers that are ready, and has those drain whose relays nothing will fill again.
    pub(super) fn set_readers_going(&mut self, prepared: &[PreparedQueue], is_stopping: bool) {
        for relay in &mut self.all {
            relay.reader = match std::mem::replace(&mut relay.reader, Reader::Ended) {
                Reader::Ready(open) => {
                    if self.threads.is_none() {
                        self.threads = shmq_core::internal::thread_on_demand(&ThreadOptions::named("relay")).ok();
                    }
                    let target = self.threads.as_ref();
                    let started = ServedQueue::start("relay", &relay.source, target, *open, self.report.clone());
                    started
                        .inspect_err(|error| error!("{}: {error}", relay.file.subject))
                        .map_or(Reader::Ended, Reader::Running)
                }
                reader => reader,
            };
            if let Reader::Running(reader) = &relay.reader
                && !relay.is_filled()
                && (is_stopping || configured(prepared, relay).is_none())
            {
                reader.drain();
            }
        }
        self.all.retain(|relay| !matches!(relay.reader, Reader::Ended) || relay.is_filled() && !relay.is_retired);
    }

    /// Has each sink that is still configured opened anew, after the batch in hand.
    pub(super) fn reopen_sinks(&self, prepared: &[PreparedQueue]) {
        for relay in self.all.iter().filter(|relay| configured(prepared, relay).is_some()) {
            if let Reader::Running(reader) = &relay.reader {
                reader.yield_consumer();
            }
        }
    }

    /// Whether the queue at `source` should be connected anew, so that a relay of its can be replaced.
    pub(super) fn wants_reconnection(&self, source: &Path) -> bool {
        self.all.iter().filter(|relay| relay.source == source && relay.is_filled() && !relay.is_retired).any(|relay| {
            let is_outdated = relay.replace_at.map_or(!relay.file.queue.is_at_path(), |at| at <= Instant::now());
            relay.file.pending().is_none_or(|pending| pending == 0 && is_outdated)
        })
    }

    /// Takes down the reader that has reported `ending`, if it is one of these.
    pub(super) fn ended(&mut self, id: u64, ending: &Ending, prepared: &[PreparedQueue], is_stopping: bool) {
        let is_it = |relay: &&mut Relay| matches!(&relay.reader, Reader::Running(reader) if reader.id == id);
        let Some(relay) = self.all.iter_mut().find(is_it) else { return };
        let Reader::Running(reader) = std::mem::replace(&mut relay.reader, Reader::Ended) else { return };
        // The old sink stays open until the new one has claimed its unfinished line.
        let (open, _old_sink) = reader.dismantle();
        let sink = configured(prepared, relay);
        let goes_on = matches!(ending, Ending::Yielded) || !is_stopping || relay.is_filled();
        match (ending, sink) {
            _ if relay.is_retired => {}
            (Ending::Broken(_) | Ending::Panicked, _) => relay.file.mark_broken(),
            (_, Some(sink)) if goes_on => match SinkFeed::open(&relay.queue_name, sink) {
                Ok(feed) => relay.reader = Relay::reading(&relay.file, open.consumer, feed),
                Err(cause) => error!("{cause}"),
            },
            _ => {
                let (file, is_configured) = (Arc::clone(&relay.file), sink.is_some());
                let is_kept_empty = sink.is_some_and(|sink| sink.spool.is_some()) && file.is_spool();
                self.close(&file, is_configured, is_kept_empty, "its sink is failing");
            }
        }
    }

    fn close(&mut self, file: &RelayFile, is_configured: bool, is_kept_empty: bool, why: &str) {
        let (path, pending) = (file.queue.path(), file.pending().unwrap_or(0));
        if pending == 0 {
            if !is_kept_empty && file.queue.is_at_path() {
                let _ = std::fs::remove_file(path);
            }
        } else if !file.queue.is_at_path() {
            file.meter.count_lost(shmq_program::sink_table::Figure::Missed, pending);
            error!("{}: the backlog of {pending} in its removed {} is lost, because {why}", file.subject, file.noun());
        } else if is_configured {
            warn!("{}: leaving a backlog of {pending} in {}, because {why}", file.subject, path.display());
        } else {
            self.report_left_behind(path, pending);
        }
        self.has_backlog |= pending != 0 && is_configured;
    }

    /// Leaves the readers that are still at work to the end of the process, which is as safe for the
    /// records as a crash.
    pub(super) fn abandon(&mut self, why: &str) {
        for relay in std::mem::take(&mut self.all) {
            if !relay.is_retired {
                self.close(&relay.file, true, true, why);
            }
            std::mem::forget(relay);
        }
    }
}
