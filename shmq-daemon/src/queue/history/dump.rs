//! Writing one sink's dumps. It is a task, whose thread lives only while there is work.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use shmq_figures::sink_table::Figure;
use tracing::{error, info};

use super::excerpt::{Excerpt, before, last_time, write_with_backlog};
use super::pace::Pace;
use super::pending_search::PendingSearch;
use crate::config::DumpConfig;
use crate::mutex::lock;
use crate::sink::Meter;
use crate::sink::dump::DumpFile;
use crate::task::{Ending, Facts, Report, Wake};
use crate::transform::Transforms;

pub(super) enum Job {
    /// `earliest` is the number of the earliest trigger that this dump answers.
    Write { excerpt: Box<Excerpt>, earliest: AtomicU64 },
    /// A failing sink keeps the queue's entries from the history. Look among those after this time.
    SearchPending(u64),
    /// The command has failed, so a dump ends with the queue's last entry.
    WriteEnd,
}

/// What both the sink's watch and its thread change.
pub(super) struct Shared {
    pub(super) config: DumpConfig,
    pub(super) transforms: Arc<Transforms>,
    pub(super) pace: Pace,
    /// The first is the one that the thread is working on.
    jobs: VecDeque<Arc<Job>>,
    /// Its watch has gone.
    pub(super) is_retired: bool,
    /// Triggers up to this time were answered while they were pending.
    answered_until: u64,
}

/// The jobs of one dump sink.
pub struct Dump {
    queue: PathBuf,
    pub subject: String,
    pub meter: Arc<Meter>,
    shared: Mutex<Shared>,
    search: Mutex<Option<PendingSearch>>,
    progress: AtomicU64,
    wake: Wake,
}

impl Dump {
    pub(super) fn new(
        queue: PathBuf,
        subject: String,
        config: DumpConfig,
        transforms: Arc<Transforms>,
        wake: Wake,
    ) -> Arc<Self> {
        let meter = Meter::new(&config.settings.name());
        let shared = Shared {
            config,
            transforms,
            pace: Pace::default(),
            jobs: VecDeque::new(),
            is_retired: false,
            answered_until: 0,
        };
        Arc::new(Self { queue, subject, meter, shared: shared.into(), search: None.into(), progress: 0.into(), wake })
    }

    pub(super) fn shared(&self) -> MutexGuard<'_, Shared> {
        lock(&self.shared)
    }

    /// Memory is bounded: behind the dump in hand only the latest waits.
    pub(super) fn submit(&self, mut job: Job) {
        let mut shared = self.shared();
        match &mut job {
            Job::SearchPending(_) if !shared.jobs.is_empty() => return,
            Job::Write { earliest, .. } if shared.jobs.len() > 1 => {
                if let Some(Job::Write { earliest: replaced, .. }) = shared.jobs.pop_back().as_deref() {
                    *earliest = replaced.load(Relaxed).into();
                    self.give_up("the one before it is still not written");
                }
            }
            _ => {}
        }
        shared.jobs.push_back(Arc::new(job));
        (self.wake)();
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
        self.shared().jobs.iter().find_map(|job| match &**job {
            Job::Write { earliest, .. } => Some(earliest.load(Relaxed)),
            _ => None,
        })
    }

    pub(super) fn renumber(&self, new_number: impl Fn(u64) -> u64) {
        for job in &self.shared().jobs {
            if let Job::Write { earliest, .. } = &**job {
                earliest.store(new_number(earliest.load(Relaxed)), Relaxed);
            }
        }
    }

    /// For when the queue moves again, so that the history gets to see the pending entries.
    pub(super) fn end_search(&self) {
        if let Ok(mut search) = self.search.try_lock() {
            *search = None;
        }
    }

    pub fn facts(&self) -> Facts {
        let shared = self.shared();
        let progress = self.progress.load(Relaxed);
        Facts { is_empty: shared.jobs.is_empty(), is_retired: shared.is_retired, progress, ..Facts::default() }
    }

    /// Starts a thread that works until there is no job, or one fails.
    pub fn start(self: &Arc<Self>, report: Report) -> Result<(), String> {
        let this = Arc::clone(self);
        let work = move || {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| this.work()));
            let outcome = outcome.unwrap_or_else(|_| Err("the daemon has a bug".into()));
            report(outcome.map_or_else(Ending::Failed, |()| Ending::Drained));
        };
        let started = std::thread::Builder::new().name("dump".into()).spawn(work);
        started.map(drop).map_err(|error| format!("cannot start its thread: {error}"))
    }

    fn work(&self) -> Result<(), String> {
        loop {
            let shared = self.shared();
            let Some(job) = shared.jobs.front().cloned() else { return Ok(()) };
            let config = shared.config.clone();
            drop(shared);
            match &*job {
                Job::Write { excerpt, .. } => drop(self.write(excerpt.ends_at, &config, |file| excerpt.write(file))?),
                Job::SearchPending(after) => self.search_pending(*after, &config)?,
                Job::WriteEnd => self.write_end(&config)?,
            }
            self.shared().jobs.pop_front();
        }
    }

    /// `fill` tells whether the dump is to be kept, and so does this.
    fn write(
        &self,
        ends_at: u64,
        config: &DumpConfig,
        fill: impl FnOnce(&mut DumpFile<'_>) -> io::Result<bool>,
    ) -> Result<bool, String> {
        let transforms = Arc::clone(&self.shared().transforms);
        let written = config.settings.write(&self.queue, ends_at, &transforms, &self.progress, fill);
        let Some(written) = written.map_err(|failure| failure.cause)? else { return Ok(false) };
        self.meter.count_delivered(written.records);
        if written.missed > 0 {
            self.meter.count_lost(Figure::Missed, written.missed);
        }
        info!("{} has written {}", self.subject, written.path.file_name().unwrap_or_default().display());
        Ok(true)
    }

    fn write_end(&self, config: &DumpConfig) -> Result<(), String> {
        let Some(ends_at) = last_time(&self.queue).map_err(|error| error.to_string())? else { return Ok(()) };
        let begins_at = before(ends_at, config.settings.last);
        self.write(ends_at, config, |file| write_with_backlog(&self.queue, begins_at, |_| false, file).map(|_| true))?;
        Ok(())
    }

    /// Writes the dump that is due for a pending trigger, if any is.
    fn search_pending(&self, after: u64, config: &DumpConfig) -> Result<(), String> {
        let mut search = lock(&self.search);
        if search.is_none() {
            *search = PendingSearch::new(&self.queue).ok();
        }
        let shared = self.shared();
        let must_wait = !shared.pace.wait(Instant::now()).is_zero();
        let after = after.max(shared.answered_until);
        drop(shared);
        // The queue's own task reports a queue that cannot be read.
        let Some(search) = search.as_mut() else { return Ok(()) };
        let found = search.read_on(after, config, must_wait).ok().flatten();
        let Some(trigger) = found.filter(|_| !must_wait) else { return Ok(()) };
        let begins_at = before(trigger.time, config.settings.last);
        let fill =
            |file: &mut DumpFile<'_>| write_with_backlog(&self.queue, begins_at, |entry| trigger.is(entry), file);
        if self.write(trigger.time, config, fill)? {
            let mut shared = self.shared();
            shared.answered_until = trigger.latest_time();
            shared.pace.dumped(Instant::now(), config.settings.last, trigger.has_waited);
        }
        search.forget_trigger();
        Ok(())
    }
}
