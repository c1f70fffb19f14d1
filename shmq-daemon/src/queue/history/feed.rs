//! What the thread that drains one file of a queue does with that queue's history.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use shmq_core::Batch;

use super::recorder::Recorder;
use crate::mutex::lock;

/// One queue file's way into its history.
pub struct HistoryFeed {
    recorder: Arc<Mutex<Recorder>>,
    generation: u64,
}

impl HistoryFeed {
    /// For the file that the recorder was last configured with if it `is_current`, or else for a removed one.
    pub fn new(recorder: &Arc<Mutex<Recorder>>, is_current: bool) -> Self {
        Self { recorder: Arc::clone(recorder), generation: if is_current { lock(recorder).generation() } else { 0 } }
    }

    /// Adds what the history lacks of `batch`, which is pinned. False if there is no history just now.
    pub fn add(&self, batch: &Batch<'_>) -> bool {
        lock(&self.recorder).add(batch, self.generation)
    }

    /// Counts the records of a batch that goes to the sinks without the history.
    pub fn miss(&self, batch: &Batch<'_>) {
        let records = batch.records().count();
        if !batch.is_replay() && records > 0 {
            lock(&self.recorder).count_missed(records as u64);
        }
    }

    /// The batch is acknowledged whole.
    pub fn batch_is_done(&self) {
        lock(&self.recorder).batch_is_done(self.generation);
    }

    /// Has the dumps written whose time has come, and tells when the next one's does.
    pub fn tend(&self) -> Option<Duration> {
        lock(&self.recorder).tend()
    }
}
