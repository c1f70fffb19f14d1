//! Relays whose sinks, or whose queues, have left the configuration.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use shmq_core::{Inspector, Queue, Status};

use super::paths::{RelayPaths, id_in_name, spools_in};
use crate::sink::Meters;

/// Each is told of once, however often it is found.
#[derive(Default)]
pub struct Orphans {
    told: BTreeSet<(PathBuf, u64)>,
}

impl Orphans {
    pub fn tell_of(&mut self, path: &Path, pending: u64) {
        if self.told.insert((path.into(), pending)) {
            tracing::warn!(
                "{} is kept with a backlog of {pending}, for a sink that is no longer configured; put the sink back, \
                 give another sink a queue with this `path`, read it with `shmq drain`, or remove it with `shmq rm --force`",
                path.display()
            );
        }
    }

    /// Tells of the spools in `state_dir` that hold records and that nobody drains.
    pub fn look_in(&mut self, state_dir: &Path, is_in_use: impl Fn(&Path) -> bool) {
        for path in spools_in(state_dir).into_iter().filter(|path| !is_in_use(path)) {
            let Ok(status) = Inspector::open(&path).and_then(|spool| spool.status()) else { continue };
            if status.consumer.is_none() && status.pending > 0 {
                self.tell_of(&path, status.pending);
            }
        }
    }

    /// Looks for one queue's relays of sinks that have no buffer, and gives each a meter. Those that are
    /// empty are removed, unless the queue's checkpoint counts on them.
    pub fn look_for(
        &mut self,
        paths: &RelayPaths,
        meters: &mut Meters,
        has_buffer: impl Fn(u64) -> bool,
        mid_write: &[u64],
    ) {
        let removed = meters.all().filter(|meter| !has_buffer(meter.id));
        let mut found: BTreeSet<_> =
            removed.flat_map(|meter| paths.spools_beside(&meter.backlog().path, meter.id)).collect();
        found.extend(paths.all());
        let mut kept = BTreeMap::<u64, Vec<(PathBuf, Status)>>::new();
        for path in found {
            let Some(id) = id_in_name(&path).filter(|&id| !has_buffer(id)) else { continue };
            if path.is_symlink() {
                if !path.exists() {
                    let _ = std::fs::remove_file(&path);
                }
                continue;
            }
            // `remove` refuses a file that holds records or is open.
            if !mid_write.contains(&id) && Queue::remove(&path).is_ok() {
                meters.of_id(id).forget_backlog();
                continue;
            }
            let Ok(status) = Inspector::open(&path).and_then(|relay| relay.status()) else { continue };
            if status.pending > 0 && status.consumer.is_none() {
                self.tell_of(&path, status.pending);
            }
            kept.entry(id).or_default().push((path, status));
        }
        for (id, files) in kept {
            let meter = meters.of_id(id);
            // The row goes on naming the file from whose folder the others are found.
            let named = meter.backlog().path;
            if files.iter().all(|(path, _)| *path != named) {
                meter.set_buffer_path(files[0].0.clone());
            }
            meter.update_backlog(|backlog| {
                backlog.entries = files.iter().map(|(_, status)| status.pending).sum();
                backlog.bytes = files.iter().map(|(_, status)| status.pending_bytes).sum();
            });
        }
    }
}
