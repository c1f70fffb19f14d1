//! The transforms under which interrupted writes began.
//!
//! A file sink finds out how far it got by comparing lines, so it must get the very records that it had. A checkpoint
//! names the version of the transforms, and each version is saved beside the queue for as long as one may name it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tracing::warn;

use super::rules::Transforms;
use crate::mutex::lock;

const EXTENSION: &str = ".transforms";
const MAX_FILE: u64 = 16 << 20;

/// Those of one queue.
pub struct Versions {
    queue_name: String,
    /// Their files lie beside one of these, the first if they can: the queue, and its name in `state_dir`.
    beside: Vec<PathBuf>,
    pub current: Arc<Transforms>,
    /// Every version that has been in force or read, and is not known to be done with.
    known: Arc<Mutex<BTreeMap<u64, Arc<Transforms>>>>,
}

impl Versions {
    /// `before` is what the queue had under the last configuration.
    pub fn new(
        name: &str,
        queue: &Path,
        state_dir: Option<&Path>,
        current: &Arc<Transforms>,
        before: Option<&Self>,
    ) -> Self {
        let in_state_dir = state_dir.zip(queue.file_name()).map(|(folder, name)| folder.join(name));
        let known = before.map(|before| Arc::clone(&before.known)).unwrap_or_default();
        lock(&known).insert(current.version, Arc::clone(current));
        let beside = [queue.into()].into_iter().chain(in_state_dir).collect();
        Self { queue_name: name.into(), beside, current: Arc::clone(current), known }
    }

    /// For a queue that is renamed, or without a `successor` removed.
    pub fn move_files(queue: &Path, successor: Option<&Path>) {
        for (version, path) in saved_beside(queue) {
            let _ = match successor {
                Some(successor) => fs::rename(path, path_beside(successor, version)),
                None => fs::remove_file(path),
            };
        }
    }

    fn paths(&self, version: u64) -> impl Iterator<Item = PathBuf> {
        self.beside.iter().map(move |queue| path_beside(queue, version))
    }

    /// Makes sure that a later daemon finds the current version. It comes before any write under that.
    pub fn save(&self) {
        let version = self.current.version;
        let json = serde_json::to_vec(&self.current.rules).unwrap_or_default();
        if version == 0 || self.paths(version).any(|path| read(&path).is_ok_and(|saved| saved == json)) {
            return;
        }
        let mut failure = None;
        for path in self.paths(version) {
            let _ = fs::remove_file(&path);
            let file = File::options().write(true).create_new(true).mode(0o600).open(&path);
            match file.and_then(|mut file| file.write_all(&json)) {
                Ok(()) => return,
                Err(error) => failure = Some(format!("{}: {error}", path.display())),
            }
        }
        let (queue, failure) = (&self.queue_name, failure.unwrap_or_default());
        warn!(
            "queue {queue:?}: files may repeat lines if shmqd is killed and its transforms change: cannot write {failure}"
        );
    }

    /// The transforms with this `version`, or else the current ones.
    pub fn get(&self, version: u64) -> Arc<Transforms> {
        if version == 0 {
            return Arc::default();
        }
        let mut known = lock(&self.known);
        let load = |path: PathBuf| Transforms::new(serde_json::from_slice(&read(&path).ok()?).ok()?).ok();
        let saved = || self.paths(version).filter_map(load).find(|saved| saved.version == version).map(Arc::new);
        let Some(found) = known.get(&version).cloned().or_else(saved) else {
            let queue = &self.queue_name;
            warn!("queue {queue:?}: the transforms of an interrupted write are gone, so its lines may come again");
            return Arc::clone(&self.current);
        };
        Arc::clone(known.entry(version).or_insert(found))
    }

    /// Forgets and removes all versions but those that are `needed`.
    pub fn keep_only(&self, needed: &[u64]) {
        lock(&self.known).retain(|version, _| needed.contains(version) || *version == self.current.version);
        let saved = self.beside.iter().flat_map(|queue| saved_beside(queue));
        saved.filter(|(version, _)| !needed.contains(version)).for_each(|(_, path)| _ = fs::remove_file(path));
    }
}

fn path_beside(queue: &Path, version: u64) -> PathBuf {
    let mut name = OsString::from(".");
    name.push(queue.file_name().unwrap_or_default());
    name.push(format!(".{version:016x}{EXTENSION}"));
    queue.with_file_name(name)
}

fn saved_beside(queue: &Path) -> impl Iterator<Item = (u64, PathBuf)> {
    let files = fs::read_dir(queue.parent().unwrap_or(queue)).into_iter().flatten().flatten();
    files.filter_map(move |file| {
        let name = file.file_name();
        let version =
            u64::from_str_radix(name.to_string_lossy().strip_suffix(EXTENSION)?.rsplit('.').next()?, 16).ok()?;
        Some((version, file.path())).filter(|(_, path)| *path == path_beside(queue, version))
    })
}

/// Producers may write the queue's folder, so only a file of this user's counts.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    let found = file.metadata()?;
    if !found.is_file() || found.uid() != nix::unistd::geteuid().as_raw() {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let mut bytes = Vec::new();
    file.take(MAX_FILE).read_to_end(&mut bytes).map(|_| bytes)
}
