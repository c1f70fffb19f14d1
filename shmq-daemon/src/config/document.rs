//! The configuration file as TOML, with the place of everything in it.

use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;
use shmq_text::escape::Escaped;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

/// What is wrong, and at which bytes of the text.
pub struct Fault {
    span: Range<usize>,
    cause: String,
}

impl Fault {
    pub fn new(span: Range<usize>, cause: impl Into<String>) -> Self {
        Self { span, cause: cause.into() }
    }

    /// The message for the user. It shows the line's key only, as a value may be a secret.
    pub fn explain(&self, path: &Path, text: &str) -> String {
        let before = (0..=self.span.start).rev().find_map(|end| text.get(..end)).unwrap_or_default();
        let start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let key = before[start..].split_once('=').map(|(key, _)| format!("{}: ", key.trim())).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        // Text pasted from a web page may have spaces and quotes that only look like the plain ones.
        let mut letters = text[start..].chars().take_while(|&letter| letter != '\n');
        let lookalike = letters.find(|letter| !letter.is_ascii() && letter.is_whitespace() || "“”‘’".contains(*letter));
        let hint = lookalike
            .map(|lookalike| format!("; the line holds U+{:04X}, which is no plain space or quote", lookalike as u32));
        let hint = hint.unwrap_or_default();
        let message = format!("{}, line {line}: {key}{}{hint}", path.display(), self.cause.trim_end());
        Escaped(message.as_bytes()).to_string()
    }
}

impl From<toml::de::Error> for Fault {
    fn from(error: toml::de::Error) -> Self {
        let cause = error.message().replace("unknown field", "unknown key").replace("missing field", "missing key");
        Self::new(error.span().unwrap_or_default(), cause.replace(", there are no fields", ""))
    }
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        // An odd byte at the end becomes a lone surrogate, which is refused.
        let units: Vec<_> = rest.chunks(2).map(|pair| pair.try_into().map_or(0xD800, unit)).collect();
        String::from_utf16(&units).map_err(|_| "it is not valid UTF-16; save it as UTF-8".to_owned())
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ if bytes.contains(&0) => Err("it holds NUL bytes; save it as text in UTF-8".into()),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest).map(str::to_owned).map_err(|error| {
            let line = rest[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count() + 1;
            format!("line {line} is not UTF-8; save the file as UTF-8")
        }),
    }
}

/// A table whose keys are taken out as they are understood.
pub struct Table<'a> {
    pub span: Range<usize>,
    entries: DeTable<'a>,
    /// The keys that have been asked for.
    known: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Fault> {
        let root = DeTable::parse(text)?;
        Ok(Self { span: root.span(), entries: root.into_inner(), known: Vec::new() })
    }

    /// `value` as a table, which is written as `header`.
    fn of(value: Spanned<DeValue<'a>>, header: &str) -> Result<Self, Fault> {
        match (value.span(), value.into_inner()) {
            (span, DeValue::Table(entries)) => Ok(Self { span, entries, known: Vec::new() }),
            (span, _) => Err(Fault::new(span, format!("expected a table that begins with {header}"))),
        }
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
        let named = Self::of(value, &header)?.entries.into_iter();
        named.map(|(name, value)| Ok((name.into_inner().into_owned(), Self::of(value, &header)?))).collect()
    }

    /// Takes the array of tables under `key`, each written as `header`. A lone table will do too.
    pub fn take_array(&mut self, key: &'static str, header: &str) -> Result<Vec<Self>, Fault> {
        match self.remove(key).map(|value| (value.span(), value.into_inner())) {
            None => Ok(Vec::new()),
            Some((_, DeValue::Array(array))) => array.into_iter().map(|value| Self::of(value, header)).collect(),
            Some((span, value)) => Ok(vec![Self::of(Spanned::new(span, value), header)?]),
        }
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
