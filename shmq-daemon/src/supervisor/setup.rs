//! A configured queue, with its threads, sockets and sinks made ready.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use shmq_core::dispatch::Target;
use shmq_core::{Error, Queue};
use shmq_text::value::show_size;

use super::decide::QueuePlan;
use crate::buffer::is_spool;
use crate::config::{Config, QueueConfig, Worker, WorkerConfig};
use crate::digest::digest;
use crate::input::{Bound, FileSetup, Socket};
use crate::sink::Sink;
use crate::transform::Versions;

pub(super) struct Setup {
    pub(super) config: QueueConfig,
    pub(super) path: PathBuf,
    pub(super) state_dir: Option<PathBuf>,
    /// `None` for a thread of the queue's own.
    pub(super) target: Option<Target>,
    pub(super) sockets: Vec<Arc<Socket>>,
    pub(super) files: Option<Arc<FileSetup>>,
    /// The sinks that were opened to try the configuration, by id, until a task takes them.
    pub(super) opened: BTreeMap<u64, Box<dyn Sink>>,
}

impl Setup {
    /// Starts the workers and opens the sinks of a whole configuration, or of none of it.
    pub(super) fn all(config: Config, bound: &Bound) -> Result<Vec<Self>, String> {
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
        let files: Vec<_> = config.queues.iter().map(|queue| FileSetup::of(queue, &config)).collect();
        let state_dir = config.state_dir;
        let prepare = |(config, files): (QueueConfig, _)| {
            let target = match &config.worker {
                Worker::Thread => None,
                Worker::Shared(worker) => Some(target_of(worker).map_err(|error| error.to_string())?),
            };
            let path = shmq_core::locate(&config.queue).map_err(|error| error.to_string())?;
            let sockets =
                bound.iter().filter(|input| input.queue == config.queue).map(|input| Arc::clone(&input.socket));
            let opened = config.sinks.iter().map(|sink| Ok((sink.id(), sink.open(&config.name)?)));
            let opened =
                opened.collect::<Result<_, String>>().map_err(|cause| format!("queue {:?}: {cause}", config.name))?;
            Ok(Self { sockets: sockets.collect(), files, config, path, state_dir: state_dir.clone(), target, opened })
        };
        config.queues.into_iter().zip(files).map(prepare).collect()
    }

    /// What stands for the queue in the decisions.
    pub(super) fn key(&self) -> u64 {
        digest(self.path.as_os_str().as_encoded_bytes())
    }

    /// The queue's transforms, with those that it had `before`.
    pub(super) fn versions(&self, before: Option<&Versions>) -> Arc<Versions> {
        let Self { config, path, state_dir, .. } = self;
        Versions::new(&config.name, path, state_dir.as_deref(), &config.transforms, before).into()
    }

    pub(super) fn plan(&self) -> QueuePlan {
        QueuePlan {
            inputs: self
                .sockets
                .iter()
                .map(|socket| socket.id)
                .chain(self.files.iter().map(|files| files.id()))
                .collect(),
            sinks: self.config.sinks.iter().map(|sink| sink.id()).collect(),
            has_state_dir: self.state_dir.is_some(),
        }
    }

    /// Sets `queue`'s level if the configuration has one, and warns if it is not as that would create it.
    pub(super) fn apply_to(&self, queue: &Queue) {
        if let Some(level) = self.config.min_level {
            queue.set_min_level(level);
        }
        // A spool that is served as a queue has a geometry of its own, and the warning's remedy would lose its backlog.
        if self.config.expects_geometry && !is_spool(&self.path) && !queue.matches(&self.config.options) {
            tracing::warn!(
                "queue {:?} exists with another geometry ({}, {} order, {} producers) and is kept as it is; \
                 to change it, create a new one and move that to its path",
                self.config.name,
                show_size(queue.size()),
                queue.order().name(),
                queue.max_producers(),
            );
        }
    }
}
