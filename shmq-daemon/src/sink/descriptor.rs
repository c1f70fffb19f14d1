//! The descriptors that the daemon was started with, and the paths that name them.
//!
//! Opening `/dev/stdout` is not the same as writing to stdout: a file gets a second offset, so that
//! writers overwrite each other, and a socket cannot be opened at all. So the descriptor is used.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use filedescriptor::FileDescriptor;
use nix::sys::socket::{UnixAddr, getpeername};

use super::stream::Output;
use crate::mutex::lock;

/// As many links as the kernel follows.
const MAX_LINKS: usize = 40;

/// `path`, and what each link on from it leads to. Their folders are resolved if they exist.
fn link_chain(path: &Path) -> impl Iterator<Item = PathBuf> {
    let in_real_folder = |path: &Path| {
        let resolved = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        resolved().unwrap_or_else(|| path.to_owned())
    };
    let follow = move |link: &PathBuf| Some(in_real_folder(&link.parent()?.join(link.read_link().ok()?)));
    std::iter::successors(Some(in_real_folder(path)), follow).take(MAX_LINKS + 1)
}

/// Where the links from `path` end, whether or not anything is there.
pub fn real_path(path: &Path) -> PathBuf {
    link_chain(path).last().unwrap_or_else(|| path.into())
}

/// The descriptor of this process that `path` names, itself or through links.
pub fn named_by(path: &Path) -> Option<RawFd> {
    // Without /proc the links lead nowhere, and are known by their text.
    let process = fs::canonicalize("/proc/self").unwrap_or_else(|_| "/proc/self".into());
    link_chain(path).find_map(|step| {
        let folder = step.parent()?;
        let is_ours = folder == Path::new("/dev/fd") || folder.starts_with(&process) && folder.ends_with("fd");
        step.file_name()?.to_str()?.parse().ok().filter(|_| is_ours)
    })
}

/// The Unix socket that a descriptor is connected to, as a service's stdout is to journald's.
pub fn peer_of(number: RawFd) -> Option<PathBuf> {
    Some(getpeername::<UnixAddr>(number).ok()?.path()?.into())
}

/// The output for a descriptor. It is one for all sinks, so that their lines never mix.
pub fn output(number: RawFd) -> io::Result<Arc<Mutex<Output>>> {
    static OUTPUTS: Mutex<BTreeMap<RawFd, Arc<Mutex<Output>>>> = Mutex::new(BTreeMap::new());
    let mut outputs = lock(&OUTPUTS);
    if let Some(output) = outputs.get(&number) {
        return Ok(Arc::clone(output));
    }
    let output = Output::new(duplicate(number)?);
    outputs.insert(number, Arc::clone(&output));
    Ok(output)
}

fn duplicate(number: RawFd) -> io::Result<File> {
    let owned = match number {
        libc::STDOUT_FILENO => io::stdout().as_fd().try_clone_to_owned(),
        libc::STDERR_FILENO => io::stderr().as_fd().try_clone_to_owned(),
        _ if is_inherited_for_writing(number) => {
            FileDescriptor::dup(&number).map_err(io::Error::other)?.as_fd().try_clone_to_owned()
        }
        _ => {
            let cause = format!("the daemon was not started with descriptor {number} open for writing");
            Err(io::Error::new(ErrorKind::InvalidInput, cause))
        }
    };
    owned.map(File::from)
}

/// What the daemon opens itself, such as a queue, is close-on-exec. What came through `exec` is not.
fn is_inherited_for_writing(number: RawFd) -> bool {
    let description = fs::read_to_string(format!("/proc/self/fdinfo/{number}")).unwrap_or_default();
    let octal = description.lines().find_map(|line| line.strip_prefix("flags:"));
    let flags = octal.and_then(|octal| i32::from_str_radix(octal.trim(), 8).ok());
    flags.is_some_and(|flags| flags & libc::O_CLOEXEC == 0 && flags & (libc::O_WRONLY | libc::O_RDWR) != 0)
}
