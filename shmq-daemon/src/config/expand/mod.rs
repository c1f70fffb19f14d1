//! `expand`: putting variables and the text of files into string values.

mod secrecy;
mod syntax;

use std::collections::BTreeMap;
use std::env::{self, VarError};
use std::ops::Range;
use std::path::{Path, PathBuf};

use glob::Pattern;
use toml::de::{DeTable, DeValue};
use tracing::warn;

use super::fault::Fault;
use super::sources::{Source, Sources};
use super::text_file::TextFile;
use super::tree::Value;
use crate::secrets;
use syntax::Piece;

const MAX_FILE: usize = 64 << 10;
/// The most that is put into one configuration.
const MAX_INSERTED: usize = 1 << 20;
const MAX_WARNINGS: usize = 20;

/// It serves one reading of a configuration, so a reload reads the files again.
#[derive(Default)]
pub struct Expander {
    /// So that two values never get two versions of one file.
    files: BTreeMap<PathBuf, String>,
    inserted: usize,
    /// The first values that have a `${` in a file without `expand`, each with its key.
    unexpanded: Vec<(Range<usize>, String)>,
}

/// What a text is expanded for.
#[derive(Clone, Copy)]
struct Target<'a> {
    /// The keys that lead from the top to the value.
    keys: &'a [&'a str],
    folder: &'a Path,
    /// Whether it is a pattern of files, in which what is put in must not act as wildcards.
    is_pattern: bool,
}

impl Expander {
    /// Expands every string among the values of a file.
    pub fn expand_table(&mut self, table: &mut DeTable<'_>, source: &Source) -> Result<(), Fault> {
        table.iter_mut().try_for_each(|(key, value)| self.expand_value(value, &[key.get_ref()], source))
    }

    /// Expands a value of `include`.
    pub fn expand_pattern(&mut self, pattern: String, span: &Range<usize>, source: &Source) -> Result<String, Fault> {
        let target = Target { keys: &["include"], folder: &source.folder, is_pattern: true };
        Ok(self.expand_string(&pattern, span, source, target)?.unwrap_or(pattern))
    }

    /// Tells of the values that look as if they were meant to be expanded.
    pub fn warn_of_unexpanded(&self, sources: &Sources) {
        for (span, key) in &self.unexpanded {
            warn!(
                "{}: `{key}` has a `${{`, which is used as it stands; set `expand = true` at the top of the file to \
                 have it replaced, or `expand = false` to keep it",
                sources.place(span)
            );
        }
    }

    fn expand_value(&mut self, value: &mut Value<'_>, keys: &[&str], source: &Source) -> Result<(), Fault> {
        let span = value.span();
        match value.get_mut() {
            DeValue::String(text) => {
                let target = Target { keys, folder: &source.folder, is_pattern: false };
                if let Some(expanded) = self.expand_string(text, &span, source, target)? {
                    *text = expanded.into();
                }
                Ok(())
            }
            DeValue::Array(items) => items.iter_mut().try_for_each(|item| self.expand_value(item, keys, source)),
            DeValue::Table(table) => table
                .iter_mut()
                .try_for_each(|(key, value)| self.expand_value(value, &[keys, &[key.get_ref()]].concat(), source)),
            _ => Ok(()),
        }
    }

    /// `None` if `text` stays as it is.
    fn expand_string(
        &mut self,
        text: &str,
        span: &Range<usize>,
        source: &Source,
        target: Target<'_>,
    ) -> Result<Option<String>, Fault> {
        if source.expands.is_none() && text.contains("${") && self.unexpanded.len() < MAX_WARNINGS {
            self.unexpanded.push((span.clone(), target.keys.join(".")));
        }
        if source.expands != Some(true) || !text.contains('$') {
            return Ok(None);
        }
        let pieces = syntax::parse(text).map_err(|cause| Fault::new(span.clone(), cause))?;
        let expanded = self.join(&pieces, target).map_err(|cause| Fault::new(span.clone(), cause))?;
        secrecy::secrets_of_url(&expanded).into_iter().for_each(secrets::add);
        Ok(Some(expanded))
    }

    fn join(&mut self, pieces: &[Piece<'_>], target: Target<'_>) -> Result<String, String> {
        let mut joined = String::new();
        for piece in pieces {
            joined += &match piece {
                Piece::Text(text) => text.to_string(),
                Piece::Variable { name, default } => match (variable(name)?, default) {
                    (value, Some(default)) if value.as_ref().is_none_or(String::is_empty) => {
                        self.join(default, target)?
                    }
                    (Some(value), _) => self.admit(value, secrecy::is_secret(name, target.keys), target)?,
                    (None, _) => {
                        return Err(format!(
                            "the variable {name} is not set; set it, or give a default as in ${{{name}:-text}}"
                        ));
                    }
                },
                Piece::File { path } => {
                    // A secret's path is no secret, whatever key it is for.
                    let path = self.join(path, Target { keys: &[], is_pattern: false, ..target })?;
                    let text = self.file(target.folder.join(path))?;
                    self.admit(text, true, target)?
                }
            };
        }
        Ok(joined)
    }

    /// What is put in for the `value` of a variable or a file.
    fn admit(&mut self, value: String, is_secret: bool, target: Target<'_>) -> Result<String, String> {
        self.inserted += value.len();
        if self.inserted > MAX_INSERTED {
            return Err(format!("the variables and files add up to over {} MiB; use fewer", MAX_INSERTED >> 20));
        }
        if is_secret && secrecy::is_published(target.keys) {
            let way_out = "take it from a variable whose name speaks of no secret";
            return Err(format!("`shmq stat` shows this path, so it cannot hold a secret or a file's text; {way_out}"));
        }
        if is_secret {
            secrets::add(&value);
        }
        Ok(if target.is_pattern { Pattern::escape(&value) } else { value })
    }

    /// A file's text, less one line end.
    fn file(&mut self, path: PathBuf) -> Result<String, String> {
        if let Some(text) = self.files.get(&path) {
            return Ok(text.clone());
        }
        let text = TextFile::open_regular(&path).and_then(|file| file.read(MAX_FILE));
        let text = text.map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
        let text = text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text);
        self.files.insert(path, text.into());
        Ok(text.into())
    }
}

fn variable(name: &str) -> Result<Option<String>, String> {
    match env::var(name) {
        Ok(value) => Ok(Some(value)),
        // Shells have this variable without exporting it, and systemd does not set it.
        Err(VarError::NotPresent) if name == "HOSTNAME" => {
            Ok(nix::unistd::gethostname().ok().map(|host| host.to_string_lossy().into_owned()))
        }
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(format!("the variable {name} is not UTF-8; set it to text")),
    }
}
