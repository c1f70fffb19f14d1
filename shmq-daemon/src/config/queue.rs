//! A `[queue.NAME]` table.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use shmq_core::{Level, Options};
use shmq_text::options::GivenOptions;
use shmq_text::value;

use super::document::{Fault, Table};
use super::input::Inputs;
use super::sink::{DumpConfig, SinkConfig, SinkTable};
use super::transforms::read_transforms;
use super::worker::Worker;
use crate::digest::digest;
use crate::transform::Transforms;
use crate::values;

/// As many sinks as one queue's checkpoint has room for.
pub const MAX_SINKS: usize = 16;
const _: () = assert!(MAX_SINKS <= shmq_core::internal::HistoryWriter::BOOKMARKS);

pub const DEFAULT_MAX_DELAY: Duration = Duration::from_millis(10);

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
    /// How long a record may wait while the queue's task lingers.
    pub max_delay: Duration,
    pub reports_exits: bool,
    pub worker: Worker,
    pub inputs: Inputs,
    pub transforms: Arc<Transforms>,
    pub sinks: Vec<Arc<SinkConfig>>,
    /// The size of its history.
    pub history: Option<u64>,
    pub dumps: Vec<DumpConfig>,
}

/// How the names of the files in `state_dir` begin that belong to the queue with this `name`.
pub fn state_prefix(name: &str) -> String {
    let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || "_-".contains(*letter);
    let readable: String = name.chars().filter(is_plain).take(40).collect();
    format!("{readable}-{:08x}.", digest(name.as_bytes()) as u32)
}

fn read_options(table: &mut Table<'_>) -> Result<Options, Fault> {
    let limit_span = table.span_of("max_record");
    let given = GivenOptions {
        size: table.take("size", values::size)?,
        order: table.take("order", |input| values::with(input, "\"clock\", \"ticket\" or \"quick\"", value::order))?,
        producers: table.take("producers", |input| values::number(input, 1..=65_535u32))?,
        max_record: table.take("max_record", values::size)?,
        mode: table.take("mode", values::mode)?,
        group: table.take("group", values::group)?,
    };
    // The limit is checked by itself first, so that an error points to its line and not to that of `size`.
    let limit_alone = GivenOptions { max_record: given.max_record, ..GivenOptions::default() };
    limit_alone.to_options().check().map_err(|error| Fault::new(limit_span, error.to_string()))?;
    Ok(given.to_options())
}

pub(super) fn read_queue(
    name: String,
    mut table: Table<'_>,
    workers: &BTreeMap<String, Worker>,
    folder: &Path,
) -> Result<QueueConfig, Fault> {
    let span = table.span.clone();
    let size_span = table.span_of("size");
    let path_span = table.span_of("path");
    let path = table.take("path", PathBuf::deserialize)?;
    if let Some(path) = &path {
        values::check_path(path).map_err(|cause| Fault::new(path_span, cause))?;
    }
    let options = read_options(&mut table)?;
    let min_level = table.take("min_level", |input| values::with(input, "a level such as \"info\"", value::level))?;
    let max_delay =
        table.take("max_delay", |input| values::with(input, "a duration such as \"10ms\"", value::duration))?;
    let max_delay = max_delay.unwrap_or(DEFAULT_MAX_DELAY);
    let reports_exits = table.take("report_exits", bool::deserialize)?.unwrap_or(false);
    let history =
        table.take("history", |input| values::with(input, "a size such as \"64MiB\"", values::history_size))?;
    let transforms = read_transforms(&mut table)?.into();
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
    let inputs = Inputs::read(table.take_array("input", &header.replace(".sink]]", ".input]]"))?)?;
    table.finish()?;
    options.check().map_err(|error| Fault::new(size_span, error.to_string()))?;

    let (sinks, dumps) = read_sinks(tables, history.is_some())?;
    if sinks.is_empty() && history.is_none() {
        return Err(Fault::new(span, format!("queue {name:?} has no sink; expected a table {header}, or a `history`")));
    }
    let queue = match path {
        Some(path) => folder.join(path),
        None if name.contains('/') => folder.join(&name),
        None => name.clone().into(),
    };
    let worker = worker.unwrap_or_else(|| workers["pool"].clone());
    Ok(QueueConfig {
        name,
        queue,
        options,
        expects_geometry: true,
        min_level,
        max_delay,
        reports_exits,
        worker,
        inputs,
        transforms,
        sinks,
        history,
        dumps,
    })
}

fn read_sinks(tables: Vec<Table<'_>>, has_history: bool) -> Result<(Vec<Arc<SinkConfig>>, Vec<DumpConfig>), Fault> {
    let mut sinks = Vec::new();
    let mut dumps = Vec::new();
    let mut names = Vec::new();
    for table in tables {
        let span = table.span.clone();
        if names.len() == MAX_SINKS {
            return Err(Fault::new(span, format!("a queue can have {MAX_SINKS} sinks at most")));
        }
        let folder = table.folder();
        let sink = SinkTable::read(table, folder)?;
        let name = sink.name();
        if names.contains(&name) {
            let other_way = if name.starts_with("opensearch ") { ", or give one a `cluster`" } else { "" };
            return Err(Fault::new(
                span,
                format!("the queue has the sink \"{name}\" already; remove one of them{other_way}"),
            ));
        }
        names.push(name);
        match sink {
            SinkTable::Sink(sink) => sinks.push(sink.into()),
            SinkTable::Dump(dump) if has_history => dumps.push(dump),
            SinkTable::Dump(_) => {
                let cause = "a dump is taken from the queue's history; give the queue one, as in history = \"64MiB\"";
                return Err(Fault::new(span, cause));
            }
        }
    }
    Ok((sinks, dumps))
}
