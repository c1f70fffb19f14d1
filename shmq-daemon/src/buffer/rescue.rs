//! Moving a relay from memory into `state_dir`, so that its backlog outlives a reboot.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, symlink};
use std::path::Path;

use super::paths::Place;

pub(super) fn make_folder_for(file: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(file.parent().unwrap_or(file))
}

/// Copies the closed relay at `place` to `spool`, with its checkpoint, and leaves a link to the copy.
pub(super) fn move_to_disk(place: &mut Place, spool: Place) -> io::Result<()> {
    if spool.path.symlink_metadata().is_ok() {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    let unfinished = spool.unfinished();
    let copy = || {
        make_folder_for(&unfinished)?;
        let mut copy = File::options().write(true).create_new(true).mode(0o600).open(&unfinished)?;
        // Every page is taken now, so that a full disk is an error here and not a SIGBUS later.
        nix::fcntl::posix_fallocate(&copy, 0, place.path.metadata()?.len() as _)?;
        io::copy(&mut File::open(&place.path)?, &mut copy)?;
        copy.sync_all()?;
        fs::rename(&unfinished, &spool.path)
    };
    copy().inspect_err(|_| drop(fs::remove_file(&unfinished)))?;
    let _ = File::open(spool.path.parent().unwrap_or(&spool.path)).and_then(|folder| folder.sync_all());
    let link = place.unfinished();
    if symlink(&spool.path, &link).and_then(|()| fs::rename(&link, &place.path)).is_err() {
        place.remove();
    }
    *place = spool;
    Ok(())
}

/// Leaves out each file whose header and lane are the next one's too: a relay in memory that was copied just before a
/// kill, which is removed, or a spool whose `state_dir` somebody has copied.
pub(super) fn leave_out_originals(places: &mut Vec<Place>, subject: &str) {
    let start_of = |place: &Place| {
        let mut start = vec![0; 8192];
        File::open(&place.path).and_then(|file| file.read_exact_at(&mut start, 0)).ok().map(|()| start)
    };
    let is_copied = |pair: &[Place]| {
        let [original, copy] = pair else { return false };
        copy.is_spool() && start_of(original).is_some_and(|start| Some(start) == start_of(copy))
    };
    while let Some(index) = places.windows(2).position(is_copied) {
        let original = places.remove(index);
        if original.is_spool() {
            let (copy, original) = (places[index].path.display(), original.path.display());
            tracing::warn!("{subject}: going on in {copy}, which is a copy of {original}; remove that");
        } else {
            original.remove();
        }
    }
}
