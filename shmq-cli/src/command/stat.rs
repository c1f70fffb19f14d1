//! `shmq stat`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use shmq_core::{Inspector, Level};
use shmq_text::value::show_size;

use crate::figures::{Figures, History, describe_buffer, sink_style};
use crate::screen::{BAD, Count, HEADING, PLAIN, age, number, paint, print, print_json};
use crate::table::{self, cell, count};
use crate::traffic;

/// Show a queue's totals, its consumer, and its sinks, tags, levels and producers
///
/// Totals count from the queue's creation. Tags come in order of RECENT: their records and drops of
/// the last one to two minutes. Producers come in order of backlog; one that has gone keeps its row
/// until another takes its lane.
#[derive(Args)]
#[command(after_help = "Examples:\n  shmq stat app\n  shmq stat app --json | jq .dropped")]
pub struct Stat {
    /// The queue's name, or its path
    pub queue: PathBuf,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Stat {
    pub fn run(&self) -> Result<()> {
        let figures = Figures::with_traffic(&Inspector::open(&self.queue)?)?;
        if self.json {
            print_json(&figures)
        } else {
            print(&(summary(&figures) + &sinks(&figures) + &traffic::tables(&figures.traffic) + &producers(&figures)))
        }
    }
}

fn summary(queue: &Figures) -> String {
    let [size, capacity, used, limit, backlog] =
        [queue.size_bytes, queue.capacity_bytes, queue.used_bytes, queue.max_record_bytes, queue.pending_bytes]
            .map(show_size);
    let oldest = queue.oldest_age_seconds.map(|seconds| format!(", the oldest {} old", age(seconds)));
    let loss = |total| (number(total), if total == 0 { PLAIN } else { BAD });
    let alive = queue.alive_in_words();
    let most = number(queue.max_producers.into());
    let mut lines = vec![
        ("queue", (queue.path.clone(), PLAIN)),
        ("settings", (format!("{size}, {} order, records up to {limit}", queue.order), PLAIN)),
        ("fill", (format!("{:.0}% ({used} of {capacity})", queue.fill() * 100.0), queue.fill_style())),
        ("backlog", (format!("{}, {backlog}{}", Count(queue.pending, "record"), oldest.unwrap_or_default()), PLAIN)),
        ("appended", (number(queue.appended), PLAIN)),
        ("delivered", (number(queue.delivered), PLAIN)),
        ("dropped", loss(queue.dropped)),
        ("damaged", loss(queue.damaged)),
        ("producers", (format!("{alive} alive, of {most} at most"), PLAIN)),
        ("consumer", queue.consumer_state()),
    ];
    lines.extend(queue.history.iter().map(|kept| ("history", (history(kept), PLAIN))));
    let buffers = queue.sinks.iter().filter_map(|sink| {
        let relay = sink.relay.as_deref()?;
        Some(format!("{}, for {} in {relay}", describe_buffer(sink)?, sink.name))
    });
    lines.extend(buffers.map(|buffer| ("buffer", (buffer, PLAIN))));
    lines.extend(levels(queue).map(|levels| ("level", (levels, PLAIN))));
    lines.extend(queue.lock_error.iter().map(|error| ("locks", (error.clone(), BAD))));
    lines.extend(queue.consumer_errors.iter().map(|error| (queue.error_label(), (error.clone(), BAD))));
    let line = |(label, (text, style)): &(&str, (String, _))| {
        format!("{}{}\n", paint(&format!("{label:12}"), HEADING), paint(text, *style))
    };
    lines.iter().map(line).collect()
}

/// `64 MiB with 512,000 records, the oldest 4m old`
fn history(kept: &History) -> String {
    let oldest = kept.oldest_age_seconds.map(|seconds| format!(", the oldest {} old", age(seconds)));
    format!("{} with {}{}", show_size(kept.size_bytes), Count(kept.records, "record"), oldest.unwrap_or_default())
}

/// `warning, debug for web`, unless no level is set.
fn levels(queue: &Figures) -> Option<String> {
    let tags: String = queue.tag_levels.iter().map(|own| format!(", {} for {}", own.level, own.tag)).collect();
    (queue.min_level != Level::Debug.name() || !tags.is_empty()).then(|| format!("{}{tags}", queue.min_level))
}

fn sinks(queue: &Figures) -> String {
    if queue.sinks.is_empty() {
        return String::new();
    }
    let rows = queue.sinks.iter().map(|sink| {
        [
            cell(sink.state.name(), sink_style(sink)),
            count(sink.backlog, PLAIN),
            count(sink.delivered, PLAIN),
            count(sink.rejected, BAD),
            count(sink.missed, BAD),
            cell(&sink.name, PLAIN),
        ]
    });
    format!("\n{}", table::render(["STATE", ">BACKLOG", ">DELIVERED", ">REJECTED", ">MISSED", "SINK"], rows))
}

fn producers(queue: &Figures) -> String {
    if queue.producers.is_empty() {
        return String::new();
    }
    let rows = queue.producers.iter().map(|producer| {
        let (state, style) = queue.state_of(producer.alive, producer.exit);
        [
            cell(producer.origin.pid().to_string(), PLAIN),
            cell(producer.origin.tid().to_string(), PLAIN),
            cell(producer.origin.tag(), PLAIN),
            cell(state, style),
            count(producer.appended, PLAIN),
            count(producer.dropped, BAD),
            count(producer.pending, PLAIN),
            cell(show_size(producer.pending_bytes), PLAIN),
        ]
    });
    format!("\n{}", table::render([">PID", ">TID", "TAG", "STATE", ">APPENDED", ">DROPPED", ">BACKLOG", ">SIZE"], rows))
}
