//! Creating a queue's file so that it appears whole or not at all.

use std::fs::{File, OpenOptions, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags};

use super::denial::{explain_denial, group_name};
use super::name::Location;
use super::open::check_address_space;
use super::options::Options;
use crate::error::{Error, ErrorKind};
use crate::layout::region::Region;
use crate::sys::clock::Clock;
use crate::sys::{fault, large_file};

/// A file that nobody can find yet: unnamed, or under a temporary name where that is impossible.
struct Unlinked {
    file: File,
    temporary: Option<PathBuf>,
}

impl Unlinked {
    fn new(folder: &Path) -> std::io::Result<Self> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);
        if Path::new("/proc/self/fd").exists() {
            match options.clone().custom_flags(libc::O_TMPFILE).open(folder) {
                // gVisor and old kernels say so with the last two. If the folder is at fault, the next call tells.
                Err(error) if matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EISDIR | libc::ENOENT)) => {}
                outcome => return outcome.map(|file| Self { file, temporary: None }),
            }
        }
        let path = folder.join(format!(".shmq-{}-{}", std::process::id(), Clock::LOCAL.now()));
        Ok(Self { file: options.create_new(true).open(&path)?, temporary: Some(path) })
    }

    /// Fails if `path` exists.
    fn link(&self, path: &Path) -> nix::Result<()> {
        let from = self.temporary.clone().unwrap_or_else(|| format!("/proc/self/fd/{}", self.file.as_raw_fd()).into());
        nix::unistd::linkat(AT_FDCWD, &from, AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)
    }
}

impl Drop for Unlinked {
    fn drop(&mut self) {
        if let Some(path) = &self.temporary {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Refuses a size beyond RLIMIT_FSIZE, for which the kernel would end the caller with SIGXFSZ.
fn check_file_size_limit(size: u64) -> Result<(), Error> {
    let allowed = large_file::size_limit();
    if size <= allowed {
        return Ok(());
    }
    Err(Error::system(Errno::EFBIG).hint(format_args!(
        "it needs {size} bytes, and `ulimit -f` allows {allowed}: choose a smaller size or raise the limit"
    )))
}

/// Takes every page now, so that a full file system is an error here and not a SIGBUS later.
pub(crate) fn allocate(file: &File, bytes: std::ops::Range<u64>) -> Result<(), Error> {
    check_file_size_limit(bytes.end)?;
    let size = bytes.end - bytes.start;
    // The pages are taken in steps, because a signal makes tmpfs undo the whole call.
    const STEP: u64 = 16 << 20;
    let short_of_room = |errno: Errno| {
        Error::system(errno).hint(format_args!("it needs {size} bytes: choose a smaller size or make room"))
    };
    if large_file::free_space(file).map_err(Error::system)?.is_some_and(|free| u128::from(size) > free) {
        return Err(short_of_room(Errno::ENOSPC));
    }
    let mut done = 0;
    while done < size {
        match large_file::allocate(file, bytes.start + done, STEP.min(size - done)) {
            Ok(()) => done += STEP,
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(short_of_room(errno)),
        }
    }
    Ok(())
}

pub(crate) fn create(location: &Location, options: &Options) -> Result<(), Error> {
    let exists = || Error::new(ErrorKind::AlreadyExists, "it exists already; remove it or choose another name");
    let attempt = || {
        let geometry = options.geometry()?;
        if location.path.symlink_metadata().is_ok() {
            return Err(exists());
        }
        check_address_space(geometry.size)?;
        check_file_size_limit(geometry.size)?;
        location.make_folder(options.mode)?;
        let unlinked = Unlinked::new(location.folder()).map_err(|error| match Error::system(error) {
            error if error.kind() == ErrorKind::NotFound && location.folder().is_dir() => {
                error.hint("its folder takes no new files; choose another")
            }
            error if error.kind() == ErrorKind::NotFound => error.hint("make its folder first"),
            error => explain_denial(error, location.folder()),
        })?;
        let file = &unlinked.file;
        allocate(file, 0..geometry.size)?;
        fault::point("create-allocated");
        if let Some(gid) = options.group {
            std::os::unix::fs::fchown(file, None, Some(gid)).map_err(|error| {
                Error::system(error).hint(format_args!("you must be in group {}", group_name(gid.into())))
            })?;
        }
        file.set_permissions(Permissions::from_mode(options.mode)).map_err(Error::system)?;
        file.write_all_at(&geometry.encode(), 0).map_err(Error::system)?;
        let region = Region::map(file, geometry, true).map_err(Error::system)?;
        // tmpfs clears a page at its first use. Have that done now and not in an append, which can
        // then map many pages with one fault: see `Region::map_block`.
        region.prefault();
        for lane in region.lanes().iter() {
            lane.initialise(0);
        }
        let clock = Clock::new(|_| None);
        region.header().record_boot(clock.boot, clock.wall_offset());
        fault::point("create-initialised");
        unlinked
            .link(&location.path)
            .map_err(|errno| if errno == Errno::EEXIST { exists() } else { Error::system(errno) })?;
        fault::point("create-linked");
        Ok(())
    };
    attempt().map_err(|error| error.during(format_args!("create {location}")))
}
