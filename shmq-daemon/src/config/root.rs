//! The configuration as a whole, and the keys at its top.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use shmq_core::Level;
use shmq_text::value;

use super::document::{Fault, Table};
use super::expand::Expander;
use super::include;
use super::queue::{QueueConfig, read_queue};
use super::text_file::TextFile;
use super::worker::read_workers;
use crate::values;

/// Short enough for the backlog to be saved within the 10 s that Docker gives a container to stop.
pub const DEFAULT_STOP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub struct Config {
    /// The least severe of the daemon's own messages that are shown.
    pub log_level: Level,
    /// Where `/metrics` is served.
    pub metrics: Option<String>,
    pub state_dir: Option<PathBuf>,
    /// How long a stop goes on trying a failing sink.
    pub stop_timeout: Duration,
    pub queues: Vec<QueueConfig>,
}

impl Config {
    /// Reads and checks a file, and those that it includes. It touches neither queues nor sinks.
    pub fn load(path: &Path) -> Result<Self, String> {
        Self::read_files(path, TextFile::open_any(path))
    }

    /// The same for a daemon that is at work, and so cannot wait for a pipe.
    pub fn reload(path: &Path) -> Result<Self, String> {
        Self::read_files(path, TextFile::open_regular(path))
    }

    fn read_files(path: &Path, file: Result<TextFile, String>) -> Result<Self, String> {
        let mut expander = Expander::default();
        let sources = include::read_all(path, file, &mut expander)?;
        let config = include::merge_all(&sources, &mut expander)
            .and_then(|merged| Self::read(Table::top(merged, &include::FILE_KEYS, &sources)));
        // The warnings may tell why a value is refused.
        if config.as_ref().map_or(true, |config| config.log_level >= Level::Warning) {
            expander.warn_of_unexpanded(&sources);
        }
        config.map_err(|fault| sources.explain(&fault))
    }

    fn read(mut root: Table<'_>) -> Result<Self, Fault> {
        let log_level =
            root.take("log_level", |input| values::with(input, "a level such as \"info\"", value::level))?;
        let metrics =
            root.take("metrics", |input| values::with(input, "an address in quotes", value::listen_address))?;
        let state_dir = read_state_dir(&mut root)?;
        let stop_timeout =
            root.take("stop_timeout", |input| values::with(input, "a duration such as \"20s\"", values::stop_timeout))?;
        let worker_tables = root.take_named("worker")?;
        let queue_tables = root.take_named("queue")?;
        root.finish()?;

        let workers = read_workers(worker_tables)?;

        let mut queues = Vec::new();
        let mut names_by_path = BTreeMap::new();
        for (name, table) in queue_tables {
            let span = table.span.clone();
            let folder = table.folder_of("path");
            let queue = read_queue(name, table, &workers, folder)?;
            if state_dir.is_none() && queue.sinks.iter().any(|sink| sink.spool.is_some()) {
                let cause = "a spool needs a folder; set `state_dir` at the top of the file, or $STATE_DIRECTORY";
                return Err(Fault::new(span, cause));
            }
            let path = shmq_core::locate(&queue.queue).map_err(|error| Fault::new(span.clone(), error.to_string()))?;
            if let Some(other) = names_by_path.insert(path, queue.name.clone()) {
                return Err(Fault::new(span, format!("this is the same queue as {other:?}; give its sinks there")));
            }
            queues.push(queue);
        }
        if queues.is_empty() {
            return Err(Fault::new(0..0, "there is no queue; expected a table such as [queue.app]"));
        }
        let stop_timeout = stop_timeout.unwrap_or(DEFAULT_STOP_TIMEOUT);
        Ok(Self { log_level: log_level.unwrap_or(Level::Info), metrics, state_dir, stop_timeout, queues })
    }
}

fn read_state_dir(root: &mut Table<'_>) -> Result<Option<PathBuf>, Fault> {
    let (span, folder) = (root.span_of("state_dir"), root.folder_of("state_dir"));
    let Some(path) = root.take("state_dir", PathBuf::deserialize)? else {
        // systemd puts a colon between several.
        let given = std::env::var_os("STATE_DIRECTORY").unwrap_or_default();
        return Ok(std::env::split_paths(&given).next().filter(|path| path.is_absolute()));
    };
    let text = path.to_string_lossy();
    if text.is_empty() || text.starts_with(['~', '$']) || text.contains('\0') {
        return Err(Fault::new(span, format!("{text:?} is not a folder; give its path in full")));
    }
    Ok(Some(folder.join(path).components().collect()))
}
