//! The `[worker.NAME]` tables.

use std::collections::BTreeMap;

use shmq_core::dispatch::ThreadOptions;

use super::document::{Fault, Table};
use crate::values;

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

/// The workers that a queue may name: `thread`, `pool`, and those of `tables`.
pub(super) fn read_workers(tables: Vec<(String, Table<'_>)>) -> Result<BTreeMap<String, Worker>, Fault> {
    let pool = WorkerConfig { threads: default_threads("pool"), options: ThreadOptions::named("pool") };
    let mut workers = BTreeMap::from([("thread".into(), Worker::Thread), ("pool".into(), Worker::Shared(pool))]);
    for (name, table) in tables {
        let worker = read_worker(&name, table)?;
        workers.insert(name, Worker::Shared(worker));
    }
    Ok(workers)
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
    if let Some(nice) = nice {
        options = options.nice(nice);
    }
    if let Some(priority) = priority {
        options = options.critical(priority);
    }
    if let Some(cpu) = cpu {
        options = options.cpu(cpu);
    }
    Ok(WorkerConfig { threads: threads.unwrap_or_else(|| default_threads(name)), options })
}
