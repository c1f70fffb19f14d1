//! A `[[queue.NAME.sink]]` table.

use std::path::Path;

use glob::Pattern;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use shmq_core::Level;
use shmq_text::value;

use super::document::{Fault, Table};
use crate::sink::dump::DumpSettings;
use crate::sink::{self, Settings, Sink};
use crate::transform::Filter;
use crate::values;

const MAX_PATTERN: usize = 256;

type Reader = fn(Table<'_>) -> Result<Box<dyn Settings>, Fault>;

/// What a sink's table describes.
pub(super) enum SinkTable {
    Sink(SinkConfig),
    Dump(DumpConfig),
}

/// Every type of sink. Its settings derive `Deserialize` with `deny_unknown_fields`.
/// A dump has no reader here, since it is no `Sink`: it is fed from the history.
#[rustfmt::skip]
const TYPES: &[(&str, Option<Reader>)] = &[
    ("file", Some(read::<sink::file::FileSettings>)),
    ("stdout", Some(read::<sink::stdout::StdoutSettings>)),
    ("journald", Some(read::<sink::journald::JournaldSettings>)),
    ("syslog", Some(read::<sink::syslog::SyslogSettings>)),
    ("otlp", Some(read::<sink::otlp::OtlpSettings>)),
    ("opensearch", Some(read::<sink::opensearch::OpenSearchSettings>)),
    ("elasticsearch", Some(read::<sink::opensearch::OpenSearchSettings>)),
    ("dump", None),
];

fn read<T: Settings + DeserializeOwned + 'static>(table: Table<'_>) -> Result<Box<dyn Settings>, Fault> {
    Ok(Box::new(table.rest::<T>()?))
}

/// A list of globs, or a single one.
fn patterns<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Pattern>, D::Error> {
    let expected = "expected a list of tags such as [\"web*\", \"db\"]";
    let texts = values::texts(input).map_err(|_| Error::custom(expected))?;
    let compile = |text: &String| {
        if text.len() > MAX_PATTERN {
            return Err(Error::custom(format!("a pattern has {} bytes; give {MAX_PATTERN} at most", text.len())));
        }
        Pattern::new(text).map_err(|error| Error::custom(format!("{text:?} is not a pattern of tags: {}", error.msg)))
    };
    texts.iter().map(compile).collect()
}

fn spool_size(text: &str) -> Result<u64, String> {
    let size = Some(value::size(text)?).filter(|size| (1 << 20..=1 << 40).contains(size));
    size.ok_or_else(|| format!("{text:?} is out of range for a spool; give 1MiB to 1TiB"))
}

#[derive(Debug)]
pub struct SinkConfig {
    pub filter: Filter,
    pub is_best_effort: bool,
    /// The size of its spool.
    pub spool: Option<u64>,
    pub settings: Box<dyn Settings>,
}

impl SinkConfig {
    /// A sink that must get every record.
    pub fn of(settings: impl Settings + 'static) -> Self {
        Self { filter: Filter::EVERYTHING, is_best_effort: false, spool: None, settings: Box::new(settings) }
    }

    pub fn id(&self) -> u64 {
        sink::sink_id(&self.settings.name())
    }

    /// Makes the sink for the queue named `queue`.
    pub fn open(&self, queue: &str) -> Result<Box<dyn Sink>, String> {
        self.settings.open(queue).map_err(|cause| format!("cannot open {}: {cause}", self.settings.name()))
    }

    /// Whether it asks to go at its own pace.
    pub fn wants_buffer(&self) -> bool {
        self.is_best_effort || self.spool.is_some()
    }
}

/// A sink of the type `dump`.
#[derive(Clone, Debug)]
pub struct DumpConfig {
    /// The records that call for a dump.
    pub filter: Filter,
    pub settings: DumpSettings,
}

impl SinkTable {
    pub(super) fn name(&self) -> String {
        match self {
            Self::Sink(sink) => sink.settings.name(),
            Self::Dump(dump) => dump.settings.name(),
        }
    }

    pub(super) fn read(mut table: Table<'_>, folder: &Path) -> Result<Self, Fault> {
        let span = table.span.clone();
        let choose = |text: &str| value::one_of(text, "a type of sink", TYPES);
        let reader: Option<Option<Reader>> =
            table.take("type", |input| values::with(input, "a type of sink", choose))?;
        let Some(reader) = reader else {
            let types: Vec<_> = TYPES.iter().map(|(name, _)| *name).collect();
            return Err(Fault::new(span, format!("the sink has no `type`; expected one of {}", types.join(", "))));
        };
        let level = table.take("level", |input| values::with(input, "a level such as \"warning\"", value::level))?;
        let tags_span = table.span_of("tags");
        let tags = table.take("tags", patterns)?;
        if tags.as_ref().is_some_and(Vec::is_empty) {
            return Err(Fault::new(tags_span, "with no tags the sink would get nothing; leave the key out for all"));
        }
        let exclude_tags = table.take("exclude_tags", patterns)?.unwrap_or_default();
        let Some(reader) = reader else {
            let mut settings: DumpSettings = table.rest()?;
            settings.finish(folder).map_err(|cause| Fault::new(span, cause))?;
            let filter = Filter { level: level.unwrap_or(Level::Error), tags, exclude_tags };
            return Ok(Self::Dump(DumpConfig { filter, settings }));
        };
        let filter = Filter { level: level.unwrap_or(Level::Debug), tags, exclude_tags };
        let spool = table.take("spool", |input| values::with(input, "a size such as \"1GiB\"", spool_size))?;
        let is_best_effort = table.take("best_effort", bool::deserialize)?.unwrap_or(false);
        let mut settings = reader(table)?;
        settings.finish(folder).map_err(|cause| Fault::new(span, cause))?;
        Ok(Self::Sink(SinkConfig { filter, is_best_effort, spool, settings }))
    }
}
