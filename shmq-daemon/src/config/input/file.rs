//! The keys of a file input.

use std::path::Path;

use clap::ValueEnum;
use serde::Deserialize;
use shmq_core::{Level, Origin};
use shmq_text::reading::{Encoding, Reading, Syntax};
use shmq_text::value;

use crate::config::document::{Fault, Table};
use crate::file_pattern::FilePattern;
use crate::values;

#[derive(Clone, Debug)]
pub struct FileInputConfig {
    pub paths: Vec<FilePattern>,
    exclude: Vec<FilePattern>,
    /// Whether the files that are there at first sight are read from their ends.
    pub starts_at_end: bool,
    pub reading: Reading,
    pub tag: Option<String>,
    /// For the lines that name none.
    pub level: Level,
}

fn take_patterns(
    table: &mut Table<'_>,
    key: &'static str,
    read: impl Fn(&str) -> Result<FilePattern, String>,
) -> Result<Vec<FilePattern>, Fault> {
    let span = table.span_of(key);
    let texts = table.take(key, values::texts)?.unwrap_or_default();
    texts.iter().map(|text| read(text).map_err(|cause| Fault::new(span.clone(), cause))).collect()
}

fn syntax(text: &str) -> Result<Syntax, String> {
    let values: Vec<_> =
        Syntax::value_variants().iter().filter_map(|syntax| Some((syntax.to_possible_value()?, *syntax))).collect();
    value::one_of(text, "a syntax", &Vec::from_iter(values.iter().map(|(value, syntax)| (value.get_name(), *syntax))))
}

fn tag(text: &str) -> Result<String, String> {
    let fits = text.len() <= Origin::MAX_TAG;
    fits.then(|| text.into()).ok_or_else(|| format!("it has {} bytes; give {} at most", text.len(), Origin::MAX_TAG))
}

impl FileInputConfig {
    pub(super) fn read(mut table: Table<'_>, folder: &Path) -> Result<Self, Fault> {
        let span = table.span_of("paths");
        let paths = take_patterns(&mut table, "paths", |text| FilePattern::new(text, folder))?;
        // A name alone is left out wherever it is.
        let anywhere = |text: &str| {
            FilePattern::new(&if text.contains('/') { text.into() } else { format!("/**/{text}") }, folder)
        };
        let exclude = take_patterns(&mut table, "exclude", anywhere)?;
        let start = |text: &str| value::one_of(text, "a place to start at", &[("beginning", false), ("end", true)]);
        let starts_at_end = table.take("start", |input| values::with(input, "\"beginning\" or \"end\"", start))?;
        let reading = Reading {
            parse: table.take("parse", |input| values::with(input, "a syntax such as \"auto\"", syntax))?,
            multiline: table.take("multiline", bool::deserialize)?.unwrap_or(false),
            strip_ansi: table.take("strip_ansi", bool::deserialize)?.unwrap_or(false),
            encoding: table.take("encoding", |input| values::with(input, "an encoding's name", Encoding::named))?,
        };
        let tag = table.take("tag", |input| values::with(input, "a tag", tag))?;
        let level = table.take("level", |input| values::with(input, "a level such as \"info\"", value::level))?;
        table.finish()?;
        if paths.is_empty() {
            return Err(Fault::new(span, "the input has no `paths`; expected some such as [\"/var/log/app/*.log\"]"));
        }
        let (starts_at_end, level) = (starts_at_end.unwrap_or(false), level.unwrap_or(Level::Info));
        Ok(Self { paths, exclude, starts_at_end, reading, tag, level })
    }

    pub fn excludes(&self, path: &Path) -> bool {
        self.exclude.iter().any(|pattern| pattern.matches(path))
    }

    pub fn wants(&self, path: &Path) -> bool {
        self.paths.iter().any(|pattern| pattern.matches(path)) && !self.excludes(path)
    }
}
