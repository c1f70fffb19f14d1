//! The files that lie beside a queue: its relays and its history.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::layout::geometry::Geometry;

/// The path of a relay that belongs to the queue at `queue`. `label` has no dot.
pub fn relay_beside(queue: &Path, label: &str) -> PathBuf {
    let mut name = std::ffi::OsString::from(".");
    name.push(queue.file_name().unwrap_or_default());
    name.push(format!(".{label}.relay"));
    queue.with_file_name(name)
}

/// The name of the queue that `path` is named for, if it is named as a relay.
fn queue_of_relay(path: &Path) -> Option<&[u8]> {
    let name = path.file_name()?.as_bytes().strip_prefix(b".")?.strip_suffix(b".relay")?;
    Some(&name[..name.iter().rposition(|&byte| byte == b'.')?])
}

/// Whether `path` is named as the relay of some queue.
pub fn is_relay_beside(path: &Path) -> bool {
    queue_of_relay(path).is_some()
}

/// The relays that lie beside the queue at `queue`.
pub fn relays_beside(queue: &Path) -> Vec<PathBuf> {
    let folder = queue.parent().unwrap_or(queue);
    let name = queue.file_name().map(OsStrExt::as_bytes);
    let files = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|file| file.path());
    files.filter(|path| queue_of_relay(path).is_some_and(|queue| Some(queue) == name)).collect()
}

/// Where the history of the queue at `queue` is, if it has one.
pub fn history_beside(queue: &Path) -> PathBuf {
    let mut name = queue.as_os_str().to_owned();
    name.push(".history");
    name.into()
}

/// Whether the file at `path` is named as a history and begins as one, however damaged the rest may be.
pub fn is_history(path: &Path) -> bool {
    let mut start = [0; Geometry::ENCODED];
    let read = |file: File| file.read_exact_at(&mut start, 0);
    let is_named_so = path.extension().is_some_and(|extension| extension == "history");
    is_named_so && path.is_file() && File::open(path).and_then(read).is_ok() && Geometry::says_relay(&start)
}
