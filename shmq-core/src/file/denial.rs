//! Saying why a file or a folder is closed to this process.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::{Gid, Group, getegid, getgroups};

use crate::error::{Error, ErrorKind};

/// Adds to a refusal which group would have been let in.
pub(crate) fn explain_denial(error: Error, path: &Path) -> Error {
    if error.kind() != ErrorKind::PermissionDenied {
        return error;
    }
    let Some((path, status)) = path.ancestors().find_map(|path| Some((path, path.metadata().ok()?))) else {
        return error;
    };
    let gid = Gid::from_raw(status.gid());
    let what = if status.is_dir() { format!("the folder {}", path.display()) } else { "it".into() };
    if status.mode() & 0o070 == 0 || getegid() == gid || getgroups().is_ok_and(|groups| groups.contains(&gid)) {
        return error.hint(format_args!(
            "{what} belongs to user {} and has mode {:04o}",
            status.uid(),
            status.mode() & 0o7777
        ));
    }
    error.hint(format_args!("{what} belongs to group {}, and you are not in it", group_name(gid)))
}

pub(super) fn group_name(gid: Gid) -> String {
    Group::from_gid(gid).ok().flatten().map_or_else(|| gid.to_string(), |group| group.name)
}
