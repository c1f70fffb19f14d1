//! Old log files: naming them, and compressing and deleting them on the release worker.
//!
//! A rotated file is named after the time of its rotation and never renamed again, so the drain path
//! and the clean-up need no lock between them.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{OnceLock, mpsc};
use std::time::{Duration, SystemTime};

use flate2::Compression;
use flate2::write::GzEncoder;
use shmq_core::dispatch::{DaemonQueue, release_worker};

use super::access::copy_access;
use super::log::files_with_prefix;
use super::settings::FileSettings;
use crate::sink::real_path;

/// Ends the hidden name of the file that is about to take a rotated one's place.
const SUCCESSOR: &str = ".next";

type Job = Box<dyn FnOnce() + Send>;

static TIDIER: OnceLock<Result<DaemonQueue<Job>, shmq_core::Error>> = OnceLock::new();

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// `.20260131T081500.123456Z`
fn suffix_of(time: SystemTime) -> String {
    format!(".{}", humantime::format_rfc3339_micros(time)).replace(['-', ':'], "")
}

fn time_of(suffix: &str) -> Option<SystemTime> {
    let part = |range: std::ops::Range<usize>| suffix.get(range);
    let text = format!("{}-{}-{}:{}:{}", part(1..5)?, part(5..7)?, part(7..12)?, part(12..14)?, suffix.get(14..)?);
    humantime::parse_rfc3339(&text).ok().filter(|&time| suffix_of(time) == suffix)
}

/// The times of the files that `path` has been rotated to, oldest first.
fn rotations(path: &Path) -> io::Result<Vec<SystemTime>> {
    let files = files_with_prefix(path)?;
    let mut times: Vec<_> = files.iter().filter_map(|(_, suffix)| time_of(suffix.trim_end_matches(".gz"))).collect();
    times.sort_unstable();
    times.dedup();
    Ok(times)
}

/// Whether a file's name with `suffix` added is one that shmqd rotates it to.
pub(super) fn is_own_suffix(suffix: &str) -> bool {
    time_of(suffix.trim_end_matches(".gz")).is_some()
}

/// Whether a file's name with `suffix` added is one that shmqd or logrotate may rotate it to.
pub(super) fn is_rotation_suffix(suffix: &[u8]) -> bool {
    matches!(suffix, [b'.' | b'-', b'0'..=b'9', ..])
}

/// `.NAME` and `suffix`, beside `path`.
fn hidden(path: &Path, suffix: &str) -> PathBuf {
    let mut name = std::ffi::OsString::from(".");
    name.push(path.file_name().unwrap_or_default());
    with_suffix(&path.with_file_name(name), suffix)
}

/// Gives the file a name that sorts after all earlier ones, even if the clock has stepped back.
///
/// Its successor is made first, under a hidden name, so that no kill loses the owner, group and mode
/// of `old`. Tells whether the group could be kept.
pub(super) fn rename(settings: &FileSettings, old: &Metadata) -> io::Result<bool> {
    let path = real_path(&settings.path);
    let after_last = rotations(&path)?.last().copied().unwrap_or(SystemTime::UNIX_EPOCH) + Duration::from_micros(1);
    let successor = hidden(&path, SUCCESSOR);
    remove(&successor)?;
    let file = create_private(&successor)?;
    let outcome = copy_access(old, &file, settings.mode, settings.group).and_then(|has_group| {
        fs::rename(&path, with_suffix(&path, &suffix_of(SystemTime::now().max(after_last))))?;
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

fn create_private(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

/// Has the old files deleted and compressed as `settings` ask, off the drain path.
pub(super) fn tidy_later(settings: &FileSettings) {
    let path = real_path(&settings.path);
    let FileSettings { keep, compress, .. } = *settings;
    if keep.is_none() && !compress {
        return;
    }
    let job = move || {
        if let Err(error) = tidy(&path, keep, compress) {
            tracing::warn!("cannot tidy the old files of {}: {error}; the next rotation tries again", path.display());
        }
    };
    match TIDIER.get_or_init(|| Ok(DaemonQueue::new(&release_worker()?, |job: Job| job()))) {
        Ok(tidier) => drop(tidier.enqueue(Box::new(job))),
        Err(_) => job(),
    }
}

/// Waits for the tidying in hand, for `patience` at most. The next start does what is left.
pub fn finish_tidying(patience: Duration) {
    let Some(Ok(tidier)) = TIDIER.get() else { return };
    let (done, ended) = mpsc::channel::<()>();
    let _ = tidier.enqueue(Box::new(move || drop(done)));
    let _ = ended.recv_timeout(patience);
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn tidy(path: &Path, keep: Option<usize>, compress: bool) -> io::Result<()> {
    let files: Vec<_> = rotations(path)?.into_iter().map(|time| with_suffix(path, &suffix_of(time))).collect();
    let (expired, kept) = files.split_at(keep.map_or(0, |keep| files.len().saturating_sub(keep)));
    for file in expired {
        remove(file)?;
        remove(&with_suffix(file, ".gz"))?;
    }
    let scratch = hidden(path, ".compressing");
    remove(&scratch)?;
    for file in kept.iter().filter(|file| compress && file.is_file()) {
        if let Err(error) = gzip(file, &scratch) {
            let _ = remove(&scratch);
            return Err(error);
        }
    }
    Ok(())
}

/// The original goes only when the compressed file is whole, on the disk, and has its name.
fn gzip(path: &Path, scratch: &Path) -> io::Result<()> {
    let mut original = File::open(path)?;
    let target = create_private(scratch)?;
    let mut encoder = GzEncoder::new(target, Compression::default());
    io::copy(&mut original, &mut encoder)?;
    let target = encoder.finish()?;
    let found = original.metadata()?;
    target.set_modified(found.modified()?)?;
    copy_access(&found, &target, None, None)?;
    target.sync_all()?;
    fs::rename(scratch, with_suffix(path, ".gz"))?;
    remove(path)
}
