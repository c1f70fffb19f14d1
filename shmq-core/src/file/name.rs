//! From what a user calls a queue to its path.

use std::fs::{DirBuilder, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use nix::unistd::{AccessFlags, eaccess, geteuid};

use super::denial::explain_denial;
use crate::error::{Error, ErrorKind};

const SERVICE_FOLDER: &str = "/run/shmq";

fn folder_from_environment() -> Option<PathBuf> {
    // SAFETY: getauxval only reads the process's auxiliary vector.
    let is_set_id = unsafe { libc::getauxval(libc::AT_SECURE) } != 0;
    std::env::var_os("SHMQ_DIR").filter(|folder| !folder.is_empty() && !is_set_id).map(PathBuf::from)
}

fn own_folder() -> PathBuf {
    PathBuf::from(format!("/dev/shm/shmq-{}", geteuid()))
}

/// Anybody can make a folder in /dev/shm, so ours counts only if it really is ours.
fn belongs_to_another_user(folder: &Path) -> bool {
    folder.symlink_metadata().is_ok_and(|found| !found.is_dir() || found.uid() != geteuid().as_raw())
}

/// Makes `folder` and its missing parents, each with the bits of `least_mode` whatever the umask.
fn make_folders(folder: &Path, least_mode: u32) -> io::Result<()> {
    let missing: Vec<_> = folder.ancestors().take_while(|path| !path.is_dir()).collect();
    for path in missing.into_iter().rev() {
        match DirBuilder::new().mode(0o755).create(path) {
            Err(_) if path.is_dir() => continue,
            outcome => outcome?,
        }
        // Through a descriptor, so that a link put in the folder's place changes nothing else.
        let made = File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)?;
        let mode = made.metadata()?.mode();
        if mode & least_mode != least_mode {
            made.set_permissions(Permissions::from_mode(mode | least_mode))?;
        }
    }
    Ok(())
}

/// The folders in which a queue's name is looked up, in order.
///
/// That is `$SHMQ_DIR` if it is set. Otherwise it is the service's `/run/shmq`, then the user's
/// own `/dev/shm/shmq-UID`. A new queue goes into the first that the user may write.
pub fn search_folders() -> Vec<PathBuf> {
    if let Some(folder) = folder_from_environment() {
        return vec![folder];
    }
    let own = Some(own_folder()).filter(|folder| !belongs_to_another_user(folder));
    [SERVICE_FOLDER.into()].into_iter().chain(own).collect()
}

/// A queue as the user named it, and where it is or would be created.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    given: PathBuf,
    pub(crate) path: PathBuf,
}

impl Location {
    pub(crate) fn of(queue: &Path) -> Result<Self, Error> {
        let bytes = queue.as_os_str().as_bytes();
        if matches!(bytes, b"" | b"." | b"..") || bytes.ends_with(b"/") || bytes.contains(&0) {
            let cause = format!("{queue:?} is not a queue's name; give a name such as \"app\", or the path of a file");
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        let path = if bytes.contains(&b'/') {
            queue.to_owned()
        } else {
            let folders = search_folders();
            let has_it = |folder: &&PathBuf| folder.join(queue).symlink_metadata().is_ok();
            let is_writable = |folder: &&PathBuf| eaccess(*folder, AccessFlags::W_OK).is_ok();
            let found = folders.iter().find(has_it).or_else(|| folders.iter().find(is_writable));
            found.cloned().or_else(folder_from_environment).unwrap_or_else(own_folder).join(queue)
        };
        let path =
            std::path::absolute(path).map_err(|error| Error::system(error).during(format_args!("find {queue:?}")))?;
        let location = Self { given: queue.to_owned(), path };
        if location.is_in_usurped_folder() {
            let cause = "somebody else owns that folder; have it removed, or set SHMQ_DIR";
            return Err(Error::new(ErrorKind::PermissionDenied, cause).during(format_args!("use {location}")));
        }
        Ok(location)
    }

    fn is_name(&self) -> bool {
        !self.given.as_os_str().as_bytes().contains(&b'/')
    }

    /// Whether a name has led to the user's own folder, and somebody else has made that.
    pub(super) fn is_in_usurped_folder(&self) -> bool {
        self.is_name() && self.folder() == own_folder() && belongs_to_another_user(self.folder())
    }

    pub(crate) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("/"))
    }

    /// Makes the folder that a name leads to. A path's folder is the user's business.
    ///
    /// Queues of several groups may come to share the folder, so anybody may pass through it, and
    /// each file's own mode decides. A queue that is for others too also lets them list the folder.
    pub(crate) fn make_folder(&self, queue_mode: u32) -> Result<(), Error> {
        if self.is_name() {
            let least_mode = if queue_mode & 0o066 == 0 { 0o711 } else { 0o755 };
            make_folders(self.folder(), least_mode).map_err(|error| {
                Error::system(error).hint("its folder cannot be made; set SHMQ_DIR to one that you may write")
            })?;
        }
        if self.is_in_usurped_folder() {
            return Err(Error::new(ErrorKind::PermissionDenied, "somebody else owns that folder; set SHMQ_DIR"));
        }
        Ok(())
    }

    pub(crate) fn not_found(&self, verb: &str) -> Error {
        let error = Error::new(ErrorKind::NotFound, "it does not exist");
        if !self.is_name() {
            return error.during(format_args!("{verb} {self}")).hint("create it with `shmq create`");
        }
        let folders = search_folders();
        let closed =
            folders.iter().find(|folder| eaccess(*folder, AccessFlags::X_OK) == Err(nix::errno::Errno::EACCES));
        let list: Vec<_> = folders.iter().map(|folder| folder.display().to_string()).collect();
        let error = match closed {
            Some(folder) => explain_denial(Error::system(nix::errno::Errno::EACCES), folder),
            None => Error::new(ErrorKind::NotFound, format!("it is not in {}", list.join(" or ")))
                .hint("create it with `shmq create`"),
        };
        error.during(format_args!("{verb} queue {:?}", self.given))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "queue {:?}", self.given)?;
        if self.given != self.path {
            write!(f, " ({})", self.path.to_string_lossy().escape_debug())?;
        }
        Ok(())
    }
}

/// The absolute path that `queue` stands for: where it is, or where it would be created.
///
/// `queue` is a path if it holds a `/`, and otherwise a name in the [`search_folders`].
pub fn locate(queue: impl AsRef<Path>) -> Result<PathBuf, Error> {
    Location::of(queue.as_ref()).map(|location| location.path)
}
