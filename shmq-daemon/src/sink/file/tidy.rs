//! Compressing and deleting rotated files, on the release worker.
//!
//! Logs that wait at the same time are tidied together, so a folder is listed once for all of them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use shmq_core::dispatch::{DaemonQueue, release_worker};

use super::access::copy_access;
use super::rotate::{create_private, hidden, remove};
use super::rotated::{self, Rotations, with_suffix};
use super::settings::FileSettings;
use crate::mutex::lock;
use crate::sink::real_path;

type Job = Box<dyn FnOnce() + Send>;

static TIDIER: Mutex<Option<DaemonQueue<Job>>> = Mutex::new(None);
/// The logs that wait, by folder. While there are any, a job is on its way to them.
static WAITING: Mutex<BTreeMap<PathBuf, BTreeSet<Chore>>> = Mutex::new(BTreeMap::new());

/// One log, and what is to become of its old files.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Chore {
    path: PathBuf,
    keep: Option<usize>,
    compress: bool,
}

impl Chore {
    /// `None` if `settings` leave old files as they are.
    pub(super) fn of(settings: &FileSettings) -> Option<Self> {
        let FileSettings { keep, compress, .. } = *settings;
        (keep.is_some() || compress).then(|| Self { path: real_path(&settings.path), keep, compress })
    }

    fn run(&self, rotations: &Rotations) -> io::Result<()> {
        let expired = self.keep.map_or(0, |keep| rotations.len().saturating_sub(keep));
        for &time in rotations.keys().take(expired) {
            let file = rotated::path_at(&self.path, time);
            remove(&file)?;
            remove(&with_suffix(&file, ".gz"))?;
        }
        let scratch = hidden(&self.path, ".compressing");
        remove(&scratch)?;
        let to_compress = rotations.iter().skip(expired).filter(|(_, forms)| self.compress && forms.has_plain);
        for file in to_compress.map(|(&time, _)| rotated::path_at(&self.path, time)).filter(|file| file.is_file()) {
            if let Err(error) = gzip(&file, &scratch) {
                let _ = remove(&scratch);
                return Err(error);
            }
        }
        Ok(())
    }
}

/// Has `chores` done off the drain path, or here if no thread can be started.
pub(super) fn tidy_later(chores: impl IntoIterator<Item = Chore>) {
    let chores = Vec::from_iter(chores);
    if chores.is_empty() {
        return;
    }
    let mut waiting = lock(&WAITING);
    let has_job = !waiting.is_empty();
    for chore in chores {
        waiting.entry(chore.path.parent().unwrap_or(&chore.path).into()).or_default().insert(chore);
    }
    drop(waiting);
    if !has_job && !enqueue(Box::new(tidy_waiting)) {
        tidy_waiting();
    }
}

/// Tells whether the release worker has taken `job`.
fn enqueue(job: Job) -> bool {
    let mut tidier = lock(&TIDIER);
    if tidier.is_none() {
        *tidier = release_worker().ok().map(|worker| DaemonQueue::new(&worker, |job: Job| job()));
    }
    tidier.as_ref().is_some_and(|tidier| tidier.enqueue(job).is_ok())
}

/// Waits for the tidying in hand, for `patience` at most. The next start does what is left.
pub fn finish_tidying(patience: Duration) {
    let (done, ended) = mpsc::channel::<()>();
    let has_begun = lock(&TIDIER).is_some();
    if has_begun && enqueue(Box::new(move || drop(done))) {
        let _ = ended.recv_timeout(patience);
    }
}

fn tidy_waiting() {
    let warn = |path: &Path, error| {
        tracing::warn!("cannot tidy the old files of {}: {error}; the next rotation tries again", path.display());
    };
    let waiting = std::mem::take(&mut *lock(&WAITING));
    for (folder, chores) in waiting {
        let logs = match rotated::list(&folder) {
            Ok(logs) => logs,
            Err(error) => {
                warn(&folder, error);
                continue;
            }
        };
        for chore in chores {
            let rotations = logs.get(chore.path.file_name().unwrap_or_default());
            if let Err(error) = chore.run(rotations.unwrap_or(&Rotations::new())) {
                warn(&chore.path, error);
            }
        }
    }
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
