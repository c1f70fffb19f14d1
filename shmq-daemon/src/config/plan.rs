//! The file's root, and its `[queue.NAME]` and `[worker.NAME]` tables.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use shmq_core::dispatch::ThreadOptions;
use shmq_core::{Level, Options};
use shmq_program::value;

use super::document::{Fault, Table, decode};
use super::input::InputAddress;
use super::sink::{DumpConfig, SinkConfig, SinkTable};
use crate::values;

/// As many sinks as one queue's checkpoint has room for.
pub const MAX_SINKS: usize = 16;
const _: () = assert!(MAX_SINKS <= shmq_core::internal::BOOKMARKS);
const MAX_FILE: u64 = 16 << 20;

#[derive(Debug)]
pub struct Config {
    /// The least severe of the daemon's own messages that are shown.
    pub log_level: Level,
    /// Where `/metrics` is served.
    pub metrics: Option<String>,
    pub state_dir: Option<PathBuf>,
    pub queues: Vec<QueueConfig>,
}

#[derive(Debug)]
pub struct QueueConfig {
    pub name: String,
    /// A name or a path, as the core takes it.
    pub queue: PathBuf,
    pub options: Options,
    /// Whether a queue that exists with another geometry is worth a warning.
    pub expects_geometry: bool,
    /// Without it, the queue keeps the level that it has.
    pub min_level: Option<Level>,
    pub worker: Worker,
    pub inputs: Vec<InputAddress>,
    pub sinks: Vec<SinkConfig>,
    /// The size of its history.
    pub history: Option<u64>,
    pub dumps: Vec<DumpConfig>,
}

#[derive(Clone, Debug)]
pub enum Worker {
    Thread,
    Shared(WorkerConfig),
}

/// Threads that queues share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WorkerConfig {
    pub threads: usize,
    pub options: ThreadOptions,
}

impl Config {
    /// Reads and checks a file. It touches neither queues nor sinks.
    pub fn load(path: &Path) -> Result<Self, String> {
        let cannot = |cause: String| format!("cannot read the configuration {}: {cause}", path.display());
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes));
        if read.map_err(|error| cannot(error.to_string()))? as u64 == MAX_FILE {
            return Err(cannot(format!("it has {} MiB or more; is it the right file?", MAX_FILE >> 20)));
        }
        let text = decode(&bytes).map_err(cannot)?;
        let absolute = std::path::absolute(path).map_err(|error| cannot(error.to_string()))?;
        let folder = absolute.parent().unwrap_or(&absolute);
        Self::read(&text, folder).map_err(|fault| fault.explain(path, &text))
    }

    fn read(text: &str, folder: &Path) -> Result<Self, Fault> {
        let mut root = Table::parse(text)?;
        let log_level =
            root.take("log_level", |input| values::with(input, "a level such as \"info\"", value::level))?;
        let metrics =
            root.take("metrics", |input| values::with(input, "an address in quotes", value::listen_address))?;
        let state_dir = read_state_dir(&mut root, folder)?;
        let (worker_tables, queue_tables) = (root.take_named("worker")?, root.take_named("queue")?);
        root.finish()?;

        let mut workers = BTreeMap::from([("thread".to_owned(), Worker::Thread)]);
        let pool = WorkerConfig { threads: default_threads("pool"), options: ThreadOptions::named("pool") };
        workers.insert("pool".into(), Worker::Shared(pool));
        for (name, table) in worker_tables {
            let worker = read_worker(&name, table)?;
            workers.insert(name, Worker::Shared(worker));
        }

        let (mut queues, mut paths) = (Vec::new(), BTreeMap::new());
        for (name, table) in queue_tables {
            let span = table.span.clone();
            let queue = read_queue(name, table, &workers, folder)?;
            if state_dir.is_none() && queue.sinks.iter().any(|sink| sink.spool.is_some()) {
                let cause = "a spool needs a folder; set `state_dir` at the top of the file, or $STATE_DIRECTORY";
                return Err(Fault::new(span, cause));
            }
            let path = shmq_core::locate(&queue.queue).map_err(|error| Fault::new(span.clone(), error.to_string()))?;
            if let Some(other) = paths.insert(path, queue.name.clone()) {
                return Err(Fault::new(span, format!("this is the same queue as {other:?}; give its sinks there")));
            }
            queues.push(queue);
        }
        if queues.is_empty() {
            return Err(Fault::new(0..0, "there is no queue; expected a table such as [queue.app]"));
        }
        Ok(Self { log_level: log_level.unwrap_or(Level::Info), metrics, state_dir, queues })
    }
}

fn read_state_dir(root: &mut Table<'_>, folder: &Path) -> Result<Option<PathBuf>, Fault> {
    let span = root.span_of("state_dir");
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

fn default_threads(worker: &str) -> usize {
    if worker == "pool" { std::thread::available_parallelism().map_or(1, usize::from).min(4) } else { 1 }
}

fn read_worker(name: &str, mut table: Table<'_>) -> Result<WorkerConfig, Fault> {
    let span = table.span.clone();
    let threads = table.take("threads", |input| values::number(input, 1..=256usize))?;
    let nice = table.take("nice", |input| values::number(input, -20..=19))?;
    let priority = table.take("priority", |input| values::number(input, 1..=99))?;
    let cpu = table.take("cpu", |input| values::number(input, 0..=1023usize))?;
    table.finish()?;
    if name == "thread" {
        return Err(Fault::new(span, "\"thread\" stands for a queue's own thread; give the worker another name"));
    }
    if nice.is_some() && priority.is_some() {
        return Err(Fault::new(span, "`nice` has no effect on a real-time thread; give `nice` or `priority`"));
    }
    let mut options = ThreadOptions::named(name);
    options = nice.into_iter().fold(options, ThreadOptions::nice);
    options = priority.into_iter().fold(options, ThreadOptions::critical);
    options = cpu.into_iter().fold(options, ThreadOptions::cpu);
    Ok(WorkerConfig { threads: threads.unwrap_or_else(|| default_threads(name)), options })
}

fn read_options(table: &mut Table<'_>) -> Result<Options, Fault> {
    let limit_span = table.span_of("max_record");
    let size = table.take("size", values::size)?;
    let order = table.take("order", |input| values::with(input, "\"clock\" or \"ticket\"", value::order))?;
    let producers = table.take("producers", |input| values::number(input, 1..=65_535u32))?;
    let max_record = table.take("max_record", values::size)?;
    let mode = table.take("mode", values::mode)?;
    let group = table.take("group", |input| values::with(input, "a group's name or number", value::group))?;
    let mut options = size.into_iter().fold(Options::new(), Options::size);
    options = order.into_iter().fold(options, Options::order);
    options = producers.into_iter().fold(options, Options::producers);
    options = max_record.into_iter().fold(options, Options::max_record);
    let limit_alone = max_record.into_iter().fold(Options::new(), Options::max_record);
    limit_alone.check().map_err(|error| Fault::new(limit_span, error.to_string()))?;
    options = mode.into_iter().fold(options, Options::mode);
    Ok(group.into_iter().fold(options, Options::group))
}

fn read_queue(
    name: String,
    mut table: Table<'_>,
    workers: &BTreeMap<String, Worker>,
    folder: &Path,
) -> Result<QueueConfig, Fault> {
    let (span, size_span, path_span) = (table.span.clone(), table.span_of("size"), table.span_of("path"));
    let path = table.take("path", PathBuf::deserialize)?;
    path.as_deref().map_or(Ok(()), values::check_path).map_err(|cause| Fault::new(path_span, cause))?;
    let options = read_options(&mut table)?;
    let min_level = table.take("min_level", |input| values::with(input, "a level such as \"info\"", value::level))?;
    let history =
        table.take("history", |input| values::with(input, "a size such as \"64MiB\"", values::history_size))?;
    let choose = |text: &str| {
        workers.get(text).or_else(|| workers.get(&text.trim().to_lowercase())).cloned().ok_or_else(|| {
            let names: Vec<_> = workers.keys().map(String::as_str).collect();
            format!("there is no [worker.{text}]; expected one of {}", names.join(", "))
        })
    };
    let worker = table.take("worker", |input| values::with(input, "a worker's name", choose))?;
    let is_bare = name.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-".contains(letter));
    let header = if is_bare { format!("[[queue.{name}.sink]]") } else { format!("[[queue.{name:?}.sink]]") };
    let tables = table.take_array("sink", &header)?;
    let inputs = table.take_array("input", &header.replace(".sink]]", ".input]]"))?.into_iter();
    let inputs = inputs.map(|table| InputAddress::read(table, folder)).collect::<Result<_, _>>()?;
    table.finish()?;
    options.check().map_err(|error| Fault::new(size_span, error.to_string()))?;

    let (sinks, dumps) = read_sinks(tables, folder, history.is_some())?;
    if sinks.is_empty() && history.is_none() {
        return Err(Fault::new(span, format!("queue {name:?} has no sink; expected a table {header}, or a `history`")));
    }
    let queue = match path {
        Some(path) => folder.join(path),
        None if name.contains('/') => folder.join(&name),
        None => name.clone().into(),
    };
    let worker = worker.unwrap_or_else(|| workers["pool"].clone());
    Ok(QueueConfig { name, queue, options, expects_geometry: true, min_level, worker, inputs, sinks, history, dumps })
}

fn read_sinks(
    tables: Vec<Table<'_>>,
    folder: &Path,
    has_history: bool,
) -> Result<(Vec<SinkConfig>, Vec<DumpConfig>), Fault> {
    let (mut sinks, mut dumps, mut names) = (Vec::new(), Vec::new(), Vec::new());
    for table in tables {
        let span = table.span.clone();
        if names.len() == MAX_SINKS {
            return Err(Fault::new(span, format!("a queue can have {MAX_SINKS} sinks at most")));
        }
        let sink = SinkTable::read(table, folder)?;
        let name = sink.name();
        if names.contains(&name) {
            return Err(Fault::new(span, format!("the queue has the sink \"{name}\" already; remove one of them")));
        }
        names.push(name);
        match sink {
            SinkTable::Sink(sink) => sinks.push(sink),
            SinkTable::Dump(dump) if has_history => dumps.push(dump),
            SinkTable::Dump(_) => {
                let cause = "a dump is taken from the queue's history; give the queue one, as in history = \"64MiB\"";
                return Err(Fault::new(span, cause));
            }
        }
    }
    Ok((sinks, dumps))
}
