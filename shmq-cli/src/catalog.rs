//! Finding the queues in the search folders.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use shmq_core::internal::{is_history, is_relay_beside};
use shmq_core::search_folders;

use crate::screen::{note, shown};

pub fn is_name(queue: &Path) -> bool {
    !queue.as_os_str().as_bytes().contains(&b'/')
}

/// What to call the queue at `path`: its name if that leads to it, or else the path.
pub fn name_of(path: &Path) -> &Path {
    let leads_here = |name: &&Path| shmq_core::locate(name).is_ok_and(|found| found == path);
    path.file_name().map(Path::new).filter(leads_here).unwrap_or(path)
}

/// A damaged queue counts, and so does a file that cannot be read.
pub fn may_be_queue(path: &Path) -> bool {
    let mut start = Vec::new();
    path.is_file()
        && (File::open(path).and_then(|file| file.take(8).read_to_end(&mut start)).is_err() || start == b"SHMQUEUE")
}

/// One that may not be read goes by its name and its neighbour.
fn is_a_queues_history(path: &Path) -> bool {
    let is_named_so = path.extension().is_some_and(|extension| extension == "history");
    is_named_so && path.with_extension("").exists() && (is_history(path) || File::open(path).is_err())
}

/// The queues in `folder`, sorted. A folder that does not exist has none.
pub fn queues_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(std::path::absolute(folder)?) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| !is_relay_beside(path) && !is_a_queues_history(path) && may_be_queue(path));
    paths.sort();
    Ok(paths)
}

/// After one of `names` was not found: says what each search folder holds, and which are queues here.
pub fn suggest(names: &[&PathBuf]) {
    for folder in search_folders() {
        let name = |path: &PathBuf| shown(path.file_name().unwrap_or_default().as_ref()).to_string();
        let found = match queues_in(&folder) {
            Ok(paths) if paths.is_empty() => "none".into(),
            Ok(paths) => paths.iter().map(name).collect::<Vec<_>>().join(", "),
            Err(error) => error.to_string(),
        };
        note(format_args!("queues in {}: {found}", shown(&folder)));
    }
    for name in names.iter().filter(|name| may_be_queue(name)) {
        note(format_args!("for the file in this folder, write ./{}", shown(name)));
    }
}
