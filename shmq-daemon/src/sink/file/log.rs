//! An open log file, and places in it.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::SystemTime;

use super::access::set_group;
use super::failure::is_shortage;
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

/// Options with which opening a FIFO or a terminal neither blocks nor takes it over.
pub(super) fn nonblocking_options() -> fs::OpenOptions {
    let mut options = File::options();
    options.custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
    options
}

/// What tells a file from others. A closed file's inode number may be given out again, so its birth is part of it.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Identity {
    device: u64,
    inode: u64,
    born: Option<SystemTime>,
}

impl Identity {
    pub(super) fn of(file: &Metadata) -> Self {
        Self { device: file.dev(), inode: file.ino(), born: file.created().ok() }
    }
}

fn open_to_append(path: &Path, options: &mut fs::OpenOptions) -> io::Result<File> {
    match options.append(true).read(true).open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => options.read(false).open(path),
        outcome => outcome,
    }
}

fn is_queue(path: &Path) -> io::Result<bool> {
    match shmq_core::Inspector::open(std::path::absolute(path)?) {
        Err(error) if is_shortage(Some(error.errno())) => Err(io::Error::from_raw_os_error(error.errno())),
        outcome => Ok(outcome.is_ok()),
    }
}

pub(super) struct Log {
    pub(super) file: File,
    pub(super) identity: Identity,
}

impl Log {
    /// Opens a file for appending, or creates it in `group` and with `mode`, or else with 0640 less the umask.
    pub(super) fn open(path: &Path, mode: Option<u32>, group: Option<u32>) -> io::Result<Self> {
        let is_new = !path.exists();
        let file = open_to_append(path, nonblocking_options().create(true).mode(mode.unwrap_or(0o640)))?;
        if let Err(error) = set_group(&file, group.filter(|_| is_new)) {
            // If it stayed, the next try would find the file there and never give it its group.
            let _ = fs::remove_file(real_path(path));
            return Err(error);
        }
        if is_new && let Some(mode) = mode {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        let found = file.metadata()?;
        if found.len() > 0 && is_queue(path)? {
            return Err(io::Error::new(ErrorKind::InvalidInput, "it is a queue; give the path of a log file"));
        }
        Ok(Self { file, identity: Identity::of(&found) })
    }

    /// Opens a file that was open before, if `path` still leads to it.
    pub(super) fn reopen(path: &Path, identity: Identity) -> io::Result<Option<Self>> {
        if !path.metadata().is_ok_and(|found| Identity::of(&found) == identity) {
            return Ok(None);
        }
        let file = open_to_append(path, &mut nonblocking_options())?;
        Ok((Identity::of(&file.metadata()?) == identity).then_some(Self { file, identity }))
    }

    pub(super) fn is(&self, file: &Metadata) -> bool {
        (self.identity.device, self.identity.inode) == (file.dev(), file.ino())
    }

    /// The place at `offset`, and whether a line begins there.
    fn place(&self, offset: u64, file: &Metadata) -> (Place, bool) {
        let mut buffer = [0; ANCHOR_LEN as usize];
        let before = &mut buffer[..offset.min(ANCHOR_LEN) as usize];
        let is_read = self.file.read_exact_at(before, offset - before.len() as u64).is_ok();
        let place = Place { inode: self.identity.inode, offset, anchor: digest(before), modified: modified(file) };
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
