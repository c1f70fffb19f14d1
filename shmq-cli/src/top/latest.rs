//! The latest lines of the chosen tag. A thread finds them, since they may lie far back in a large backlog.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use super::line_reader::{Found, LineReader};

pub struct Latest {
    queue: PathBuf,
    /// Empty for every tag.
    pub tag: Vec<u8>,
    pub found: Found,
    requests: SyncSender<()>,
    answers: Receiver<Found>,
    is_abandoned: Arc<AtomicBool>,
}

impl Latest {
    /// Begins to look for them. `wake` is called whenever there is something to `collect`.
    pub fn new(queue: &Path, tag: &[u8], wake: impl Fn() + Send + 'static) -> Self {
        let (requests, requested) = mpsc::sync_channel(1);
        let (answer, answers) = mpsc::channel();
        let is_abandoned = Arc::<AtomicBool>::default();
        let mut reader = LineReader::new(queue.into(), tag.into(), Arc::clone(&is_abandoned));
        let started = thread::Builder::new().spawn(move || {
            while answer.send(reader.read()).is_ok() {
                wake();
                if requested.recv().is_err() {
                    break;
                }
            }
        });
        let remark = started.map_or_else(|error| format!("cannot start a thread: {error}"), |_| "searching…".into());
        let found = Found { remark: Some(remark), ..Found::default() };
        Self { queue: queue.into(), tag: tag.into(), found, requests, answers, is_abandoned }
    }

    pub fn is_of(&self, queue: &Path, tag: &[u8]) -> bool {
        self.queue == queue && self.tag == tag
    }

    /// Asks for the lines that have come since, unless such a request still waits.
    pub fn refresh(&self) {
        let _ = self.requests.try_send(());
    }

    /// Takes in what the thread has found.
    pub fn collect(&mut self) {
        if let Some(found) = self.answers.try_iter().last() {
            self.found = found;
        }
    }
}

impl Drop for Latest {
    fn drop(&mut self) {
        self.is_abandoned.store(true, Relaxed);
    }
}
