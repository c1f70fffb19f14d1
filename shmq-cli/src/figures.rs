//! A queue's figures, as `--json` gives them and the tables show them.

use std::cmp::Reverse;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anstyle::Style;
use serde::{Serialize, Serializer};
use shmq_core::internal::{Exit, Extent, LogReader, SignalName};
use shmq_core::{Error, Inspector, Origin, ProducerStatus};
use shmq_figures::metrics::Sample;
use shmq_figures::sink_table::{SinkFigures, State};
use shmq_figures::traffic::Traffic;
use shmq_text::value::show_size;

use crate::catalog;
use crate::screen::{BAD, DOUBTFUL, FAINT, GOOD, age, number};

/// A lone producer, and so a relay's too, is refused at a little over 80%.
pub const NEARLY_FULL: f64 = 0.75;

/// The names of the fields are the JSON keys, and are promised for good.
#[derive(Serialize)]
pub struct Figures {
    pub name: String,
    pub path: String,
    /// `path`, with all of its bytes.
    #[serde(skip)]
    pub file: PathBuf,
    pub format: u32,
    pub order: &'static str,
    pub size_bytes: u64,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub max_record_bytes: u64,
    pub max_producers: u32,
    pub min_level: &'static str,
    pub tag_levels: Vec<TagLevel>,
    pub lanes_in_use: u32,
    pub appended: u64,
    pub delivered: u64,
    pub pending: u64,
    pub pending_bytes: u64,
    pub dropped: u64,
    pub damaged: u64,
    pub oldest_age_seconds: Option<f64>,
    pub consumer: Option<Consumer>,
    /// Why it is unknown who is alive. `consumer` is then empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lock_error: Option<String>,
    /// What the latest consumer said, even if it has gone.
    pub consumer_errors: Vec<String>,
    /// The largest backlog first.
    pub producers: Vec<Producer>,
    pub sinks: Vec<SinkFigures>,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub history: Option<History>,
    /// What all of these were taken from.
    #[serde(skip)]
    pub sample: Sample,
}

#[derive(Serialize)]
pub struct History {
    pub size_bytes: u64,
    /// Reports of loss count too.
    pub records: u64,
    pub oldest_age_seconds: Option<f64>,
}

impl From<Extent> for History {
    fn from(extent: Extent) -> Self {
        let oldest = extent.begins_at.map(|nanos| SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos));
        let oldest_age_seconds = oldest.map(|time| time.elapsed().unwrap_or_default().as_secs_f64());
        Self { size_bytes: extent.size, records: extent.entries, oldest_age_seconds }
    }
}

#[derive(Serialize)]
pub struct TagLevel {
    pub tag: String,
    pub level: &'static str,
}

#[derive(Serialize)]
pub struct Consumer {
    pub pid: u32,
}

#[derive(Serialize)]
pub struct Producer {
    pub lane: u32,
    #[serde(flatten, serialize_with = "identity")]
    pub origin: Origin,
    pub alive: bool,
    pub appended: u64,
    pub dropped: u64,
    pub pending: u64,
    pub pending_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "ending")]
    pub exit: Option<Exit>,
}

/// The fields of the report of that end.
fn ending<S: Serializer>(exit: &Option<Exit>, serializer: S) -> Result<S::Ok, S::Error> {
    let fields = match *exit {
        Some(Exit::Status(status)) => serde_json::json!({"status": status}),
        Some(Exit::Signal(signal)) => serde_json::json!({"signal": SignalName(signal.into()).to_string()}),
        _ => serde_json::json!({}),
    };
    fields.serialize(serializer)
}

fn identity<S: Serializer>(origin: &Origin, serializer: S) -> Result<S::Ok, S::Error> {
    let tag = String::from_utf8_lossy(origin.tag());
    serde_json::json!({"pid": origin.pid(), "tid": origin.tid(), "uid": origin.uid(), "tag": tag}).serialize(serializer)
}

impl From<ProducerStatus> for Producer {
    fn from(status: ProducerStatus) -> Self {
        let ProducerStatus { lane, origin, alive, appended, dropped, pending, pending_bytes, exit, .. } = status;
        Self { lane, origin, alive, appended, dropped, pending, pending_bytes, exit }
    }
}

impl Figures {
    /// All of them, which takes time in proportion to the backlog.
    pub fn with_traffic(inspector: &Inspector) -> Result<Self, Error> {
        Ok(Self::new(inspector, Sample::with_traffic(inspector)?))
    }

    /// All but the traffic.
    pub fn read(inspector: &Inspector) -> Result<Self, Error> {
        Ok(Self::new(inspector, Sample::of(inspector)?))
    }

    fn new(inspector: &Inspector, sample: Sample) -> Self {
        let Sample { status, sinks, traffic, .. } = sample.clone();
        let mut producers: Vec<Producer> = status.producers.into_iter().map(Into::into).collect();
        producers.sort_by_key(|producer| Reverse((producer.pending_bytes, producer.dropped, producer.appended)));
        let tag_levels = status.tag_levels.iter();
        let tag_levels =
            tag_levels.map(|(tag, level)| TagLevel { tag: String::from_utf8_lossy(tag).into(), level: level.name() });
        Self {
            name: catalog::name_of(inspector.path()).to_string_lossy().into(),
            path: inspector.path().to_string_lossy().into(),
            file: inspector.path().into(),
            format: status.format,
            order: status.order.name(),
            size_bytes: status.size_bytes,
            capacity_bytes: status.capacity_bytes,
            used_bytes: status.used_bytes,
            max_record_bytes: status.max_record as u64,
            max_producers: status.max_producers,
            min_level: status.min_level.name(),
            tag_levels: tag_levels.collect(),
            lanes_in_use: status.lanes_in_use,
            appended: status.appended,
            delivered: status.delivered,
            pending: status.pending,
            pending_bytes: status.pending_bytes,
            dropped: status.dropped,
            damaged: status.damaged,
            oldest_age_seconds: status.oldest.map(|time| time.elapsed().unwrap_or_default().as_secs_f64()),
            consumer: status.consumer.filter(|_| status.lock_error.is_none()).map(|pid| Consumer { pid }),
            lock_error: status.lock_error.map(|error| error.to_string()),
            consumer_errors: status.consumer_status.lines().map(Into::into).collect(),
            producers,
            sinks,
            traffic,
            history: LogReader::extent_beside(inspector.path()).map(Into::into),
            sample,
        }
    }

    /// The share of the blocks that lanes hold, from 0 to 1.
    pub fn fill(&self) -> f64 {
        (self.used_bytes as f64 / self.capacity_bytes.max(1) as f64).min(1.0)
    }

    pub fn is_nearly_full(&self) -> bool {
        self.fill() >= NEARLY_FULL
    }

    pub fn fill_style(&self) -> Style {
        match self.fill() {
            _ if self.is_nearly_full() => BAD,
            ..0.5 => GOOD,
            _ => DOUBTFUL,
        }
    }

    pub fn alive(&self) -> u64 {
        self.producers.iter().filter(|producer| producer.alive).count() as u64
    }

    /// The number of live producers, for people.
    pub fn alive_in_words(&self) -> String {
        if self.lock_error.is_some() { "unknown".into() } else { number(self.alive()) }
    }

    /// A producer's state in a word: for one that has gone, how it ended if that is known.
    pub fn state_of(&self, is_alive: bool, exit: Option<Exit>) -> (String, Style) {
        match exit {
            _ if is_alive => (if self.lock_error.is_some() { "unknown" } else { "alive" }.into(), GOOD),
            Some(Exit::Status(status)) => (format!("exit={status}"), if status == 0 { FAINT } else { BAD }),
            Some(Exit::Signal(signal)) => (SignalName(signal.into()).to_string(), BAD),
            Some(Exit::Unknown) | None => ("gone".into(), FAINT),
        }
    }

    /// What to call each of `consumer_errors`.
    pub fn error_label(&self) -> &'static str {
        if self.consumer.is_some() { "error" } else { "last error" }
    }

    /// The consumer in a few words.
    pub fn consumer_state(&self) -> (String, Style) {
        match &self.consumer {
            None if self.lock_error.is_some() => ("unknown".into(), DOUBTFUL),
            None => ("none".into(), DOUBTFUL),
            Some(Consumer { pid }) if self.consumer_errors.is_empty() => (format!("pid {pid}"), GOOD),
            Some(Consumer { pid }) => (format!("pid {pid}, failing"), BAD),
        }
    }
}

/// `84% of 1 GiB, the oldest 4m old`, if records wait in the sink's spool or relay.
pub fn describe_buffer(sink: &SinkFigures) -> Option<String> {
    let buffer = sink.buffer.filter(|buffer| buffer.used_bytes != 0)?;
    let capacity = show_size(buffer.capacity_bytes);
    Some(format!("{:.0}% of {capacity}, the oldest {} old", buffer.fill() * 100.0, age(buffer.oldest_age_seconds)))
}

pub fn sink_style(sink: &SinkFigures) -> Style {
    match sink.state {
        State::Ok => GOOD,
        State::Blocked | State::Failing => BAD,
        State::Removed | State::Stopped | State::Unknown => DOUBTFUL,
    }
}
