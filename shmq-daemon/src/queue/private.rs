//! The private queue of `shmqd -- CMD`, and those that daemons which were killed have left.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use shmq_core::internal::history_beside;
use shmq_core::{Inspector, Queue};
use shmq_figures::metrics::Sample;
use tracing::warn;

use super::file::PathHandle;
use crate::config::QueueConfig;
use crate::transform::Versions;

/// A queue that has never been served may be another daemon's that is starting, until it is this old.
const TIME_TO_START: Duration = Duration::from_secs(10);

pub fn new_name() -> PathBuf {
    // Processes in different pid namespaces may share the folder and the pid.
    let nanos = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos();
    format!("private-{}-{nanos:08x}", std::process::id()).into()
}

fn has_private_name(path: &Path) -> bool {
    let parts = path.file_name().and_then(|name| name.to_str()?.strip_prefix("private-")?.split_once('-'));
    parts.is_some_and(|(pid, nanos)| {
        pid.parse::<u32>().is_ok() && nanos.len() == 8 && u32::from_str_radix(nanos, 16).is_ok()
    })
}

/// A private queue of this user's that has no daemon.
struct Leftover {
    path: PathBuf,
    sample: Sample,
    may_be_starting: bool,
}

impl Leftover {
    fn at(path: PathBuf) -> Option<Self> {
        let found = has_private_name(&path).then(|| path.symlink_metadata().ok())??;
        let is_ours = found.is_file() && found.uid() == nix::unistd::geteuid().as_raw();
        let sample = is_ours.then(|| Sample::of(&Inspector::open(&path).ok()?).ok())??;
        let is_young = found.modified().ok()?.elapsed().is_ok_and(|age| age < TIME_TO_START);
        let may_be_starting = is_young && sample.sinks.is_empty();
        sample.status.consumer.is_none().then_some(Self { path, sample, may_be_starting })
    }

    /// Whether its records were on their way to the very output of `config`, and nobody adds to them.
    fn is_of_same_job(&self, config: &QueueConfig) -> bool {
        let has_output = |name: String| self.sample.sinks.iter().any(|sink| sink.name == name);
        // Each job has a stdout of its own, but a container's first process is the same job at each start.
        let is_restart = std::process::id() == 1 && self.path.to_string_lossy().contains("/private-1-");
        config
            .sinks
            .iter()
            .all(|sink| has_output(sink.settings.name()) && (is_restart || !sink.settings.is_inherited()))
            && self.sample.status.producers.iter().all(|producer| !producer.alive)
            && Queue::open(&self.path).is_ok_and(|queue| queue.matches(&config.options))
    }

    /// Gives it the name `path`. Of several daemons that try, one succeeds.
    fn take_over(&self, path: &Path) -> bool {
        let is_taken = fs::rename(&self.path, path).is_ok();
        if is_taken {
            let _ = fs::rename(history_beside(&self.path), history_beside(path));
            Versions::move_files(&self.path, Some(path));
            let pending = self.sample.status.pending;
            warn!("taking over {} from an earlier shmqd; its backlog of {pending} comes first", self.path.display());
        }
        is_taken
    }
}

/// Before the private queue of `config` is opened: removes the leftovers that are empty, and goes on in one
/// that was for the same output, or that takes the room for a new one. It names the others.
pub fn reclaim(config: &QueueConfig) {
    let Ok(path) = shmq_core::locate(&config.queue) else { return };
    let files = fs::read_dir(path.parent().unwrap_or(&path)).into_iter().flatten().flatten();
    let mut leftovers: Vec<_> = files.filter_map(|file| Leftover::at(file.path())).collect();
    let removed =
        leftovers.extract_if(.., |leftover| !leftover.may_be_starting && Queue::remove(&leftover.path).is_ok());
    removed.for_each(|leftover| Versions::move_files(&leftover.path, None));
    if leftovers.is_empty() {
        return;
    }
    let mut taken = leftovers.iter().position(|leftover| leftover.is_of_same_job(config) && leftover.take_over(&path));
    if taken.is_none() && Queue::create(&path, &config.options).is_err_and(|error| error.errno() == libc::ENOSPC) {
        taken = leftovers.iter().position(|leftover| leftover.take_over(&path));
    }
    for (_, leftover) in leftovers.iter().enumerate().filter(|&(index, _)| Some(index) != taken) {
        let pending = leftover.sample.status.pending;
        if !leftover.may_be_starting && leftover.path.exists() {
            warn!(
                "an earlier shmqd has left {} with a backlog of {pending}; \
                 read it with `shmq drain`, or remove it with `shmq rm --force`",
                leftover.path.display()
            );
        }
    }
}

/// Removes the queue of a command that has ended, which its background processes may still have open.
pub fn remove(queue: &Path) {
    let file = PathHandle::at(queue);
    match Queue::remove_by_force(queue) {
        Ok(()) => file.report_stranded(&queue.file_name().unwrap_or_default().to_string_lossy(), false),
        // Another daemon that starts may have found it empty first.
        Err(_) if !queue.exists() => {}
        Err(cause) => warn!("{cause}"),
    }
}
