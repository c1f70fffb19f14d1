//! A configured queue, with its threads and sinks made ready.

use std::path::PathBuf;

use shmq_core::dispatch::Target;
use shmq_core::{Error, Level, Queue};
use shmq_text::value::show_size;

use crate::config::{Config, QueueConfig, Worker, WorkerConfig};
use crate::delivery::SinkFeed;

pub(super) struct PreparedQueue {
    pub(super) config: QueueConfig,
    pub(super) path: PathBuf,
    pub(super) state_dir: Option<PathBuf>,
    /// `None` for a thread of the queue's own.
    pub(super) target: Option<Target>,
    /// The sinks that were opened to try the configuration, until `feeds` takes them.
    opened_feeds: Option<Vec<SinkFeed>>,
    /// What was last said of a queue that cannot be served.
    pub(super) complaint: Option<String>,
}

impl PreparedQueue {
    /// Starts the workers and opens the sinks of a whole configuration, or of none of it.
    pub(super) fn all(config: Config) -> Result<Vec<Self>, String> {
        let mut workers = Vec::<(WorkerConfig, Target)>::new();
        let mut target_of = |worker: &WorkerConfig| -> Result<Target, Error> {
            if let Some((_, target)) = workers.iter().find(|(known, _)| known == worker) {
                return Ok(target.clone());
            }
            // Even one thread is a pool, which grows while a sink blocks it.
            let target = Target::pool(&worker.options, worker.threads)?;
            workers.push((worker.clone(), target.clone()));
            Ok(target)
        };
        let state_dir = config.state_dir;
        let prepare = |config: QueueConfig| {
            let target = match &config.worker {
                Worker::Thread => None,
                Worker::Shared(worker) => Some(target_of(worker).map_err(|error| error.to_string())?),
            };
            let path = shmq_core::locate(&config.queue).map_err(|error| error.to_string())?;
            let mut prepared =
                Self { config, path, state_dir: state_dir.clone(), target, opened_feeds: None, complaint: None };
            prepared.opened_feeds = Some(prepared.feeds()?);
            Ok(prepared)
        };
        config.queues.into_iter().map(prepare).collect()
    }

    pub(super) fn feeds(&mut self) -> Result<Vec<SinkFeed>, String> {
        if let Some(feeds) = self.opened_feeds.take() {
            return Ok(feeds);
        }
        self.config.sinks.iter().map(|sink| SinkFeed::open(&self.config.name, sink)).collect()
    }

    /// Sets `queue`'s level if the configuration has one, or had one `before` a reload.
    pub(super) fn set_min_level(&self, queue: &Queue, before: Option<&Self>) {
        let if_removed = before.and_then(|before| before.config.min_level).map(|_| Level::Debug);
        if let Some(level) = self.config.min_level.or(if_removed) {
            queue.set_min_level(level);
        }
    }

    /// Warns if `queue` is not as the configuration would create it.
    pub(super) fn warn_of_other_geometry(&self, queue: &Queue) {
        if self.config.expects_geometry && !queue.matches(&self.config.options) {
            tracing::warn!(
                "queue {:?} exists with another geometry ({}, {} order, {} producers) and is kept as it is; \
                 to change it, stop its producers and remove it",
                self.config.name,
                show_size(queue.size()),
                queue.order().name(),
                queue.max_producers(),
            );
        }
    }
}
