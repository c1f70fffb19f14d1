//! The configuration as TOML, with the place of everything in it.

use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

pub use super::fault::Fault;
use super::sources::Sources;
use super::tree;

/// A table whose keys are taken out as they are understood.
pub struct Table<'a> {
    pub span: Range<usize>,
    entries: DeTable<'a>,
    /// The keys that have been asked for.
    known: Vec<&'static str>,
    sources: &'a Sources,
}

impl<'a> Table<'a> {
    /// The top of the files. The keys in `taken` have been read already.
    pub fn top(entries: DeTable<'a>, taken: &[&'static str], sources: &'a Sources) -> Self {
        Self { span: 0..0, entries, known: taken.into(), sources }
    }

    /// `value` as a table, which is written as `header`.
    fn inner(&self, value: Spanned<DeValue<'a>>, header: &str) -> Result<Self, Fault> {
        match (value.span(), value.into_inner()) {
            (span, DeValue::Table(entries)) => Ok(Self { span, entries, known: Vec::new(), sources: self.sources }),
            (span, _) => Err(Fault::new(span, format!("expected a table that begins with {header}"))),
        }
    }

    /// The folder of the file that has the table. A sink or an input is all in one file.
    pub fn folder(&self) -> &'a Path {
        &self.sources.at(&self.span).folder
    }

    /// The folder of the file that has `key`, or else the table.
    pub fn folder_of(&self, key: &str) -> &'a Path {
        &self.sources.at(&self.span_of(key)).folder
    }

    /// Where the value of `key` is, or else the table.
    pub fn span_of(&self, key: &str) -> Range<usize> {
        self.entries.get(key).map_or(self.span.clone(), Spanned::span)
    }

    fn remove(&mut self, key: &'static str) -> Option<Spanned<DeValue<'a>>> {
        self.known.push(key);
        self.entries.remove(key)
    }

    /// Takes the value of `key`, and reads it with `read`.
    pub fn take<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(ValueDeserializer<'a>) -> Result<T, toml::de::Error>,
    ) -> Result<Option<T>, Fault> {
        let Some(value) = self.remove(key) else { return Ok(None) };
        let span = value.span();
        read(value.into()).map(Some).map_err(|error| Fault { span, ..error.into() })
    }

    /// Takes the tables `[key.NAME]`, with their names.
    pub fn take_named(&mut self, key: &'static str) -> Result<Vec<(String, Self)>, Fault> {
        let header = format!("[{key}.NAME]");
        let Some(value) = self.remove(key) else { return Ok(Vec::new()) };
        let named = self.inner(value, &header)?.entries.into_iter();
        named.map(|(name, value)| Ok((name.into_inner().into_owned(), self.inner(value, &header)?))).collect()
    }

    /// Takes the array of tables under `key`, each written as `header`. A lone table will do too.
    pub fn take_array(&mut self, key: &'static str, header: &str) -> Result<Vec<Self>, Fault> {
        self.remove(key).into_iter().flat_map(tree::items).map(|value| self.inner(value, header)).collect()
    }

    /// Reads the keys that are left into a struct that denies unknown ones.
    pub fn rest<T: DeserializeOwned>(self) -> Result<T, Fault> {
        let input = ValueDeserializer::from(Spanned::new(self.span.clone(), DeValue::Table(self.entries)));
        T::deserialize(input).map_err(|error| {
            let span = error.span().unwrap_or(self.span);
            let Fault { mut cause, .. } = error.into();
            if cause.starts_with("unknown key") && !self.known.is_empty() {
                cause += if cause.contains(", expected") { ", or one of `" } else { ", expected one of `" };
                cause += &(self.known.join("`, `") + "`");
            }
            Fault { span, cause }
        })
    }

    /// Fails if a key is left.
    pub fn finish(self) -> Result<(), Fault> {
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Nothing {}
        self.rest::<Nothing>().map(drop)
    }
}
