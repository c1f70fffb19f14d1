//! The files that shmqd writes itself. Reading one would have its records go round for ever.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use super::content::Sighting;
use super::naming::{Container, docker_id};
use super::rotated_names::log_of;
use crate::config::Config;
use crate::file_pattern::FilePattern;
use crate::sink::real_path;

/// Refuses an input that names a sink's file, and one that has nowhere to keep its places.
pub fn check(config: &Config) -> Result<(), String> {
    for (queue, input) in
        config.queues.iter().flat_map(|queue| queue.inputs.files.iter().map(move |input| (queue, input)))
    {
        let name = &queue.name;
        if config.state_dir.is_none() {
            return Err(format!("queue {name:?}: a file input needs a folder; set `state_dir`, or $STATE_DIRECTORY"));
        }
        if let Some(path) = sink_files(config).find(|path| input.wants(path)) {
            let path = path.display();
            return Err(format!(
                "queue {name:?}: a file input would read {path}, which a sink writes; add it to `exclude`"
            ));
        }
    }
    Ok(())
}

fn sink_files(config: &Config) -> impl Iterator<Item = PathBuf> {
    config.queues.iter().flat_map(|queue| queue.sinks.iter().filter_map(|sink| sink.settings.files(&queue.name)))
}

/// `path` with its links resolved, as far as it exists.
fn resolved(path: &Path) -> PathBuf {
    let path = real_path(path);
    let resolve =
        |start: &Path| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?).components().collect());
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.clone())
}

pub(super) struct OwnOutput {
    /// Those of sinks, queues and histories. They may hold `{tag}` and `{level}`.
    files: Vec<PathBuf>,
    /// Those of spools and dumps.
    folders: Vec<PathBuf>,
    writes_stdout: bool,
}

impl OwnOutput {
    pub(super) fn of(config: &Config) -> Self {
        let queues = config.queues.iter().filter_map(|queue| shmq_core::locate(&queue.queue).ok());
        let queues = queues.flat_map(|queue| [shmq_core::internal::history_beside(&queue), queue]);
        let dumps = config.queues.iter().flat_map(|queue| &queue.dumps).map(|dump| dump.settings.folder().into());
        Self {
            files: sink_files(config).chain(queues).collect(),
            folders: dumps.chain(config.state_dir.clone()).collect(),
            writes_stdout: config.queues.iter().flat_map(|queue| &queue.sinks).any(|sink| sink.settings.is_inherited()),
        }
    }

    /// A test of a file, by its path without links. It holds while no link changes.
    pub(super) fn test(&self) -> impl Fn(&Path, &Sighting) -> bool {
        let template = |path: &PathBuf| FilePattern::of_template(&resolved(path), &["{tag}", "{level}"]);
        let patterns: Vec<_> = self.files.iter().map(template).collect();
        let folders: Vec<_> = self.folders.iter().map(|folder| resolved(folder)).collect();
        let descriptors = [io::stdout().as_fd().try_clone_to_owned(), io::stderr().as_fd().try_clone_to_owned()];
        let open = descriptors.into_iter().flatten().map(|descriptor| std::fs::File::from(descriptor).metadata());
        let files = open.chain(self.files.iter().map(|path| path.metadata())).flatten();
        let keys: Vec<_> = files.map(|file| Sighting::of(&file).key()).collect();
        // A container's runtime writes its stdout to a file, and gives it a host name after the pod or its id.
        let host =
            nix::unistd::gethostname().ok().and_then(|host| host.into_string().ok()).filter(|_| self.writes_stdout);
        move |path, seen| {
            let container = Container::of(path).map(|container| container.pod).or(docker_id(path));
            let is_ours = |path: &Path| patterns.iter().any(|pattern| pattern.matches(path));
            let is_state = |folder: &PathBuf| path.parent() == Some(folder) && is_named_as_state(path);
            keys.contains(&seen.key())
                || is_ours(path)
                || is_ours(&log_of(path))
                || folders.iter().any(is_state)
                || container.is_some() && container == host.as_deref()
        }
    }
}

/// Such a folder may hold other programs' logs too. A dump's name ends in a time in UTC.
fn is_named_as_state(path: &Path) -> bool {
    let name = path.to_string_lossy();
    [".spool", ".places", ".lock", "unfinished", ".transforms", "Z.log", "Z.json"].iter().any(|end| name.ends_with(end))
}
