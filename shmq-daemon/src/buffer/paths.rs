//! Where a queue's relays are, and how large.
//!
//! A relay's name ends in its sink's id and an extension. One that a stop has added behind another has a number.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use shmq_core::internal::Relay;
use shmq_core::{Options, Queue};

use crate::config::{SinkConfig, state_prefix};
use crate::digest::digest;
use crate::transform::MOST_GROWTH;

/// A relay in memory is as large as its queue, within these bounds.
const MIN_IN_MEMORY: u64 = 1 << 20;
const MAX_IN_MEMORY: u64 = 64 << 20;
/// The numbers that a relay can have.
const NUMBERS: std::ops::Range<u32> = 0..8;
/// No file takes a larger one.
const MAX_RECORD: u64 = 1 << 30;
/// Ends the name of a file that is not in its place yet. It holds nothing that is not elsewhere too.
const UNFINISHED: &str = "unfinished";

/// A relay's file, and its place in its chain.
#[derive(Clone, PartialEq)]
pub struct Place {
    pub path: PathBuf,
    pub number: u32,
    /// Symbolic links to it, from where it would be looked for.
    pub links: Vec<PathBuf>,
}

impl Place {
    fn new(path: PathBuf, number: u32) -> Self {
        Self { path, number, links: Vec::new() }
    }

    pub fn is_spool(&self) -> bool {
        is_spool(&self.path)
    }

    /// Where it is made, before it gets its name.
    pub fn unfinished(&self) -> PathBuf {
        self.path.with_extension(UNFINISHED)
    }

    pub fn remove_links(&self) {
        for link in &self.links {
            let _ = fs::remove_file(link);
        }
    }

    pub fn remove(&self) {
        let _ = fs::remove_file(&self.path);
        self.remove_links();
    }
}

/// A relay to be created.
#[derive(Clone, PartialEq)]
pub struct RelaySpec {
    pub place: Place,
    pub size: u64,
}

/// The places of one queue's relays.
#[derive(Clone)]
pub struct RelayPaths {
    queue: PathBuf,
    /// Stands for the queue in the user's default folder, where relays go that cannot be beside it.
    fallback: Option<PathBuf>,
    state_dir: Option<PathBuf>,
    /// How the names of this queue's spools begin.
    prefix: String,
    queue_size: u64,
    max_record: u64,
}

pub fn is_spool(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "spool")
}

/// Every spool in `folder`.
pub fn spools_in(folder: &Path) -> Vec<PathBuf> {
    let files = fs::read_dir(folder).into_iter().flatten().flatten().map(|file| file.path());
    files.filter(|path| is_spool(path)).collect()
}

pub fn id_in_name(path: &Path) -> Option<u64> {
    let stem = path.file_stem()?.to_string_lossy();
    u64::from_str_radix(stem.get(stem.len().checked_sub(16)?..)?, 16).ok()
}

/// Whether `path` is a spool of this user's for the sink `id`. Any producer may have made the path up.
fn is_spool_of(path: &Path, id: u64) -> bool {
    let is_ours = |found: fs::Metadata| found.is_file() && found.uid() == nix::unistd::geteuid().as_raw();
    is_spool(path) && id_in_name(path) == Some(id) && path.symlink_metadata().is_ok_and(is_ours)
}

/// The bytes that are free where `path` would be, whether or not its folder has been made.
pub fn free_space(path: &Path) -> u64 {
    let space = path.ancestors().skip(1).find_map(|folder| nix::sys::statvfs::statvfs(folder).ok());
    let limited = space.filter(|space| space.blocks() != 0);
    limited.map_or(u64::MAX, |space| (space.blocks_available() as u128 * space.fragment_size() as u128) as u64)
}

fn label(sink: &SinkConfig, number: u32) -> String {
    if number == 0 { format!("{:016x}", sink.id()) } else { format!("{number}-{:016x}", sink.id()) }
}

impl RelayPaths {
    /// `name` is the queue's in the configuration.
    pub fn new(name: &str, queue: &Queue, state_dir: Option<&Path>) -> Self {
        let (queue_size, max_record) = (queue.size(), queue.max_record() as u64);
        let unnamed = Self {
            queue: queue.path().into(),
            fallback: None,
            state_dir: None,
            prefix: String::new(),
            queue_size,
            max_record,
        };
        unnamed.with(name, state_dir)
    }

    /// Those of the same queue under another configuration.
    pub fn with(&self, name: &str, state_dir: Option<&Path>) -> Self {
        let prefix = state_prefix(name);
        let (readable, _) = prefix.rsplit_once('-').unwrap_or_default();
        let path_digest = digest(self.queue.as_os_str().as_encoded_bytes());
        Self {
            fallback: shmq_core::locate(format!("{readable}-{path_digest:016x}")).ok(),
            state_dir: state_dir.map(Path::to_owned),
            prefix: prefix.clone(),
            ..self.clone()
        }
    }

    pub fn options(&self, size: u64) -> Options {
        let max_record = MAX_RECORD.min(self.max_record + MOST_GROWTH as u64);
        Options::new().size(size).producers(1).max_record(max_record).mode(0o600)
    }

    fn memory_places(&self, sink: &SinkConfig, number: u32) -> impl Iterator<Item = Place> {
        let label = label(sink, number);
        let queues = [&self.queue].into_iter().chain(&self.fallback);
        queues.map(move |queue| Place::new(Relay::path_beside(queue, &label), number))
    }

    pub fn spool_place_in(&self, folder: &Path, sink: &SinkConfig, number: u32) -> Place {
        let name = sink.settings.name();
        let kind = name.split(' ').next().unwrap_or_default();
        Place::new(folder.join(format!("{}{kind}-{}.spool", self.prefix, label(sink, number))), number)
    }

    pub fn spool_place(&self, sink: &SinkConfig, number: u32) -> Option<Place> {
        Some(self.spool_place_in(self.state_dir.as_ref()?, sink, number))
    }

    /// The spool that `sink` asks for.
    pub fn spool(&self, sink: &SinkConfig) -> Option<RelaySpec> {
        Some(RelaySpec { place: self.spool_place(sink, 0)?, size: sink.spool? })
    }

    /// Relays in memory that would do for `sink`, the best first.
    pub fn in_memory(&self, sink: &SinkConfig) -> impl Iterator<Item = RelaySpec> {
        let size = self.queue_size.min(MAX_IN_MEMORY).max(4 * self.max_record);
        let spec =
            move |place: Place| RelaySpec { size: size.min(free_space(&place.path) / 2).max(MIN_IN_MEMORY), place };
        self.memory_places(sink, 0).map(spec)
    }

    /// Relays for a backlog of up to `bytes` behind the one with the number `last`, the safest first.
    ///
    /// Most backlogs need far less than that, so a disk with less room still comes before memory. If it `is_retry`
    /// that was too little, and the rest of the disk is left to the files.
    pub fn for_backlog(&self, sink: &SinkConfig, last: Option<u32>, bytes: u64, is_retry: bool) -> Vec<RelaySpec> {
        let number = last.map_or(0, |last| last + 1);
        // A third more pays for the relay's tables, and for the seal in each block.
        let ample = (bytes + bytes / 3 + 2 * self.max_record + MIN_IN_MEMORY).next_multiple_of(MIN_IN_MEMORY);
        let places = self.spool_place(sink, number).into_iter().chain(self.memory_places(sink, number));
        let mut specs = Vec::new();
        for place in places.filter(|_| NUMBERS.contains(&number)) {
            let size = ample.min(free_space(&place.path) / 4 * 3 / MIN_IN_MEMORY * MIN_IN_MEMORY).max(MIN_IN_MEMORY);
            if size == ample || !(is_retry && place.is_spool()) {
                specs.push(RelaySpec { place, size });
            }
        }
        specs
    }

    /// The files of `sink`'s relays, whatever it asks for now, the oldest first. `last_known` is where the last
    /// daemon had one, perhaps under another `state_dir` or another name of the queue. It needs no descriptor.
    pub fn existing(&self, sink: &SinkConfig, last_known: &Path, had_backlog: bool) -> Vec<Place> {
        let elsewhere = Some(last_known).filter(|path| is_spool_of(path, sink.id()));
        let mut candidates = Vec::new();
        for number in NUMBERS {
            candidates.extend(self.memory_places(sink, number));
            candidates.extend(elsewhere.and_then(Path::parent).map(|folder| self.spool_place_in(folder, sink, number)));
            candidates.extend(self.spool_place(sink, number));
        }
        if let Some(path) = elsewhere.filter(|path| candidates.iter().all(|place| place.path != *path)) {
            candidates.insert(0, Place::new(path.into(), 0));
        }

        let mut found = Vec::<(Option<(u64, u64)>, Place)>::new();
        for mut place in candidates {
            let _ = fs::remove_file(place.unfinished());
            if let Some(target) = place.path.read_link().ok().filter(|target| is_spool_of(target, sink.id())) {
                place.links.push(std::mem::replace(&mut place.path, target));
            }
            let identity = match place.path.metadata() {
                Ok(file) => Some((file.dev(), file.ino())),
                // A spool that is merely out of reach must still come before later records.
                Err(error) if error.kind() != ErrorKind::NotFound && had_backlog && place.path == last_known => None,
                Err(_) => {
                    if place.path.is_symlink() {
                        place.remove();
                    }
                    continue;
                }
            };
            match found.iter_mut().find(|(known, _)| *known == identity) {
                Some((_, same)) => same.links.extend(place.links),
                None => found.push((identity, place)),
            }
        }
        found.into_iter().map(|(_, place)| place).collect()
    }

    /// Every relay of this queue that a listing shows.
    pub fn all(&self) -> Vec<PathBuf> {
        let beside = [&self.queue].into_iter().chain(&self.fallback).flat_map(|queue| Relay::all_beside(queue));
        beside.chain(self.state_dir.iter().flat_map(|folder| self.own_spools_in(folder))).collect()
    }

    /// The spools of the sink `id` that lie or are linked beside `last_known`, if that is one of them.
    pub fn spools_beside(&self, last_known: &Path, id: u64) -> Vec<PathBuf> {
        let Some(folder) = last_known.parent().filter(|_| is_spool_of(last_known, id)) else { return Vec::new() };
        let files = self.own_spools_in(folder).map(|path| path.read_link().unwrap_or(path));
        files.filter(|path| is_spool_of(path, id)).chain([last_known.into()]).collect()
    }

    fn own_spools_in(&self, folder: &Path) -> impl Iterator<Item = PathBuf> {
        let is_ours =
            |path: &PathBuf| path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&self.prefix));
        spools_in(folder).into_iter().filter(is_ours)
    }
}
