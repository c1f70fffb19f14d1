//! The names of rotated files, and finding them in a folder.
//!
//! A rotated file is named after the time of its rotation and never renamed again, so the drain path
//! and the clean-up need no lock between them.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io};

use crate::mutex::lock;

const SUFFIX_LEN: usize = ".20260131T081500.123456Z".len();
/// For how long one listing of a folder serves the rotations in it.
const LISTING_LIFE: Duration = Duration::from_secs(60);

/// The times at which one log was rotated.
pub(super) type Rotations = BTreeMap<SystemTime, Forms>;

/// The files that one rotation has left.
#[derive(Default)]
pub(super) struct Forms {
    /// Whether there is one without `.gz`.
    pub(super) has_plain: bool,
}

pub(super) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// What the log at `path` is called after a rotation at `time`.
pub(super) fn path_at(path: &Path, time: SystemTime) -> PathBuf {
    with_suffix(path, &suffix_of(time))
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

/// Whether a file's name with `suffix` added is one that shmqd rotates it to.
pub(super) fn is_own_suffix(suffix: &str) -> bool {
    time_of(suffix.trim_end_matches(".gz")).is_some()
}

/// Whether a file's name with `suffix` added is one that shmqd or logrotate may rotate it to.
pub(super) fn is_rotation_suffix(suffix: &[u8]) -> bool {
    matches!(suffix, [b'.' | b'-', b'0'..=b'9', ..])
}

/// The rotations of each log in `folder`, by the log's name.
pub(super) fn list(folder: &Path) -> io::Result<HashMap<OsString, Rotations>> {
    let mut logs = HashMap::<_, Rotations>::new();
    for file in fs::read_dir(folder)? {
        let name = file?.file_name();
        let unpacked = name.as_bytes().strip_suffix(b".gz");
        let plain = unpacked.unwrap_or(name.as_bytes());
        let (log, suffix) = plain.split_at(plain.len().saturating_sub(SUFFIX_LEN));
        if let Some(time) = str::from_utf8(suffix).ok().and_then(time_of) {
            let forms = logs.entry(OsStr::from_bytes(log).into()).or_default().entry(time).or_default();
            forms.has_plain |= unpacked.is_none();
        }
    }
    Ok(logs)
}

/// When each log in one folder was last rotated, once the folder has been listed.
type Latest = Mutex<Option<HashMap<OsString, SystemTime>>>;

/// The process's one record for `folder`, in which several queues may rotate.
fn latest_in(folder: &Path) -> Arc<Latest> {
    static FOLDERS: Mutex<BTreeMap<PathBuf, (Instant, Arc<Latest>)>> = Mutex::new(BTreeMap::new());
    let now = Instant::now();
    let mut folders = lock(&FOLDERS);
    folders.retain(|_, (expiry, _)| now < *expiry);
    Arc::clone(&folders.entry(folder.into()).or_insert_with(|| (now + LISTING_LIFE, Arc::default())).1)
}

/// A name to rotate `path` to, which sorts after all earlier ones even if the clock has stepped back.
pub(super) fn next_path(path: &Path) -> io::Result<PathBuf> {
    let folder = path.parent().unwrap_or(path);
    let shared = latest_in(folder);
    let mut listed = lock(&shared);
    let latest = match &mut *listed {
        Some(latest) => latest,
        None => {
            let last_of = |(log, mut rotations): (_, Rotations)| Some((log, rotations.pop_last()?.0));
            listed.insert(list(folder)?.into_iter().filter_map(last_of).collect())
        }
    };
    let time = latest.entry(path.file_name().unwrap_or_default().into()).or_insert(SystemTime::UNIX_EPOCH);
    *time = SystemTime::now().max(*time + Duration::from_micros(1));
    Ok(path_at(path, *time))
}
