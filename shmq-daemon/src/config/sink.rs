//! A `[[queue.NAME.sink]]` table.

use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use shmq_core::Level;
use shmq_program::value;

use super::document::{Fault, Table};
use crate::sink::{self, Settings};
use crate::values;

type Reader = fn(Table<'_>) -> Result<Box<dyn Settings>, Fault>;

/// Every type of sink. Its settings derive `Deserialize` with `deny_unknown_fields`.
#[rustfmt::skip]
const TYPES: &[(&str, Reader)] = &[
    ("file", read::<sink::file::FileSettings>),
    ("stdout", read::<sink::stdout::StdoutSettings>),
    ("journald", read::<sink::journald::JournaldSettings>),
    ("syslog", read::<sink::syslog::SyslogSettings>),
    ("otlp", read::<sink::otlp::OtlpSettings>),
];

fn read<T: Settings + DeserializeOwned + 'static>(table: Table<'_>) -> Result<Box<dyn Settings>, Fault> {
    Ok(Box::new(table.rest::<T>()?))
}

#[derive(Debug)]
pub struct SinkConfig {
    /// The least severe level that it gets.
    pub level: Level,
    pub is_best_effort: bool,
    pub settings: Box<dyn Settings>,
}

impl SinkConfig {
    /// A sink that must get every record.
    pub fn of(settings: impl Settings + 'static) -> Self {
        Self { level: Level::Debug, is_best_effort: false, settings: Box::new(settings) }
    }

    pub(super) fn read(mut table: Table<'_>, folder: &Path) -> Result<Self, Fault> {
        let span = table.span.clone();
        let choose = |text: &str| value::one_of(text, "a type of sink", TYPES);
        let reader: Option<Reader> = table.take("type", |input| values::with(input, "a type of sink", choose))?;
        let Some(reader) = reader else {
            let types: Vec<_> = TYPES.iter().map(|(name, _)| *name).collect();
            return Err(Fault::new(span, format!("the sink has no `type`; expected one of {}", types.join(", "))));
        };
        let level = table.take("level", |input| values::with(input, "a level such as \"warning\"", value::level))?;
        let is_best_effort = table.take("best_effort", bool::deserialize)?.unwrap_or(false);
        let mut settings = reader(table)?;
        settings.finish(folder).map_err(|cause| Fault::new(span, cause))?;
        Ok(Self { level: level.unwrap_or(Level::Debug), is_best_effort, settings })
    }
}
