//! An open log file, and places in it.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::access::set_group;
use crate::digest::digest;
use crate::sink::Position;
use crate::sink::descriptor::real_path;

/// How many bytes before a place are hashed to know it again.
pub(super) const ANCHOR_LEN: u64 = 128;

/// A place in a log file, which can be found again after the file was renamed, copied or compressed.
/// It has no device number, because that may change with a reboot.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub(super) inode: u64,
    pub(super) offset: u64,
    /// The digest of the bytes before it, or the low half of that.
    pub(super) anchor: u64,
    /// The file's time of modification, which a later copy has too, or exceeds.
    pub(super) modified: u64,
}

impl Place {
    /// Whether `bytes` are those that came before it.
    pub(super) fn follows(&self, bytes: &[u8]) -> bool {
        let whole = digest(bytes);
        self.anchor == whole || self.anchor == whole & u64::from(u32::MAX)
    }
}

impl From<Position> for Place {
    fn from([inode, offset, anchor, modified]: Position) -> Self {
        Self { inode, offset, anchor, modified }
    }
}

impl From<Place> for Position {
    fn from(place: Place) -> Self {
        [place.inode, place.offset, place.anchor, place.modified]
    }
}

/// When a file was last written, in nanoseconds.
pub(super) fn modified(file: &Metadata) -> u64 {
    (file.mtime() as u64).wrapping_mul(1_000_000_000).wrapping_add(file.mtime_nsec() as u64)
}

/// The files beside `path` whose names begin with its name, each with the rest of its name.
pub(super) fn files_with_prefix(path: &Path) -> io::Result<Vec<(PathBuf, String)>> {
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    let suffixed = |file: fs::DirEntry| {
        let suffix = str::from_utf8(file.file_name().as_encoded_bytes().strip_prefix(name)?).ok()?.to_owned();
        Some((file.path(), suffix))
    };
    Ok(fs::read_dir(path.parent().unwrap_or(path))?.flatten().filter_map(suffixed).collect())
}

/// Options with which opening a FIFO or a terminal neither blocks nor takes it over.
pub(super) fn nonblocking_options() -> fs::OpenOptions {
    let mut options = File::options();
    options.custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
    options
}

pub(super) struct Log {
    pub(super) file: File,
    identity: (u64, u64),
}

impl Log {
    /// Opens a file for appending, or creates it in `group` and with `mode`, or else with 0640 less the umask.
    pub(super) fn open(path: &Path, mode: Option<u32>, group: Option<u32>) -> io::Result<Self> {
        let is_new = !path.exists();
        let open =
            |read| nonblocking_options().read(read).append(true).create(true).mode(mode.unwrap_or(0o640)).open(path);
        let file = open(true)
            .or_else(|error| if error.kind() == ErrorKind::PermissionDenied { open(false) } else { Err(error) })?;
        if let Err(error) = set_group(&file, group.filter(|_| is_new)) {
            // If it stayed, the next try would find the file there and never give it its group.
            let _ = fs::remove_file(real_path(path));
            return Err(error);
        }
        if is_new && let Some(mode) = mode {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        let found = file.metadata()?;
        if found.len() > 0 && shmq_core::Inspector::open(std::path::absolute(path)?).is_ok() {
            return Err(io::Error::new(ErrorKind::InvalidInput, "it is a queue; give the path of a log file"));
        }
        Ok(Self { file, identity: (found.dev(), found.ino()) })
    }

    pub(super) fn is(&self, file: &Metadata) -> bool {
        self.identity == (file.dev(), file.ino())
    }

    /// The place at `offset`, and whether a line begins there.
    fn place(&self, offset: u64, file: &Metadata) -> (Place, bool) {
        let mut buffer = [0; ANCHOR_LEN as usize];
        let before = &mut buffer[..offset.min(ANCHOR_LEN) as usize];
        let is_read = self.file.read_exact_at(before, offset - before.len() as u64).is_ok();
        let place = Place { inode: self.identity.1, offset, anchor: digest(before), modified: modified(file) };
        (place, !is_read || before.last().is_none_or(|&last| last == b'\n'))
    }

    /// The end of the file, which `file` describes. A line that somebody left open is ended first.
    pub(super) fn end(&self, file: &Metadata) -> io::Result<Place> {
        let (place, is_line_start) = self.place(file.len(), file);
        if is_line_start {
            return Ok(place);
        }
        // An empty write waits for another process's write in progress, which may end the line.
        let _ = (&self.file).write(&[]);
        if self.file.metadata()?.len() == file.len() {
            (&self.file).write_all(b"\n")?;
        }
        let file = self.file.metadata()?;
        Ok(self.place(file.len(), &file).0)
    }

    /// The place `bytes` bytes before the end of the last write.
    pub(super) fn place_before_end(&self, bytes: usize) -> io::Result<Place> {
        let offset = (&self.file).stream_position()?.saturating_sub(bytes as u64);
        Ok(self.place(offset, &self.file.metadata()?).0)
    }

    /// Appends `bytes`, and tells how many of them went in, also on failure.
    pub(super) fn append(&self, bytes: &[u8]) -> (usize, io::Result<()>) {
        let mut written = 0;
        while written < bytes.len() {
            match (&self.file).write(&bytes[written..]) {
                Ok(0) => return (written, Err(ErrorKind::WriteZero.into())),
                Ok(more) => written += more,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return (written, Err(error)),
            }
        }
        (written, Ok(()))
    }
}
