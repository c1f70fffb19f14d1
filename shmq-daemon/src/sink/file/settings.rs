//! The keys of a file sink.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use shmq_program::format::Format;
use shmq_program::value;

use crate::values;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FileSettings {
    pub(super) path: PathBuf,
    #[serde(default, deserialize_with = "values::format")]
    pub(super) format: Format,
    #[serde(default, deserialize_with = "values::mode")]
    pub(super) mode: Option<u32>,
    #[serde(default, deserialize_with = "values::size")]
    pub(super) rotate_size: Option<u64>,
    #[serde(default, deserialize_with = "values::duration")]
    pub(super) rotate_age: Option<Duration>,
    #[serde(default, deserialize_with = "keep")]
    pub(super) keep: Option<usize>,
    #[serde(default)]
    pub(super) compress: bool,
    #[serde(default, deserialize_with = "fsync")]
    pub(super) fsync: Fsync,
    /// Whether a path that cannot be opened at the start is an error, and no folder is made for it.
    #[serde(skip)]
    pub(super) is_strict: bool,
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
    pub fn output(path: PathBuf, format: Format) -> Self {
        Self { path, format, is_strict: true, ..Self::default() }
    }

    pub(super) fn rotates(&self) -> bool {
        self.rotate_size.is_some() || self.rotate_age.is_some()
    }
}
