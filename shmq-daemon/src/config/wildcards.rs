//! The files that a pattern of `include` names.
//!
//! The pattern is followed one name at a time, so the folder that it starts from is never read as a
//! pattern, and the search has a bound.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

/// As many names are looked at for one configuration.
const MAX_NAMES: usize = 100_000;
/// As the longest name of a file.
const MAX_PATTERN: usize = 255;
/// Editors keep hidden copies beside a file, and Kubernetes a ConfigMap's versions in hidden folders.
const SKIP_HIDDEN: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: true };

#[derive(Default)]
pub struct Search {
    names_seen: usize,
}

impl Search {
    /// The paths that `pattern` names from `folder`, sorted. One without wildcards need not exist.
    pub fn find(&mut self, folder: &Path, pattern: &str) -> Result<Vec<PathBuf>, String> {
        let mut paths = vec![folder.to_owned()];
        let mut has_wildcard = false;
        for part in Path::new(pattern) {
            let Some(part) = part.to_str().filter(|part| part.contains(['*', '?', '['])) else {
                self.count(paths.len())?;
                paths.iter_mut().for_each(|path| path.push(part));
                continue;
            };
            has_wildcard = true;
            let part = compile(part)?;
            let mut matches = Vec::new();
            for folder in &paths {
                matches.extend(self.matches_in(folder, &part)?);
            }
            paths = matches;
        }
        if has_wildcard {
            // A link that leads nowhere stays, so that it is reported.
            paths.retain(|path| !path.is_dir() && !path.symlink_metadata().is_err_and(|error| is_absent(&error)));
        }
        paths.sort();
        Ok(paths)
    }

    fn matches_in(&mut self, folder: &Path, pattern: &Pattern) -> Result<Vec<PathBuf>, String> {
        let listed = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
        let cannot = |error| format!("cannot list {}: {error}", listed.display());
        let entries = match fs::read_dir(listed) {
            Err(error) if is_absent(&error) => return Ok(Vec::new()),
            entries => entries.map_err(cannot)?,
        };
        let mut matches = Vec::new();
        for entry in entries {
            self.count(1)?;
            let name = entry.map_err(cannot)?.file_name();
            let text = name.to_string_lossy();
            // Even `*.toml` would match `.toml`.
            let is_hidden = text.starts_with('.') && !pattern.as_str().starts_with('.');
            if !is_hidden && pattern.matches_with(&text, SKIP_HIDDEN) {
                matches.push(folder.join(name));
            }
        }
        Ok(matches)
    }

    fn count(&mut self, names: usize) -> Result<(), String> {
        self.names_seen += names;
        if self.names_seen > MAX_NAMES {
            return Err(format!("the patterns lead through more than {MAX_NAMES} names; make them narrower"));
        }
        Ok(())
    }
}

fn compile(part: &str) -> Result<Pattern, String> {
    if part.contains("**") {
        return Err("`**` is not supported; give a pattern for each depth, such as \"conf.d/*/*.toml\"".into());
    }
    if part.len() > MAX_PATTERN {
        return Err(format!("a name in the pattern has {} bytes; give {MAX_PATTERN} at most", part.len()));
    }
    Pattern::new(part).map_err(|error| format!("{part:?} is not a pattern: {}; write [[] for a bracket", error.msg))
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}
