//! Opening a queue's file, and opening the same file again.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::fcntl::OFlag;
use nix::sys::stat::Mode;

use super::denial::explain_denial;
use super::name::Location;
use crate::error::{Error, ErrorKind};
use crate::layout::geometry::{Geometry, MAGIC};
use crate::layout::region::Region;
use crate::sys::large_file::fstat;

/// A file's device and inode.
pub(crate) type FileId = (u64, u64);

pub(super) fn id_of(file: &File) -> io::Result<FileId> {
    let status = fstat(file)?;
    Ok((status.st_dev as _, status.st_ino as _))
}

fn open_path(path: &CStr, writable: bool) -> io::Result<File> {
    let access = if writable { OFlag::O_RDWR } else { OFlag::O_RDONLY };
    // Non-blocking, in case the path is a FIFO.
    let flags = access | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_LARGEFILE;
    Ok(nix::fcntl::open(path, flags, Mode::empty())?.into())
}

/// Refuses a size that a 32-bit program cannot map.
pub(super) fn check_address_space(size: u64) -> Result<(), Error> {
    let hint = "a 32-bit program takes only a queue of less than 2 GiB; create a smaller one";
    isize::try_from(size).map(drop).map_err(|_| Error::system(nix::errno::Errno::ENOMEM).hint(hint))
}

/// A mapped queue file. It keeps no descriptor, since a host program may close them all.
pub(crate) struct QueueFile {
    pub(crate) region: Region,
    pub(crate) location: Location,
    path: CString,
    pub(crate) id: FileId,
}

impl QueueFile {
    /// Checks and maps the file, and also returns the descriptor that it used.
    pub(crate) fn open(location: Location, writable: bool) -> Result<(Self, File), Error> {
        let path = CString::new(location.path.as_os_str().as_bytes()).unwrap_or_default();
        let attempt = || {
            let file =
                open_path(&path, writable).map_err(|error| explain_denial(Error::system(error), &location.path))?;
            // Not `metadata`, whose statx a sandbox may deny.
            let status = fstat(&file).map_err(Error::system)?;
            if status.st_mode & libc::S_IFMT != libc::S_IFREG {
                return Err(Error::new(ErrorKind::NotAQueue, "it is not a regular file; choose another name"));
            }
            let mut start = [0; Geometry::ENCODED];
            let len = file.read_at(&mut start, 0).map_err(Error::system)?;
            let geometry = Geometry::decode(&start[..len], status.st_size as u64)?;
            check_address_space(geometry.size)?;
            let region = Region::map(&file, geometry, writable).map_err(Error::system)?;
            Ok((region, id_of(&file).map_err(Error::system)?, file))
        };
        match attempt() {
            Ok((region, id, file)) => Ok((Self { region, location, path, id }, file)),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(location.not_found("open")),
            Err(error) => Err(error.during(format_args!("open {location}"))),
        }
    }

    /// Whether the file at `location` begins as a queue does, whatever follows.
    pub(crate) fn has_magic(location: &Location) -> bool {
        let mut start = [0; MAGIC.len()];
        let read = |file: File| file.read_exact_at(&mut start, 0);
        location.path.is_file() && File::open(&location.path).and_then(read).is_ok() && start == MAGIC
    }

    /// A new description of the same file, for locks. It does not allocate.
    pub(crate) fn reopen(&self) -> io::Result<File> {
        let file = open_path(&self.path, true)?;
        if id_of(&file)? != self.id {
            return Err(io::Error::from_raw_os_error(libc::ESTALE));
        }
        Ok(file)
    }

    /// Whether the path still leads to this file. Unknown means yes.
    pub(crate) fn is_at_path(&self) -> bool {
        match self.location.path.metadata() {
            Ok(found) => (found.dev(), found.ino()) == self.id,
            Err(error) => !matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory),
        }
    }

    /// The location, if it has another file by now, which this process may open. Unlike `open` it does not explain a
    /// failure, for which libc may ask a directory service.
    pub(crate) fn find_successor(&self) -> io::Result<Location> {
        if id_of(&open_path(&self.path, true)?)? == self.id || self.location.is_in_usurped_folder() {
            return Err(io::Error::from_raw_os_error(libc::ESTALE));
        }
        Ok(self.location.clone())
    }

    /// Whether nobody can open the file any more. `descriptor` is of this file. A file without a name may still be
    /// at its path, as a mount of its own or under /proc.
    pub(crate) fn is_unreachable(&self, descriptor: &File) -> bool {
        fstat(descriptor).is_ok_and(|status| status.st_nlink == 0) && !self.is_at_path()
    }

    pub(crate) fn truncation(&self) -> Error {
        let cause = "the file was truncated while in use; move it away and create the queue again";
        Error::new(ErrorKind::Truncated, cause).during(format_args!("read {}", self.location))
    }
}
