//! The files of one configuration, and the way from a span back to its file and line.
//!
//! Each file has a range of offsets of its own, as if all were one text. So a span stays a plain
//! range when their tables are merged.

use std::ops::Range;
use std::path::{Path, PathBuf};

use shmq_text::escape::Escaped;

use super::fault::Fault;

/// What a file's `expand` says, or that of the nearest file that includes it.
pub type Expands = Option<bool>;

pub struct Source {
    /// As messages show it.
    pub path: PathBuf,
    /// The absolute folder that its relative paths start from.
    pub folder: PathBuf,
    pub text: String,
    /// The offset of its first byte.
    pub start: usize,
    pub expands: Expands,
}

impl Source {
    /// A span of its own text, as one of the whole configuration.
    pub fn shift(&self, span: Range<usize>) -> Range<usize> {
        self.start + span.start..self.start + span.end
    }

    /// Its text before `span`.
    fn before(&self, span: &Range<usize>) -> &str {
        (0..=span.start - self.start).rev().find_map(|end| self.text.get(..end)).unwrap_or_default()
    }
}

/// The files in the order in which they are merged. The main file is the first.
#[derive(Default)]
pub struct Sources(Vec<Source>);

impl Sources {
    pub fn add(&mut self, path: &Path, text: String, expands: Expands) -> Result<&mut Source, String> {
        let absolute = std::path::absolute(path).map_err(|error| error.to_string())?;
        let folder = absolute.parent().unwrap_or(&absolute).into();
        // An error at the very end of a file must not count as the next file's.
        let start = self.0.last().map_or(0, |last| last.start + last.text.len() + 1);
        let index = self.0.len();
        self.0.push(Source { path: path.into(), folder, text, start, expands });
        Ok(&mut self.0[index])
    }

    pub fn all(&self) -> &[Source] {
        &self.0
    }

    pub fn last_mut(&mut self) -> Option<&mut Source> {
        self.0.last_mut()
    }

    /// The file that `span` is in.
    pub fn at(&self, span: &Range<usize>) -> &Source {
        &self.0[self.0.partition_point(|source| source.start <= span.start) - 1]
    }

    /// `conf.d/web.toml, line 3`
    pub fn place(&self, span: &Range<usize>) -> String {
        let source = self.at(span);
        format!("{}, line {}", source.path.display(), source.before(span).matches('\n').count() + 1)
    }

    /// The message for the user. It shows the line's key only, as a value may be a secret.
    pub fn explain(&self, fault: &Fault) -> String {
        let source = self.at(&fault.span);
        let before = source.before(&fault.span);
        let start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let key = before[start..].split_once('=').map(|(key, _)| format!("{}: ", key.trim())).unwrap_or_default();
        // Text pasted from a web page may have spaces and quotes that only look like the plain ones.
        let mut letters = source.text[start..].chars().take_while(|&letter| letter != '\n');
        let lookalike = letters.find(|letter| !letter.is_ascii() && letter.is_whitespace() || "“”‘’".contains(*letter));
        let hint = lookalike
            .map(|lookalike| format!("; the line holds U+{:04X}, which is no plain space or quote", lookalike as u32));
        let hint = hint.unwrap_or_default();
        let message = format!("{}: {key}{}{hint}", self.place(&fault.span), fault.cause.trim_end());
        Escaped(message.as_bytes()).to_string()
    }
}
