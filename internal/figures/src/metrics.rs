//! Queues' figures in Prometheus's text format.

use std::fmt::{Display, Write};

use shmq_core::{Error, Inspector, ProducerStatus, Status};

use crate::earlier_drops::EarlierDrops;
use crate::sink_table::{BufferFigures, SinkFigures, State, read_sinks};
use crate::traffic::{LevelFigures, TagFigures, Traffic};
use shmq_text::escape::Escaped;

/// All that is known of one queue at one moment.
#[derive(Clone)]
pub struct Sample {
    /// The queue's own figures.
    pub status: Status,
    /// Those of its sinks.
    pub sinks: Vec<SinkFigures>,
    /// Those by tag and by level, if they were asked for.
    pub traffic: Traffic,
    /// The part of `status.dropped` that happened in earlier files of the queue.
    pub earlier_drops: EarlierDrops,
}

impl Sample {
    /// Reads all but the traffic.
    pub fn of(inspector: &Inspector) -> Result<Self, Error> {
        let mut status = inspector.status()?;
        let earlier_drops = EarlierDrops::of(inspector);
        status.dropped = status.dropped.saturating_add(earlier_drops.records);
        Ok(Self { sinks: read_sinks(inspector, &status), status, traffic: Traffic::default(), earlier_drops })
    }

    /// Reads all, which takes time in proportion to the backlog.
    pub fn with_traffic(inspector: &Inspector) -> Result<Self, Error> {
        let sample = Self::of(inspector)?;
        let mut traffic = Traffic::of(inspector, &sample.status)?;
        if let Some(without_tag) = traffic.by_tag.last_mut() {
            without_tag.dropped = without_tag.dropped.saturating_add(sample.earlier_drops.records);
        }
        Ok(Self { traffic, ..sample })
    }
}

/// A name, its help, and how to read it. A name that ends in `_total` is a counter.
type Metric<T> = (&'static str, &'static str, fn(&T) -> u64);

const OF_QUEUES: [Metric<Status>; 10] = [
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
const OF_LIVE_PROCESSES: [Metric<Status>; 3] = [
    ("producers", "Producers that are alive.", |queue| queue.producers.iter().filter(|one| one.alive).count() as u64),
    ("consumer_up", "Whether the queue has a consumer.", |queue| queue.consumer.is_some().into()),
    ("consumer_errors", "Errors that the consumer reports now, such as failing sinks.", |queue| {
        queue.consumer.map_or(0, |_| queue.consumer_status.lines().count() as u64)
    }),
];

const OF_SINKS: [Metric<SinkFigures>; 5] = [
    ("sink_up", "Whether the sink is served and well.", |sink| (sink.state == State::Ok).into()),
    ("sink_backlog_records", "Records that wait for the sink.", |sink| sink.backlog),
    ("sink_delivered_records_total", "Records that the sink has taken.", |sink| sink.delivered),
    ("sink_rejected_records_total", "Records that the sink will never take.", |sink| sink.rejected),
    ("sink_missed_records_total", "Records lost on their way to the sink.", |sink| sink.missed),
];

const OF_BUFFERS: [Metric<BufferFigures>; 2] = [
    ("sink_buffer_used_bytes", "Bytes that wait in the sink's spool or relay.", |buffer| buffer.used_bytes),
    ("sink_buffer_capacity_bytes", "Bytes of all blocks of the sink's spool or relay.", |buffer| buffer.capacity_bytes),
];

/// What waits is a gauge apart, since a consumer that does not count may take it, and a sum would then fall.
const OF_TAGS: [Metric<TagFigures>; 7] = [
    ("tag_delivered_records_total", "Records of the tag that were acknowledged.", |tag| tag.counted.records),
    ("tag_delivered_bytes_total", "Payload bytes of the tag that were acknowledged.", |tag| tag.counted.bytes),
    ("tag_reported_drops_total", "Refused records of the tag whose report was delivered.", |tag| tag.counted.dropped),
    ("tag_pending_records", "Records of the tag that wait.", |tag| tag.waiting.records),
    ("tag_pending_bytes", "Payload bytes of the tag that wait.", |tag| tag.waiting.bytes),
    ("tag_pending_drops", "Refused records of the tag whose report waits.", |tag| tag.waiting.dropped),
    ("tag_recent_records", "Records and drops of the tag since the last minute began.", |tag| tag.recent),
];

const OF_LEVELS: [Metric<LevelFigures>; 3] = [
    ("level_delivered_records_total", "Records of the level that were acknowledged.", |level| level.counted.records),
    ("level_delivered_bytes_total", "Payload bytes of the level that were acknowledged.", |level| level.counted.bytes),
    ("level_pending_records", "Records of the level that wait.", |level| level.pending),
];

const OF_PRODUCERS: [Metric<ProducerStatus>; 3] = [
    ("producer_appended_records_total", "Records accepted from a live producer.", |producer| producer.appended),
    ("producer_dropped_records_total", "Records of a live producer that were refused.", |producer| producer.dropped),
    ("producer_pending_bytes", "Bytes that wait in a live producer's lane.", |producer| producer.pending_bytes),
];

/// `queues` has each one's name, and its sample if it could be read.
pub fn render(queues: &[(&str, Option<&Sample>)], with_producers: bool) -> String {
    let mut out = String::new();
    let of_queue = |name: &str| label("queue", name.as_bytes());
    let up = queues.iter().map(|(name, sample)| (of_queue(name), u8::from(sample.is_some())));
    write_family(&mut out, "up", "Whether the queue can be read.", up);

    let samples: Vec<_> = queues.iter().filter_map(|&(name, sample)| Some((of_queue(name), sample?))).collect();
    let statuses: Vec<_> = samples.iter().map(|(labels, sample)| (labels.clone(), &sample.status)).collect();
    let known: Vec<_> = statuses.iter().filter(|(_, status)| status.lock_error.is_none()).cloned().collect();
    write_families(&mut out, &OF_QUEUES, &statuses);
    write_families(&mut out, &OF_LIVE_PROCESSES, &known);
    let ages = statuses.iter().filter_map(|(labels, status)| {
        let age = status.oldest.map(|time| time.elapsed().unwrap_or_default().as_secs_f64());
        Some((labels, age.or((status.pending == 0).then_some(0.0))?))
    });
    write_family(&mut out, "oldest_record_age_seconds", "Age of the oldest record that waits.", ages);

    let mut sinks = Vec::new();
    for (labels, sample) in &samples {
        for (at, sink) in sample.sinks.iter().enumerate() {
            // Two long names may be equal as far as they are kept, and a series must not come twice.
            let is_repeated = sample.sinks[..at].iter().any(|earlier| earlier.name == sink.name);
            let name = if is_repeated { format!("{} #{}", sink.name, at + 1) } else { sink.name.clone() };
            sinks.push((format!("{labels},{}", label("sink", name.as_bytes())), sink));
        }
    }
    write_families(&mut out, &OF_SINKS, &sinks);
    let buffers: Vec<_> =
        sinks.iter().filter_map(|(labels, sink)| Some((labels.clone(), sink.buffer.as_ref()?))).collect();
    write_families(&mut out, &OF_BUFFERS, &buffers);
    let ages = buffers.iter().map(|(labels, buffer)| (labels, buffer.oldest_age_seconds));
    let help = "Age of the oldest record that waits in the sink's spool or relay.";
    write_family(&mut out, "sink_buffer_oldest_record_age_seconds", help, ages);

    let mut tags = Vec::new();
    let mut levels = Vec::new();
    for (labels, Sample { traffic, .. }) in &samples {
        tags.extend(traffic.by_tag.iter().map(|tag| (format!("{labels},{}", tag_label(&tag.tag)), tag)));
        let of_level = |level: &LevelFigures| format!("{labels},level=\"{}\"", level.level.unwrap_or_default());
        levels.extend(traffic.by_level.iter().map(|level| (of_level(level), level)));
    }
    write_families(&mut out, &OF_TAGS, &tags);
    write_families(&mut out, &OF_LEVELS, &levels);

    let mut producers = Vec::new();
    for (labels, status) in known.iter().filter(|_| with_producers) {
        for producer in status.producers.iter().filter(|producer| producer.alive) {
            let tag = label("tag", producer.origin.tag());
            let pid = producer.origin.pid();
            let lane = producer.lane;
            producers.push((format!("{labels},{tag},pid=\"{pid}\",lane=\"{lane}\""), producer));
        }
    }
    write_families(&mut out, &OF_PRODUCERS, &producers);
    out
}

fn label(name: &str, value: &[u8]) -> String {
    format!("{name}=\"{}\"", Escaped(value).to_string().replace('\\', "\\\\").replace('"', "\\\""))
}

/// A tag's own backslashes are doubled, or a newline and the text `\n` would make the same series twice.
fn tag_label(tag: &[u8]) -> String {
    let pieces: Vec<_> = tag.split(|&byte| byte == b'\\').collect();
    label("tag", &pieces.join(&b"\\\\"[..]))
}

fn write_families<T>(out: &mut String, metrics: &[Metric<T>], subjects: &[(String, &T)]) {
    for (name, help, read) in metrics {
        write_family(out, name, help, subjects.iter().map(|(labels, subject)| (labels, read(subject))));
    }
}

fn write_family(out: &mut String, name: &str, help: &str, series: impl Iterator<Item = (impl Display, impl Display)>) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    for (at, (labels, value)) in series.enumerate() {
        if at == 0 {
            let _ = writeln!(out, "# HELP shmq_{name} {help}\n# TYPE shmq_{name} {kind}");
        }
        let _ = writeln!(out, "shmq_{name}{{{labels}}} {value}");
    }
}
