//! Keeping a history as private as its queue.

use std::ffi::{CStr, CString};
use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

const ACL: &CStr = c"system.posix_acl_access";

/// Who may use a file.
#[derive(Clone, PartialEq)]
pub(super) struct Access {
    owner: u32,
    group: u32,
    pub(super) mode: u32,
    /// Its access control list as the kernel stores it, or nothing.
    acl: Vec<u8>,
}

impl Access {
    pub(super) fn of(path: &Path) -> io::Result<Self> {
        let found = path.metadata()?;
        let path = CString::new(path.as_os_str().as_bytes())?;
        // Room for 511 entries. With a longer list, or one that cannot be read, only the owner gets access.
        let mut acl = vec![0_u8; 4096];
        // SAFETY: both names end in a zero, and `acl` has room for as many bytes as it says.
        let len = unsafe { libc::getxattr(path.as_ptr(), ACL.as_ptr(), acl.as_mut_ptr().cast(), acl.len()) };
        let is_acl_unknown =
            len < 0 && !matches!(io::Error::last_os_error().raw_os_error(), Some(libc::ENODATA | libc::EOPNOTSUPP));
        acl.truncate(usize::try_from(len).unwrap_or(0));
        // Beside a list, the group's bits are only a mask, and may allow more than the group has.
        let mode = found.mode() & if is_acl_unknown { 0o700 } else { 0o777 };
        Ok(Self { owner: found.uid(), group: found.gid(), mode, acl })
    }

    /// Gives `file` this access as far as the process may, and where it may not, less. Returns the mode that it set.
    pub(super) fn give_to(&self, file: &File) -> io::Result<u32> {
        // The steps below are not one change, so the file is private until the last of them.
        file.set_permissions(Permissions::from_mode(0o600))?;
        let has_group = file.metadata()?.gid() == self.group || fchown(file, None, Some(self.group)).is_ok();
        remove_acl(file);
        let has_acl = self.acl.is_empty() || (has_group && set_acl(file, &self.acl));
        // Under another group, those who are in the queue's count as others, and the other way round.
        let for_anybody = if self.acl.is_empty() { self.mode & (self.mode >> 3) & 0o007 } else { 0 };
        let mode = if has_group && has_acl { self.mode } else { (for_anybody << 3) | for_anybody };
        // The daemon stays the owner unless it may give files away, and has to open this one again.
        file.set_permissions(Permissions::from_mode(mode | 0o600))?;
        let _ = fchown(file, Some(self.owner), None);
        Ok(mode | 0o600)
    }
}

/// A new file may have inherited one from its folder.
fn remove_acl(file: &File) {
    // SAFETY: the name ends in a zero.
    unsafe { libc::fremovexattr(file.as_raw_fd(), ACL.as_ptr()) };
}

/// False if the process may not, or the file system cannot.
fn set_acl(file: &File, acl: &[u8]) -> bool {
    // SAFETY: the name ends in a zero, and `acl` has as many bytes as it says.
    unsafe { libc::fsetxattr(file.as_raw_fd(), ACL.as_ptr(), acl.as_ptr().cast(), acl.len(), 0) == 0 }
}
