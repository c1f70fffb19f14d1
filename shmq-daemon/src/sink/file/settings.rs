//! The keys of a file sink.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use shmq_text::format::Format;
use shmq_text::value;

use super::calendar::Period;
use crate::values;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FileSettings {
    pub(super) path: PathBuf,
    #[serde(default, deserialize_with = "values::format")]
    pub(super) format: Format,
    #[serde(default, deserialize_with = "values::mode")]
    pub(super) mode: Option<u32>,
    #[serde(default, deserialize_with = "values::group")]
    pub(super) group: Option<u32>,
    #[serde(default, deserialize_with = "values::size")]
    pub(super) rotate_size: Option<u64>,
    #[serde(default, deserialize_with = "values::duration")]
    pub(super) rotate_age: Option<Duration>,
    #[serde(default, deserialize_with = "period")]
    pub(super) rotate_at: Option<Period>,
    #[serde(default, deserialize_with = "keep")]
    pub(super) keep: Option<usize>,
    #[serde(default)]
    pub(super) compress: bool,
    #[serde(default, deserialize_with = "fsync")]
    pub(super) fsync: Fsync,
    /// Whether a path that cannot be opened at the start is an error, and no folder is made for it.
    #[serde(skip)]
    pub(super) is_strict: bool,
    /// How many of the path's first components the user did not write. They hold no placeholders.
    #[serde(skip)]
    pub(super) implied_components: usize,
}

/// When written lines are forced to the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Fsync {
    #[default]
    Never,
    Always,
    Within(Duration),
}

fn keep<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    values::number(input, 0..=1_000_000usize)
}

fn period<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Period>, D::Error> {
    let periods = [("hourly", Period::Hour), ("daily", Period::Day), ("weekly", Period::Week)];
    values::with(input, "\"hourly\", \"daily\" or \"weekly\"", |text| {
        value::one_of(text, "a time to rotate at", &periods)
    })
}

fn fsync<'de, D: Deserializer<'de>>(input: D) -> Result<Fsync, D::Error> {
    const EXPECTED: &str = "\"never\", \"always\" or a duration such as \"1s\"";
    values::with(input, EXPECTED, |text| {
        value::one_of(text, "", &[("never", Fsync::Never), ("always", Fsync::Always)])
            .or_else(|_| value::duration(text).map(Fsync::Within))
            .map_err(|_| format!("{text:?} is not an fsync policy; expected {EXPECTED}"))
    })
}

impl FileSettings {
    /// For `--output`.
    pub fn output(path: &Path, format: Format) -> io::Result<Self> {
        let mut settings = Self { path: path.into(), format, is_strict: true, ..Self::default() };
        settings.set_absolute_path(std::path::absolute(path)?);
        Ok(settings)
    }

    /// Replaces the path as it was written with `absolute`, which ends in it.
    pub(super) fn set_absolute_path(&mut self, absolute: PathBuf) {
        let written = self.path.components().filter(|component| *component != std::path::Component::CurDir);
        self.implied_components = absolute.components().count().saturating_sub(written.count());
        self.path = absolute;
    }

    pub(super) fn rotates(&self) -> bool {
        self.rotate_size.is_some() || self.rotate_age.is_some() || self.rotate_at.is_some()
    }
}
