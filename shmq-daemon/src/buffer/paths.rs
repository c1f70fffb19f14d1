//! Where a queue's relays are, and how large.

use std::path::{Path, PathBuf};

use shmq_core::internal::{relay_beside, relays_beside};
use shmq_core::{Options, Queue};

use crate::config::SinkConfig;
use crate::delivery::sink_id;
use crate::digest::digest;

/// A relay in memory is as large as its queue, within these bounds.
const MIN_IN_MEMORY: u64 = 1 << 20;
const MAX_IN_MEMORY: u64 = 64 << 20;

/// A relay to be created.
#[derive(Clone)]
pub struct RelaySpec {
    pub path: PathBuf,
    pub options: Options,
}

/// The places of one queue's relays. A file's name ends in its sink's id and an extension.
pub struct RelayPaths {
    queue: PathBuf,
    /// Stands for the queue in the user's default folder, where relays go that cannot be beside it.
    fallback: Option<PathBuf>,
    /// The folder of the spools, and how the names of this queue's begin.
    spools: Option<(PathBuf, String)>,
    queue_size: u64,
    max_record: u64,
}

pub fn is_spool(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "spool")
}

/// Every spool in `folder`.
pub fn spools_in(folder: &Path) -> Vec<PathBuf> {
    let files = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|file| file.path());
    files.filter(|path| is_spool(path)).collect()
}

fn id_in_name(path: &Path) -> Option<u64> {
    let stem = path.file_stem()?.to_string_lossy();
    u64::from_str_radix(stem.get(stem.len().checked_sub(16)?..)?, 16).ok()
}

/// Half of what is free where `path` would be.
fn half_of_free_space(path: &Path) -> u64 {
    let space = path.parent().and_then(|folder| nix::sys::statvfs::statvfs(folder).ok());
    let limited = space.filter(|space| space.blocks() != 0);
    limited.map_or(u64::MAX, |space| (space.blocks_available() as u128 * space.fragment_size() as u128 / 2) as u64)
}

impl RelayPaths {
    /// `name` is the queue's in the configuration.
    pub fn new(name: &str, queue: &Queue, state_dir: Option<&Path>) -> Self {
        let is_plain = |letter: &char| letter.is_ascii_alphanumeric() || "_-".contains(*letter);
        let readable: String = name.chars().filter(is_plain).take(40).collect();
        let prefix = format!("{readable}-{:08x}.", digest(name.as_bytes()) as u32);
        let path_digest = digest(queue.path().as_os_str().as_encoded_bytes());
        Self {
            queue: queue.path().into(),
            fallback: shmq_core::locate(format!("{readable}-{path_digest:016x}")).ok(),
            spools: state_dir.map(|folder| (folder.into(), prefix)),
            queue_size: queue.size(),
            max_record: queue.max_record() as u64,
        }
    }

    fn spec(&self, path: PathBuf, size: u64) -> RelaySpec {
        RelaySpec { path, options: Options::new().size(size).producers(1).max_record(self.max_record).mode(0o600) }
    }

    fn memory_paths(&self, sink: &SinkConfig) -> impl Iterator<Item = PathBuf> {
        let label = format!("{:016x}", sink_id(&sink.settings.name()));
        [&self.queue].into_iter().chain(&self.fallback).map(move |queue| relay_beside(queue, &label))
    }

    fn spool_path(&self, sink: &SinkConfig) -> Option<PathBuf> {
        let (folder, prefix) = self.spools.as_ref()?;
        let name = sink.settings.name();
        let kind = name.split(' ').next().unwrap_or_default();
        Some(folder.join(format!("{prefix}{kind}-{:016x}.spool", sink_id(&name))))
    }

    /// The spool that `sink` asks for.
    pub fn spool(&self, sink: &SinkConfig) -> Option<RelaySpec> {
        Some(self.spec(self.spool_path(sink)?, sink.spool?))
    }

    /// Relays in memory that would do for `sink`, the best first.
    pub fn in_memory(&self, sink: &SinkConfig) -> Vec<RelaySpec> {
        let size = self.queue_size.min(MAX_IN_MEMORY).max(4 * self.max_record);
        self.memory_paths(sink)
            .map(|path| self.spec(path.clone(), size.min(half_of_free_space(&path)).max(MIN_IN_MEMORY)))
            .collect()
    }

    /// The files of `sink`'s relays that exist, whatever it asks for now. One in memory is the older.
    pub fn existing(&self, sink: &SinkConfig) -> Vec<PathBuf> {
        self.memory_paths(sink).chain(self.spool_path(sink)).filter(|path| path.exists()).collect()
    }

    /// Every relay of this queue that exists, with its sink's id.
    pub fn all(&self) -> Vec<(PathBuf, u64)> {
        let mut paths: Vec<_> =
            [&self.queue].into_iter().chain(&self.fallback).flat_map(|queue| relays_beside(queue)).collect();
        if let Some((folder, prefix)) = &self.spools {
            let is_ours =
                |path: &PathBuf| path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(prefix));
            paths.extend(spools_in(folder).into_iter().filter(is_ours));
        }
        paths.into_iter().filter_map(|path| id_in_name(&path).map(|id| (path, id))).collect()
    }
}
