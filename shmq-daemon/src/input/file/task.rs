//! A queue's file inputs as the main thread sees them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::time::{Duration, Instant};

use shmq_core::Queue;
use tracing::warn;

use super::follower::Follower;
use super::journal::Journal;
use super::own_output::OwnOutput;
use crate::config::{Config, FileInputConfig, QueueConfig, state_prefix};
use crate::digest::digest;
use crate::mutex::lock;
use crate::sink::Meter;
use crate::task::{Ending, Report};

/// A thread that hangs in a file system is left behind after this long. It appends nothing more.
const PATIENCE: Duration = Duration::from_secs(2);

/// What one configuration says of a queue's files.
pub struct FileSetup {
    pub(super) queue_name: String,
    pub(super) inputs: Vec<FileInputConfig>,
    pub(super) own_output: OwnOutput,
    journal: PathBuf,
}

impl FileSetup {
    /// `None` if `queue` has no file input.
    pub fn of(queue: &QueueConfig, config: &Config) -> Option<Arc<Self>> {
        let state_dir = config.state_dir.as_ref().filter(|_| !queue.inputs.files.is_empty())?;
        Some(Arc::new(Self {
            queue_name: queue.name.clone(),
            inputs: queue.inputs.files.clone(),
            own_output: OwnOutput::of(config),
            journal: journal_path(state_dir, &queue.name),
        }))
    }

    /// The id of their task. No socket has it, and it changes with the journal.
    pub fn id(&self) -> u64 {
        digest(self.journal.as_os_str().as_encoded_bytes()) | 1 << 63
    }
}

fn journal_path(state_dir: &Path, queue_name: &str) -> PathBuf {
    state_dir.join(format!("{}files.places", state_prefix(queue_name)))
}

/// Notes what has become of the last lines in `queue`, whose consumer this daemon has just become or ceases to be.
/// The inputs may have left the configuration, and may come back. While their thread runs, that does it.
pub fn catch_up(state_dir: &Path, queue_name: &str, queue: &Queue) {
    let path = journal_path(state_dir, queue_name);
    let journal = path.exists().then(|| Journal::open(&path).ok()).flatten();
    let Some(mut journal) = journal.filter(|journal| journal.is_of(queue)) else { return };
    if let Err(error) = journal.catch_up(queue).and_then(|()| journal.sync(true)) {
        warn!("queue {queue_name:?}: cannot write {}: {error}", path.display());
    }
}

/// What the thread is to do.
#[derive(Clone)]
pub(super) struct Orders {
    pub(super) setup: Arc<FileSetup>,
    /// The queue's files that are served.
    pub(super) queues: Vec<Queue>,
    is_stopping: bool,
}

pub(super) struct Shared {
    orders: Mutex<Orders>,
    has_news: Condvar,
    pub(super) meter: Arc<Meter>,
}

impl Shared {
    /// `None` once it is to stop.
    pub(super) fn orders(&self) -> Option<Orders> {
        Some(lock(&self.orders).clone()).filter(|orders| !orders.is_stopping)
    }

    pub(super) fn is_stopping(&self) -> bool {
        lock(&self.orders).is_stopping
    }

    /// Waits until `deadline`, or for new orders.
    pub(super) fn wait(&self, deadline: Instant) {
        let orders = lock(&self.orders);
        if !orders.is_stopping {
            drop(self.has_news.wait_timeout(orders, deadline.saturating_duration_since(Instant::now())));
        }
    }

    fn change(&self, change: impl FnOnce(&mut Orders)) {
        change(&mut lock(&self.orders));
        self.has_news.notify_one();
    }
}

pub struct FileInput {
    shared: Arc<Shared>,
    /// Its sender goes with the thread.
    thread: Option<mpsc::Receiver<()>>,
}

impl FileInput {
    pub fn new(setup: &Arc<FileSetup>, meter: Arc<Meter>) -> Self {
        let orders = Orders { setup: Arc::clone(setup), queues: Vec::new(), is_stopping: false };
        Self { shared: Arc::new(Shared { orders: orders.into(), has_news: Condvar::new(), meter }), thread: None }
    }

    pub fn meter(&self) -> &Arc<Meter> {
        &self.shared.meter
    }

    pub fn configure(&self, setup: &Arc<FileSetup>) {
        self.shared.change(|orders| orders.setup = Arc::clone(setup));
    }

    /// Tells it which of the queue's files are served.
    pub fn follow(&self, queues: Vec<Queue>) {
        self.shared.change(|orders| orders.queues = queues);
    }

    /// Only a failure is reported.
    pub fn start(&mut self, report: Report) -> Result<(), String> {
        self.stop();
        let orders = Orders { is_stopping: false, ..lock(&self.shared.orders).clone() };
        let setup = Arc::clone(&orders.setup);
        let journal = Journal::open_to_write(&setup.journal)
            .map_err(|error| format!("cannot use {}: {error}", setup.journal.display()))?;
        self.shared =
            Arc::new(Shared { orders: orders.into(), has_news: Condvar::new(), meter: Arc::clone(self.meter()) });
        let (shared, (alive, thread)) = (Arc::clone(&self.shared), mpsc::channel());
        let work = move || {
            let _alive: mpsc::Sender<()> = alive;
            let outcome = catch_unwind(AssertUnwindSafe(|| Follower::new(Arc::clone(&shared), setup, journal).run()));
            if let (Err(cause), false) =
                (outcome.unwrap_or_else(|_| Err("the daemon has a bug".into())), shared.is_stopping())
            {
                report(Ending::Failed(cause));
            }
        };
        let started = std::thread::Builder::new().name("files".into()).spawn(work);
        started.map(|_| self.thread = Some(thread)).map_err(|error| format!("cannot start its thread: {error}"))
    }

    /// Returns once its thread has ended, or has had its time.
    pub fn stop(&mut self) {
        self.shared.change(|orders| orders.is_stopping = true);
        self.thread.take().into_iter().for_each(|thread| _ = thread.recv_timeout(PATIENCE));
    }
}
