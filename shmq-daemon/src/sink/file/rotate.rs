//! Rotating a log file: renaming it, and putting its successor in its place.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::access::copy_access;
use super::rotated::{next_path, with_suffix};
use super::settings::FileSettings;
use crate::sink::real_path;

/// Ends the hidden name of the file that is about to take a rotated one's place.
const SUCCESSOR: &str = ".next";

/// `.NAME` and `suffix`, beside `path`.
pub(super) fn hidden(path: &Path, suffix: &str) -> PathBuf {
    let mut name = std::ffi::OsString::from(".");
    name.push(path.file_name().unwrap_or_default());
    with_suffix(&path.with_file_name(name), suffix)
}

/// Gives the file its name as a rotated one.
///
/// Its successor is made first, under a hidden name, so that no kill loses the owner, group and mode
/// of `old`. Tells whether the group could be kept.
pub(super) fn rename(settings: &FileSettings, old: &Metadata) -> io::Result<bool> {
    let path = real_path(&settings.path);
    let rotated = next_path(&path)?;
    let successor = hidden(&path, SUCCESSOR);
    remove(&successor)?;
    let file = create_private(&successor)?;
    let outcome = copy_access(old, &file, settings.mode, settings.group).and_then(|has_group| {
        fs::rename(&path, rotated)?;
        Ok(has_group)
    });
    if outcome.is_err() {
        let _ = remove(&successor);
    }
    outcome
}

/// Gives the successor that [`rename`] has made, if there is one, the name `path`.
pub(super) fn install_successor(path: &Path) -> io::Result<()> {
    let path = real_path(path);
    let successor = hidden(&path, SUCCESSOR);
    if !successor.is_file() {
        return Ok(());
    }
    // Unlike a rename, a link never replaces a file that another program has just made.
    match fs::hard_link(&successor, &path) {
        Err(_) if !path.exists() => fs::rename(successor, path),
        _ => remove(&successor),
    }
}

pub(super) fn create_private(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
