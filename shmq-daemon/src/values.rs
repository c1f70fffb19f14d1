//! Values of the configuration, read as people type them.
//!
//! Use these as `#[serde(default, deserialize_with = "values::duration")]`, on a field of the value's
//! type or an `Option` of it. The error then carries the value's line.

use std::fmt;
use std::time::Duration;

use serde::de::{Deserializer, Error, Visitor};
use shmq_text::value;

struct Text<F>(F, &'static str);

impl<T, F: FnOnce(&str) -> Result<T, String>> Visitor<'_> for Text<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.1)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        self.0(text).map_err(E::custom)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

/// Reads a string, or an integer as its digits, with `parse`. `expected` is for other types.
pub fn with<'de, D: Deserializer<'de>, T, U: From<T>>(
    input: D,
    expected: &'static str,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<U, D::Error> {
    input.deserialize_any(Text(parse, expected)).map(U::from)
}

/// A whole number within `range`.
pub fn number<'de, D: Deserializer<'de>, T, U: From<T>>(
    input: D,
    range: std::ops::RangeInclusive<T>,
) -> Result<U, D::Error>
where
    T: std::str::FromStr + PartialOrd + fmt::Display,
{
    with(input, "a whole number", |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a whole number from {} to {}, not {text}", range.start(), range.end()))
    })
}

/// A list of strings, or a single one.
pub fn texts<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    #[derive(serde::Deserialize)]
    #[serde(untagged, expecting = "expected a list of strings, such as [\"one\", \"two\"]")]
    enum Texts {
        One(String),
        Several(Vec<String>),
    }
    Ok(match serde::Deserialize::deserialize(input)? {
        Texts::One(text) => vec![text],
        Texts::Several(texts) => texts,
    })
}

/// Bytes.
pub fn size<'de, D: Deserializer<'de>, U: From<u64>>(input: D) -> Result<U, D::Error> {
    with(input, "a size such as \"32MiB\"", value::size)
}

/// The size of a history, from its text.
pub fn history_size(text: &str) -> Result<u64, String> {
    let size = Some(value::size(text)?).filter(|size| (64 << 10..=1 << 40).contains(size));
    size.ok_or_else(|| format!("{text:?} is out of range for a history; give 64KiB to 1TiB"))
}

/// A time for a stop, from its text. With none a failing sink gets one more try.
pub fn stop_timeout(text: &str) -> Result<Duration, String> {
    let timeout = Some(value::duration(text)?).filter(|timeout| timeout.as_secs() <= 24 * 3600);
    timeout.ok_or_else(|| format!("{text:?} is out of range for a stop; give 0s to 1d"))
}

/// A duration above zero.
pub fn duration<'de, D: Deserializer<'de>, U: From<Duration>>(input: D) -> Result<U, D::Error> {
    with(input, "a duration such as \"5s\"", |text| match value::duration(text)? {
        Duration::ZERO => Err(format!("{text:?} is no time at all; expected a duration such as 5s")),
        duration => Ok(duration),
    })
}

/// A format's name.
pub fn format<'de, D: Deserializer<'de>>(input: D) -> Result<shmq_text::format::Format, D::Error> {
    with(input, "\"text\", \"json\" or \"raw\"", str::parse::<shmq_text::format::Format>)
}

/// Permission bits. They must be a string: as an integer, `0o660` cannot be told from `432`.
pub fn mode<'de, D: Deserializer<'de>, U: From<u32>>(input: D) -> Result<U, D::Error> {
    let text: Result<String, _> = serde::Deserialize::deserialize(input);
    let text = text.map_err(|_| Error::custom("expected octal digits in quotes, such as \"0660\""))?;
    value::mode(&text).map(U::from).map_err(Error::custom)
}

/// A group's name or number.
pub fn group<'de, D: Deserializer<'de>, U: From<u32>>(input: D) -> Result<U, D::Error> {
    with(input, "a group's name or number", value::group)
}

/// Refuses a `path` that cannot lead to a file, or that was written for a shell.
pub fn check_path(path: &std::path::Path) -> Result<(), String> {
    let text = path.to_string_lossy();
    if path.file_name().is_none() || text.ends_with('/') || text.contains('\0') {
        return Err(format!("`path` is {text:?}; expected the path of a file"));
    }
    if text == "-" || text.starts_with("~/") || text.starts_with('$') {
        return Err(format!("`path` is {text:?}, which only a command line knows; give the path in full"));
    }
    Ok(())
}
