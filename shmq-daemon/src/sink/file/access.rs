//! The owner, group and mode of new files.
//!
//! They are set through descriptors, since the systemd unit allows `fchown` but not `chown`.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};

/// Gives `file` the group that the configuration asks for, if it does.
pub fn set_group(file: &File, group: Option<u32>) -> io::Result<()> {
    let Some(group) = group else { return Ok(()) };
    fchown(file, None, Some(group)).map_err(|error| {
        io::Error::other(format!("cannot give it the group {group}: {error}; add the daemon's user to that group"))
    })
}

/// Makes `new` like `old` as far as the daemon may, but for a `mode` or a `group` that is given.
/// Tells whether it has the group that it should.
pub(super) fn copy_access(old: &Metadata, new: &File, mode: Option<u32>, group: Option<u32>) -> io::Result<bool> {
    set_group(new, group)?;
    let made = new.metadata()?;
    let has_group = group.is_some() || made.gid() == old.gid() || fchown(new, None, Some(old.gid())).is_ok();
    let kept_mode = old.mode() & 0o777;
    // The mode comes before the owner, while the file is still the daemon's to change.
    new.set_permissions(Permissions::from_mode(mode.unwrap_or(kept_mode)))?;
    let has_owner = made.uid() == old.uid() || fchown(new, Some(old.uid()), None).is_ok();
    if !has_owner && mode.is_none() {
        // The daemon wrote the old file as one of its group, and must write this one as its owner.
        new.set_permissions(Permissions::from_mode(kept_mode | 0o600))?;
    }
    Ok(has_group)
}
