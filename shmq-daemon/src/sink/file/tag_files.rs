//! Which tags have a file of their own.
//!
//! The folder is the only record of that, so the limit holds across restarts, and a restart in the
//! middle of a batch sends each record where it was going before.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use nix::unistd::{AccessFlags, access};

use super::template::Template;
use crate::mutex::lock;

/// How many files one path with `{tag}` makes, besides the one for everything else.
pub(super) const MAX_FILES: usize = 512;
/// How soon it is noticed that files were deleted.
pub(super) const RECOUNT_EVERY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct TagFiles {
    paths: HashSet<PathBuf>,
    counted_at: Option<Instant>,
}

impl TagFiles {
    /// The process's one list for `template`, which several queues may have.
    pub(super) fn of(template: &Template) -> Arc<Mutex<Self>> {
        static LISTS: Mutex<BTreeMap<PathBuf, Weak<Mutex<TagFiles>>>> = Mutex::new(BTreeMap::new());
        let mut lists = lock(&LISTS);
        lists.retain(|_, list| list.strong_count() > 0);
        let list = lists.get(&template.identity()).and_then(Weak::upgrade).unwrap_or_default();
        lists.insert(template.identity(), Arc::downgrade(&list));
        list
    }

    /// Whether `path` is one of the files, or there is room for one more.
    pub(super) fn has_room_for(&mut self, path: &Path, template: &Template) -> io::Result<bool> {
        let is_excess = |paths: &HashSet<PathBuf>| paths.len() >= MAX_FILES && !paths.contains(path);
        if self.counted_at.is_none_or(|at| is_excess(&self.paths) && at.elapsed() >= RECOUNT_EVERY) {
            self.paths = template.existing()?.into_iter().collect();
            self.paths.remove(&template.other());
            self.counted_at = Some(Instant::now());
        }
        Ok(!is_excess(&self.paths))
    }

    /// Counts a file that has been opened.
    pub(super) fn add(&mut self, path: &Path) {
        if !self.paths.contains(path) {
            self.paths.insert(path.into());
        }
    }
}

/// Whether a tag may have `path`. Below `base` it must meet only folders and a plain file that the
/// daemon may write: a link could lead out of the folder, and anything else would stop the sink.
pub(super) fn is_usable(path: &Path, base: &Path) -> bool {
    path.ancestors().take_while(|step| *step != base).all(|step| match step.symlink_metadata() {
        Ok(found) => {
            let is_right_kind = if step == path { found.is_file() } else { found.is_dir() };
            is_right_kind && access(step, AccessFlags::W_OK) != Err(nix::errno::Errno::EACCES)
        }
        Err(error) => error.kind() != ErrorKind::InvalidFilename,
    })
}
