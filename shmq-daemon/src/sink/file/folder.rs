//! Making the folders on the way to a log file.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::access::set_group;

/// Makes `folder` and its missing parents. Whatever the umask, they let in whom `file_mode` lets in.
/// They belong to `group`, if one is given.
pub fn make_folders(folder: &Path, file_mode: Option<u32>, group: Option<u32>) -> io::Result<()> {
    if file_mode.is_none() && group.is_none() {
        return fs::create_dir_all(folder);
    }
    let file_mode = file_mode.unwrap_or(0);
    let for_group = if file_mode & 0o060 == 0 { 0 } else { 0o050 };
    let for_others = if file_mode & 0o006 == 0 { 0 } else { 0o005 };
    let missing: Vec<_> = folder.ancestors().take_while(|path| !path.exists() && path.parent().is_some()).collect();
    for path in missing.into_iter().rev() {
        match fs::create_dir(path) {
            Err(_) if path.is_dir() => continue,
            outcome => outcome?,
        }
        // Through a descriptor, so that a link put in the folder's place changes nothing else.
        let made = File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)?;
        if let Err(error) = set_group(&made, group) {
            // If it stayed, the next try would find the folder there and never give it its group.
            let _ = fs::remove_dir(path);
            return Err(error);
        }
        let mode = made.metadata()?.mode();
        let wanted = mode | for_group | for_others;
        if wanted != mode {
            made.set_permissions(Permissions::from_mode(wanted))?;
        }
    }
    Ok(())
}
