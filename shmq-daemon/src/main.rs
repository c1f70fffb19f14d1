//! `shmqd`, the daemon that drains shmq queues into their sinks.

#![forbid(unsafe_code)]

mod config;
mod sink;
mod typed;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::Parser;
use shmq_core::{Limit, Options, Queue};

use config::{Config, SinkConfig};
use sink::{Receipt, Selection};

#[derive(Parser)]
struct Arguments {
    #[arg(long, required_unless_present = "config", requires = "output")]
    queue: Option<PathBuf>,
    #[arg(long)]
    output: Option<PathBuf>,
    #[arg(long, default_value = "text")]
    format: shmq_program::format::Format,
    #[arg(long)]
    config: Option<PathBuf>,
    #[arg(long)]
    check: bool,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let Arguments { queue, output, format, config, check } = Arguments::parse();
    let (queue, options, sink) = match (config, queue, output) {
        (Some(path), ..) => {
            let mut first = Config::load(&path)?.queues.remove(0);
            (first.queue, first.options, first.sinks.remove(0))
        }
        (_, Some(queue), Some(path)) if path.as_os_str() != "-" => {
            (queue, Options::new(), SinkConfig::of(sink::file::FileSettings { format, path }))
        }
        (_, queue, _) => {
            (queue.unwrap_or_default(), Options::new(), SinkConfig::of(sink::stdout::StdoutSettings { format }))
        }
    };
    if check {
        return Ok(());
    }
    let stop = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(libc::SIGTERM, Arc::clone(&stop))?;
    let mut consumer = Queue::open_or_create(&queue, &options)?.consumer()?;
    let mut output = sink.settings.open(&queue.to_string_lossy())?;
    loop {
        let is_stopping = stop.load(Ordering::Relaxed);
        let batch = consumer.take(Limit::default())?;
        if batch.is_empty() {
            if is_stopping {
                return Ok(());
            }
            consumer.wait(Some(Duration::from_millis(200)))?;
            continue;
        }
        let mut receipt = Receipt::default();
        let outcome = output.send(Selection::new(batch.iter(), shmq_core::Level::Debug), &mut receipt);
        batch.ack_prefix(receipt.settled);
        if let Err(failure) = outcome {
            eprintln!("{}: {}", sink.settings.name(), failure.cause);
            if is_stopping {
                return Ok(());
            }
            std::thread::sleep(failure.retry_after.unwrap_or(Duration::from_millis(200)));
        }
    }
}
