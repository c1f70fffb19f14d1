//! Writing one sink's dumps, on a thread that lives only while there is work.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use shmq_core::internal::{LogReader, fingerprint};
use shmq_core::{Entry, Error};
use shmq_program::sink_table::{Figure, State};
use tracing::{error, info};

use super::excerpt::Excerpt;
use super::pace::Pace;
use crate::config::DumpConfig;
use crate::delivery::{Meter, lock};
use crate::sink::{Sieve, count_records};

/// The first and the longest pause before a dump that has failed is tried again.
const BACK_OFF: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(5)];

pub(super) enum Job {
    /// The number is that of the earliest trigger which this dump answers.
    Write(Excerpt, u64),
    /// A failing sink keeps the queue's entries from the history. Look among those after this time.
    LookAtPending(u64),
    /// The command has failed.
    WriteEnd,
}

/// A search for triggers among the pending entries.
struct Search {
    reader: LogReader,
    /// The fingerprint of the latest trigger that has no dump yet, and whether it has had to wait.
    found: Option<(u64, bool)>,
}

pub(super) struct Desk {
    pub(super) config: DumpConfig,
    pub(super) pace: Pace,
    /// The first is in hand.
    jobs: VecDeque<Arc<Job>>,
    is_running: bool,
    /// The daemon is stopping or the sink has been removed, so a failure is final.
    is_closing: bool,
    /// Triggers up to this time were answered while they were pending.
    pub(super) answered_until: u64,
}

/// What a sink's watch and its thread share.
pub(super) struct DumpThread {
    queue: PathBuf,
    subject: String,
    pub(super) meter: Arc<Meter>,
    desk: Mutex<Desk>,
    changed: Condvar,
    search: Mutex<Option<Search>>,
}

impl DumpThread {
    pub(super) fn new(queue: PathBuf, subject: String, config: DumpConfig) -> Arc<Self> {
        let meter = Meter::new(&config.settings.name());
        let desk = Desk {
            config,
            pace: Pace::default(),
            jobs: VecDeque::new(),
            is_running: false,
            is_closing: false,
            answered_until: 0,
        };
        Arc::new(Self {
            queue,
            subject,
            meter,
            desk: Mutex::new(desk),
            changed: Condvar::new(),
            search: Mutex::default(),
        })
    }

    pub(super) fn desk(&self) -> MutexGuard<'_, Desk> {
        lock(&self.desk)
    }

    /// Memory is bounded: behind the dump in hand only the latest waits.
    pub(super) fn submit(self: &Arc<Self>, mut job: Job) {
        let mut desk = self.desk();
        match &mut job {
            Job::LookAtPending(_) if !desk.jobs.is_empty() => return,
            Job::Write(_, number) if desk.jobs.len() > 1 => {
                if let Some(Job::Write(_, earlier)) = desk.jobs.pop_back().as_deref() {
                    *number = *earlier;
                    self.give_up("the one before it is still not written");
                }
            }
            _ => {}
        }
        desk.jobs.push_back(Arc::new(job));
        if !desk.is_running {
            let this = Arc::clone(self);
            let started = std::thread::Builder::new().name("dump".into()).spawn(move || this.work());
            desk.is_running =
                started.inspect_err(|error| error!("{}: cannot start its thread: {error}", self.subject)).is_ok();
        }
    }

    /// Counts a trigger that gets no dump.
    pub(super) fn give_up(&self, why: &str) {
        self.meter.count_lost(Figure::Missed, 1);
        error!("{} has left out a dump: {why}", self.subject);
    }

    /// The number of the earliest trigger whose dump is not written yet.
    pub(super) fn earliest_unwritten(&self) -> Option<u64> {
        self.desk().jobs.iter().find_map(|job| if let Job::Write(_, number) = **job { Some(number) } else { None })
    }

    /// The queue moves again.
    pub(super) fn end_search(&self) {
        if let Ok(mut search) = self.search.try_lock() {
            *search = None;
        }
    }

    /// Has a dump that fails tried once more, and no longer.
    pub(super) fn close(&self) {
        self.desk().is_closing = true;
        self.changed.notify_all();
    }

    /// After `close`: waits until all is written, or says that it is not.
    pub(super) fn wait(&self, deadline: Instant) {
        let patience = deadline.saturating_duration_since(Instant::now());
        let waited = self.changed.wait_timeout_while(self.desk(), patience, |desk| desk.is_running);
        if !waited.is_ok_and(|(desk, _)| desk.jobs.is_empty()) {
            error!("{} is left with a dump that it could not write", self.subject);
        }
    }

    fn work(&self) {
        let mut pause = BACK_OFF[0];
        let mut desk = self.desk();
        while let Some(job) = desk.jobs.front().cloned() {
            let (config, is_last_try) = (desk.config.clone(), desk.is_closing);
            drop(desk);
            let outcome = self.attempt(&job, &config);
            if let (Err(cause), State::Ok) = (&outcome, self.meter.state()) {
                error!("{} is failing, and its dump waits: {cause}", self.subject);
            }
            desk = self.desk();
            let Err(cause) = outcome else {
                desk.jobs.pop_front();
                pause = BACK_OFF[0];
                continue;
            };
            self.meter.set_state(State::Failing, &cause);
            if is_last_try {
                break;
            }
            let waited = self.changed.wait_timeout_while(desk, pause, |desk| !desk.is_closing);
            desk = waited.unwrap_or_else(std::sync::PoisonError::into_inner).0;
            pause = BACK_OFF[1].min(2 * pause);
        }
        desk.is_running = false;
        self.changed.notify_all();
    }

    fn attempt(&self, job: &Job, config: &DumpConfig) -> Result<(), String> {
        let excerpt = match job {
            Job::Write(excerpt, _) => return self.write(excerpt, config),
            // The queue's own thread reports a queue that cannot be read.
            Job::LookAtPending(after) => self.look_at_pending(*after, config).unwrap_or(None),
            Job::WriteEnd => {
                Excerpt::of_queue(&self.queue, config.settings.last, |_| true).map_err(|error| error.to_string())?
            }
        };
        let Some(excerpt) = excerpt else { return Ok(()) };
        self.write(&excerpt, config)?;
        if let Some(search) = lock(&self.search).as_mut() {
            let has_waited = search.found.take().is_some_and(|(_, has_waited)| has_waited);
            let mut desk = self.desk();
            desk.answered_until = excerpt.ends_at;
            desk.pace.dumped(Instant::now(), config.settings.last, has_waited);
        }
        Ok(())
    }

    fn write(&self, excerpt: &Excerpt, config: &DumpConfig) -> Result<(), String> {
        let path =
            config.settings.write(&self.queue, excerpt.ends_at, excerpt.entries()).map_err(|failure| failure.cause)?;
        self.meter.count_delivered(count_records(excerpt.entries()) as u64);
        self.meter.set_state(State::Ok, "");
        info!("{} has written {}", self.subject, path.file_name().unwrap_or_default().display());
        Ok(())
    }

    /// The dump that is due for a pending trigger, if any is.
    fn look_at_pending(&self, after: u64, config: &DumpConfig) -> Result<Option<Excerpt>, Error> {
        let mut guard = lock(&self.search);
        let search = match guard.as_mut() {
            Some(search) => search,
            None => {
                let mut reader = LogReader::open(&self.queue)?;
                reader.rewind(|_| true)?;
                guard.insert(Search { reader, found: None })
            }
        };
        let (must_wait, after) = {
            let desk = self.desk();
            (!desk.pace.wait(Instant::now()).is_zero(), after.max(desk.answered_until))
        };
        search.reader.end_at_present();
        while let Some(page) = search.reader.next_page()? {
            let sieve = Sieve::new(&config.filter);
            let is_trigger = |entry: &Entry<'_>| matches!(entry, Entry::Record(record) if record.unix_nanos() > after && sieve.admits(entry));
            if let Some(trigger) = page.entries().filter(is_trigger).last() {
                search.found = Some((fingerprint(&trigger), must_wait || search.found.is_some()));
            }
        }
        match search.found {
            Some((trigger, _)) if !must_wait => {
                Excerpt::of_queue(&self.queue, config.settings.last, |entry| fingerprint(entry) == trigger)
            }
            _ => Ok(None),
        }
    }
}
