//! Keeping each queue's history in step with the configuration.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use shmq_core::Queue;
use shmq_core::internal::{history_beside, is_history};

use super::prepared_queue::PreparedQueue;
use crate::delivery::{HistoryFeed, Meter, Recorder};
use crate::mutex::lock;

/// How long a daemon that stops waits for its dumps to be written.
const DUMP_PATIENCE: Duration = Duration::from_secs(10);

/// By the queue's path.
#[derive(Default)]
pub(super) struct Histories(BTreeMap<PathBuf, Arc<Mutex<Recorder>>>);

impl Histories {
    /// The way from `queue` into its history if it is to have one, and the meters of that and of its dumps.
    pub(super) fn connect(
        &mut self,
        prepared: &PreparedQueue,
        queue: &Queue,
    ) -> (Option<HistoryFeed>, Vec<Arc<Meter>>) {
        let Some(size) = prepared.config.history else {
            if let Some(recorder) = self.0.remove(&prepared.path) {
                lock(&recorder).remove();
            }
            return (None, Vec::new());
        };
        let is_current = queue.is_at_path() || !self.0.contains_key(&prepared.path);
        let new = || Arc::new(Mutex::new(Recorder::new(&prepared.config, queue)));
        let recorder = self.0.entry(prepared.path.clone()).or_insert_with(new);
        if is_current {
            lock(recorder).configure(&prepared.config, size, queue);
        }
        let meters = lock(recorder).meters().collect();
        (Some(HistoryFeed::new(recorder, is_current)), meters)
    }

    /// Tells of a history that an earlier daemon kept and this one does not. It may hold what somebody is looking for.
    pub(super) fn report_unkept(prepared: &PreparedQueue) {
        let path = history_beside(&prepared.path);
        if prepared.config.history.is_none() && is_history(&path) {
            let name = &prepared.config.name;
            let path = path.display();
            tracing::warn!(
                "queue {name:?} has a history that is no longer added to; to free its memory, remove {path}"
            );
        }
    }

    /// Looks after the histories of the queues that `is_served`, and lets go of the others.
    pub(super) fn look(&mut self, is_served: impl Fn(&Path) -> bool) {
        self.0.retain(|path, recorder| {
            let is_kept = is_served(path);
            if is_kept {
                lock(recorder).look();
            } else {
                lock(recorder).close(false);
            }
            is_kept
        });
    }

    /// Writes the last dumps, with one for the queue of a command that has failed.
    pub(super) fn finish(self, failed_queue: Option<&Path>) {
        for (path, recorder) in &self.0 {
            lock(recorder).close(failed_queue == Some(path));
        }
        let deadline = Instant::now() + DUMP_PATIENCE;
        for recorder in self.0.values() {
            lock(recorder).wait_for_dumps(deadline);
        }
    }
}
