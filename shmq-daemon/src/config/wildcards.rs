//! The files that a pattern of `include` names.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::file_pattern::FilePattern;

/// As many names are looked at for one configuration.
const MAX_NAMES: usize = 100_000;

#[derive(Default)]
pub struct Search {
    names_seen: usize,
}

impl Search {
    /// The paths that `pattern` names from `folder`, sorted. One without wildcards need not exist.
    pub fn find(&mut self, folder: &Path, pattern: &str) -> Result<Vec<PathBuf>, String> {
        if pattern.contains("**") {
            return Err("`**` is not supported; give a pattern for each depth, such as \"conf.d/*/*.toml\"".into());
        }
        let pattern = FilePattern::new(pattern, folder)?;
        let (mut paths, mut failure) = (Vec::new(), None);
        self.names_seen += pattern.find(MAX_NAMES - self.names_seen.min(MAX_NAMES), &mut |path, listed| match listed {
            Ok(()) => paths.push(path),
            Err(error) => failure = Some(format!("cannot list {}: {error}", path.display())),
        });
        if self.names_seen > MAX_NAMES {
            return Err(format!("the patterns lead through more than {MAX_NAMES} names; make them narrower"));
        }
        // A link that leads nowhere stays, so that it is reported.
        let is_absent = |path: &Path| {
            path.symlink_metadata()
                .is_err_and(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory))
        };
        paths.retain(|path| !pattern.has_wildcards() || !path.is_dir() && !is_absent(path));
        paths.sort();
        failure.map_or(Ok(paths), Err)
    }
}
