//! Writing one sink's dumps, on a thread that lives only while there is work.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use shmq_core::Error;
use shmq_figures::sink_table::{Figure, State};
use tracing::{error, info};

use super::excerpt::Excerpt;
use super::pace::Pace;
use super::pending_search::PendingSearch;
use crate::config::DumpConfig;
use crate::delivery::{Meter, lock};
use crate::transform::count_records;

/// The pauses before a dump that has failed is tried again.
const FIRST_BACK_OFF: Duration = Duration::from_millis(100);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(5);

pub(super) enum Job {
    /// `earliest` is the number of the earliest trigger that this dump answers.
    Write { excerpt: Excerpt, earliest: u64 },
    /// A failing sink keeps the queue's entries from the history. Look among those after this time.
    SearchPending(u64),
    /// The command has failed, so a dump ends with the queue's last entry.
    WriteEnd,
}

/// What both the sink's watch and its thread change.
pub(super) struct Shared {
    pub(super) config: DumpConfig,
    pub(super) pace: Pace,
    /// The first is the one that the thread is working on.
    jobs: VecDeque<Arc<Job>>,
    is_running: bool,
    /// The daemon is stopping or the sink has been removed, so a failure is final.
    is_closing: bool,
    /// Triggers up to this time were answered while they were pending.
    pub(super) answered_until: u64,
}

/// The jobs of one dump sink, and the thread that works through them.
pub(super) struct DumpThread {
    queue: PathBuf,
    subject: String,
    pub(super) meter: Arc<Meter>,
    shared: Mutex<Shared>,
    changed: Condvar,
    search: Mutex<Option<PendingSearch>>,
}

impl DumpThread {
    pub(super) fn new(queue: PathBuf, subject: String, config: DumpConfig) -> Arc<Self> {
        let meter = Meter::new(&config.settings.name());
        let shared = Shared {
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
            shared: Mutex::new(shared),
            changed: Condvar::new(),
            search: Mutex::default(),
        })
    }

    pub(super) fn shared(&self) -> MutexGuard<'_, Shared> {
        lock(&self.shared)
    }

    /// Memory is bounded: behind the dump in hand only the latest waits.
    pub(super) fn submit(self: &Arc<Self>, mut job: Job) {
        let mut shared = self.shared();
        match &mut job {
            Job::SearchPending(_) if !shared.jobs.is_empty() => return,
            Job::Write { earliest, .. } if shared.jobs.len() > 1 => {
                if let Some(Job::Write { earliest: replaced, .. }) = shared.jobs.pop_back().as_deref() {
                    *earliest = *replaced;
                    self.give_up("the one before it is still not written");
                }
            }
            _ => {}
        }
        shared.jobs.push_back(Arc::new(job));
        if !shared.is_running {
            let this = Arc::clone(self);
            match std::thread::Builder::new().name("dump".into()).spawn(move || this.work()) {
                Ok(_) => shared.is_running = true,
                Err(error) => error!("{}: cannot start its thread: {error}", self.subject),
            }
        }
    }

    /// Triggers up to this time were answered while they were pending.
    pub(super) fn answered_until(&self) -> u64 {
        let mut shared = self.shared();
        // After a step back of the wall clock, new triggers would pass for those.
        let is_ahead =
            |time| SystemTime::UNIX_EPOCH + Duration::from_nanos(time) > SystemTime::now() + Duration::from_secs(1);
        if shared.answered_until != 0 && is_ahead(shared.answered_until) {
            shared.answered_until = 0;
        }
        shared.answered_until
    }

    /// Counts a trigger that gets no dump.
    pub(super) fn give_up(&self, why: &str) {
        self.meter.count_lost(Figure::Missed, 1);
        error!("{} has left out a dump: {why}", self.subject);
    }

    /// The number of the earliest trigger whose dump is not written yet.
    pub(super) fn earliest_unwritten(&self) -> Option<u64> {
        self.shared().jobs.iter().find_map(|job| match **job {
            Job::Write { earliest, .. } => Some(earliest),
            _ => None,
        })
    }

    /// For when the queue moves again, so that the history gets to see the pending entries.
    pub(super) fn end_search(&self) {
        if let Ok(mut search) = self.search.try_lock() {
            *search = None;
        }
    }

    /// Has a dump that fails tried once more, and no longer.
    pub(super) fn close(&self) {
        self.shared().is_closing = true;
        self.changed.notify_all();
    }

    /// After `close`: waits until all is written, or says that it is not.
    pub(super) fn wait(&self, deadline: Instant) {
        let patience = deadline.saturating_duration_since(Instant::now());
        let waited = self.changed.wait_timeout_while(self.shared(), patience, |shared| shared.is_running);
        if !waited.is_ok_and(|(shared, _)| shared.jobs.is_empty()) {
            error!("{} is left with a dump that it could not write", self.subject);
        }
    }

    fn work(&self) {
        let mut pause = FIRST_BACK_OFF;
        let mut shared = self.shared();
        while let Some(job) = shared.jobs.front().cloned() {
            let config = shared.config.clone();
            let is_last_try = shared.is_closing;
            drop(shared);
            let outcome = self.attempt(&job, &config);
            if let (Err(cause), State::Ok) = (&outcome, self.meter.state()) {
                error!("{} is failing, and its dump waits: {cause}", self.subject);
            }
            shared = self.shared();
            let Err(cause) = outcome else {
                shared.jobs.pop_front();
                pause = FIRST_BACK_OFF;
                continue;
            };
            self.meter.set_state(State::Failing, &cause);
            if is_last_try {
                break;
            }
            let waited = self.changed.wait_timeout_while(shared, pause, |shared| !shared.is_closing);
            shared = waited.unwrap_or_else(std::sync::PoisonError::into_inner).0;
            pause = LONGEST_BACK_OFF.min(2 * pause);
        }
        shared.is_running = false;
        self.changed.notify_all();
    }

    fn attempt(&self, job: &Job, config: &DumpConfig) -> Result<(), String> {
        let excerpt = match job {
            Job::Write { excerpt, .. } => return self.write(excerpt, config),
            // The queue's own thread reports a queue that cannot be read.
            Job::SearchPending(after) => self.search_pending(*after, config).unwrap_or(None),
            Job::WriteEnd => {
                Excerpt::of_queue(&self.queue, config.settings.last, |_| true).map_err(|error| error.to_string())?
            }
        };
        let Some(excerpt) = excerpt else { return Ok(()) };
        self.write(&excerpt, config)?;
        if let Some(search) = lock(&self.search).as_mut() {
            let has_waited = search.take_trigger().is_some_and(|trigger| trigger.has_waited);
            let mut shared = self.shared();
            shared.answered_until = excerpt.ends_at;
            shared.pace.dumped(Instant::now(), config.settings.last, has_waited);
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
    fn search_pending(&self, after: u64, config: &DumpConfig) -> Result<Option<Excerpt>, Error> {
        let mut guard = lock(&self.search);
        let search = match guard.as_mut() {
            Some(search) => search,
            None => guard.insert(PendingSearch::new(&self.queue)?),
        };
        let shared = self.shared();
        let must_wait = !shared.pace.wait(Instant::now()).is_zero();
        let after = after.max(shared.answered_until);
        drop(shared);
        search.read_on(after, config, must_wait)?;
        if must_wait { Ok(None) } else { search.excerpt(&self.queue, config) }
    }
}
