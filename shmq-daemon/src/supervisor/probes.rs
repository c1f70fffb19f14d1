//! What `/metrics`, `/healthz` and `/livez` say.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use shmq_core::{Error, Inspector};
use shmq_figures::metrics::{self, Sample};
use shmq_text::escape::Escaped;

use crate::mutex::lock;

/// A main thread that has been silent for this long is stuck.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);

type Reading = (String, Result<Sample, Error>);

#[derive(Default)]
pub(super) struct Probes {
    /// The name and the path of each configured queue.
    queues: Mutex<Vec<(String, PathBuf)>>,
    /// When the main thread last looked at its tasks, and whether it served a queue then.
    heartbeat: Mutex<Option<(Instant, bool)>>,
}

impl Probes {
    pub(super) fn set_queues(&self, queues: Vec<(String, PathBuf)>) {
        *lock(&self.queues) = queues;
    }

    pub(super) fn beat(&self, is_serving: bool) {
        *lock(&self.heartbeat) = Some((Instant::now(), is_serving));
    }

    fn read_all(&self, read: fn(&Inspector) -> Result<Sample, Error>) -> Vec<Reading> {
        let queues = lock(&self.queues).clone();
        queues.into_iter().map(|(name, path)| (name, Inspector::open(path).and_then(|queue| read(&queue)))).collect()
    }

    /// It takes time in proportion to the backlogs.
    pub(super) fn metrics(&self) -> String {
        let readings = self.read_all(Sample::with_traffic);
        let samples: Vec<_> = readings.iter().map(|(name, sample)| (name.as_str(), sample.as_ref().ok())).collect();
        metrics::render(&samples, false)
    }

    /// A line for each queue that this daemon does not serve, and for each sink that is not well.
    pub(super) fn health_problems(&self) -> String {
        let mut lines = Vec::new();
        for (name, sample) in self.read_all(Sample::of) {
            match sample.map(|sample| sample.status) {
                Err(error) => lines.push(error.to_string()),
                Ok(status) if status.consumer != Some(std::process::id()) => {
                    lines.push(format!("queue {name:?} is not served"))
                }
                Ok(status) => {
                    lines.extend(status.consumer_status.lines().map(|line| format!("queue {name:?}: {line}")))
                }
            }
        }
        lines.iter().map(|line| format!("{}\n", Escaped(line.as_bytes()))).collect()
    }

    /// A line if the daemon itself does not work, whatever its sinks do.
    pub(super) fn life_problems(&self) -> String {
        let problem = match *lock(&self.heartbeat) {
            None => "it is starting\n",
            Some((at, _)) if at.elapsed() > LONGEST_SILENCE => "its main thread is stuck\n",
            Some((_, false)) => "it serves no queue\n",
            Some((_, true)) => "",
        };
        problem.into()
    }
}
