//! `shmq metrics`.

use std::fmt::Write;

use anyhow::Result;
use clap::Args;
use shmq_program::escape::Escaped;

use super::options::Selection;
use crate::figures::{Figures, Producer};
use crate::screen::print;
use crate::survey::{Reading, Survey};

const EXAMPLE: &str = "\
Example, for node_exporter's textfile collector:
  shmq metrics > shmq.prom.new && mv shmq.prom.new shmq.prom";

/// Print the queues' figures in Prometheus's text format
#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub struct Metrics {
    #[command(flatten)]
    pub selection: Selection,

    /// Add series for each live producer
    #[arg(long)]
    producers: bool,
}

/// A name, its help, and how to read it. A name that ends in `_total` is a counter.
type Metric<T> = (&'static str, &'static str, fn(&T) -> u64);

const OF_QUEUES: [Metric<Figures>; 10] = [
    ("capacity_bytes", "Bytes of all blocks.", |queue| queue.capacity_bytes),
    ("used_bytes", "Bytes of the blocks that lanes hold.", |queue| queue.used_bytes),
    ("pending_records", "Records that wait.", |queue| queue.pending),
    ("pending_bytes", "Bytes of the records that wait.", |queue| queue.pending_bytes),
    ("appended_records_total", "Records accepted.", |queue| queue.appended),
    ("delivered_records_total", "Records acknowledged by a consumer.", |queue| queue.delivered),
    ("dropped_records_total", "Records refused for want of room.", |queue| queue.dropped),
    ("damaged_records_total", "Records passed over in damaged lanes.", |queue| queue.damaged),
    ("max_producers", "Producers that may append at once.", |queue| queue.max_producers.into()),
    ("locks_readable", "Whether it is known who is alive.", |queue| queue.lock_error.is_none().into()),
];

/// These are left out while it is unknown who is alive.
const OF_THE_LIVING: [Metric<Figures>; 3] = [
    ("producers", "Producers that are alive.", Figures::alive),
    ("consumer_up", "Whether the queue has a consumer.", |queue| queue.consumer.is_some().into()),
    ("consumer_errors", "Errors that the consumer reports now, such as failing sinks.", |queue| {
        queue.consumer.as_ref().map_or(0, |_| queue.consumer_errors.len() as u64)
    }),
];

const OF_PRODUCERS: [Metric<Producer>; 3] = [
    ("producer_appended_records_total", "Records accepted from a live producer.", |producer| producer.appended),
    ("producer_dropped_records_total", "Records of a live producer that were refused.", |producer| producer.dropped),
    ("producer_pending_bytes", "Bytes that wait in a live producer's lane.", |producer| producer.pending_bytes),
];

impl Metrics {
    pub fn run(&self) -> Result<()> {
        let (survey, mut out) = (Survey::take(&self.selection.queues), String::new());
        let of_queue = |name: &str| label("queue", name.as_bytes());
        let up = survey.readings.iter().map(|reading| (of_queue(reading.name()), u8::from(reading.figures().is_ok())));
        family(&mut out, "up", "Whether the queue can be read.", up);

        let queues = survey.readings.iter().flat_map(Reading::figures);
        for (name, help, read) in OF_QUEUES {
            family(&mut out, name, help, queues.clone().map(|queue| (of_queue(&queue.name), read(queue))));
        }
        let known = queues.clone().filter(|queue| queue.lock_error.is_none());
        for (name, help, read) in OF_THE_LIVING {
            family(&mut out, name, help, known.clone().map(|queue| (of_queue(&queue.name), read(queue))));
        }
        let ages = queues.filter_map(|queue| {
            Some((of_queue(&queue.name), queue.oldest_age_seconds.or((queue.pending == 0).then_some(0.0))?))
        });
        family(&mut out, "oldest_record_age_seconds", "Age of the oldest record that waits.", ages);

        let producers = known.flat_map(|queue| queue.producers.iter().map(move |producer| (queue, producer)));
        let producers = producers.filter(|(_, producer)| self.producers && producer.alive).map(|(queue, producer)| {
            let (tag, pid, lane) = (label("tag", producer.origin.tag()), producer.origin.pid(), producer.lane);
            (format!("{},{tag},pid=\"{pid}\",lane=\"{lane}\"", of_queue(&queue.name)), producer)
        });
        for (name, help, read) in OF_PRODUCERS {
            family(&mut out, name, help, producers.clone().map(|(labels, producer)| (labels, read(producer))));
        }
        print(&out)?;
        Ok(survey.conclude()?)
    }
}

fn label(name: &str, value: &[u8]) -> String {
    format!("{name}=\"{}\"", Escaped(value).to_string().replace('\\', "\\\\").replace('"', "\\\""))
}

fn family(out: &mut String, name: &str, help: &str, series: impl Iterator<Item = (String, impl std::fmt::Display)>) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    for (at, (labels, value)) in series.enumerate() {
        if at == 0 {
            let _ = writeln!(out, "# HELP shmq_{name} {help}\n# TYPE shmq_{name} {kind}");
        }
        let _ = writeln!(out, "shmq_{name}{{{labels}}} {value}");
    }
}
