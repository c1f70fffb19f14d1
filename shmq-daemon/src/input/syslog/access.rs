//! Who may send to a Unix socket that the daemon has made: the mode and the group of its file.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::socket::{UnixAddr, bind};
use nix::sys::stat::{FchmodatFlags, Mode, fchmod, fchmodat};
use nix::unistd::{Gid, fchownat};

use crate::config::SocketAccess;

/// What a file has while its group is not yet the one that its mode is meant for.
const OWNER_ONLY: u32 = 0o600;

/// Makes a socket's file that is no more open than `access`, until that is [applied](apply).
pub(super) fn bind_closed(path: &Path, access: SocketAccess) -> io::Result<UnixDatagram> {
    if access == SocketAccess::default() {
        return UnixDatagram::bind(path);
    }
    let socket = UnixDatagram::unbound()?;
    // Linux gives the file the mode of the socket itself, less the umask (`unix_bind_bsd`). A mode that
    // came after the bind would be too late, as whoever has connected by then may send for good.
    fchmod(&socket, Mode::from_bits_truncate(access.mode() & OWNER_ONLY))?;
    bind(socket.as_raw_fd(), &UnixAddr::new(path)?)?;
    Ok(socket)
}

/// Gives the file `mode` and `group`. At no step does one group have the rights of another.
pub(super) fn apply(path: &Path, mode: u32, group: u32) -> io::Result<()> {
    if path.symlink_metadata()?.gid() != group {
        set_mode(path, mode & OWNER_ONLY)?;
        fchownat(AT_FDCWD, path, None, Some(Gid::from_raw(group)), AtFlags::AT_SYMLINK_NOFOLLOW)
            .map_err(|error| group_error(group, error))?;
    }
    set_mode(path, mode)
}

/// Fails if [`apply`] could not give the file `group`. It is tried on a socket that has no file.
pub(super) fn try_group(path: &Path, group: u32) -> io::Result<()> {
    if path.symlink_metadata()?.gid() == group {
        return Ok(());
    }
    fchownat(UnixDatagram::unbound()?, "", None, Some(Gid::from_raw(group)), AtFlags::AT_EMPTY_PATH)
        .map_err(|error| group_error(group, error))
}

/// Whether the file has the mode and the group that are given, if any are.
pub(super) fn is_as_asked(path: &Path, access: SocketAccess) -> bool {
    let has_both = |found: fs::Metadata| {
        found.mode() & 0o777 == access.mode() && access.group.is_none_or(|group| group == found.gid())
    };
    access == SocketAccess::default() || path.metadata().is_ok_and(has_both)
}

fn group_error(group: u32, error: Errno) -> io::Error {
    let error = io::Error::from(error);
    io::Error::other(format!("cannot give it the group {group}: {error}; add the daemon's user to that group"))
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    match fchmodat(AT_FDCWD, path, Mode::from_bits_truncate(mode), FchmodatFlags::NoFollowSymlink) {
        // Some C libraries cannot refuse links, or not without /proc.
        Err(Errno::EOPNOTSUPP) if !path.is_symlink() => fs::set_permissions(path, Permissions::from_mode(mode)),
        outcome => Ok(outcome?),
    }
}
