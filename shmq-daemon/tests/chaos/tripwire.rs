//! Waiting for the instant of a write to a file. A kill at a random time hardly ever falls between that and its checkpoint.

use std::os::fd::AsFd;
use std::path::PathBuf;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

/// The sinks may be held up, and write nothing.
const LONGEST_WAIT_MS: u8 = 40;

pub struct Tripwire(Inotify);

impl Tripwire {
    /// It watches those of the `files` that exist.
    pub fn across(files: impl Iterator<Item = PathBuf>) -> Self {
        let watcher = Inotify::init(InitFlags::IN_CLOEXEC).unwrap();
        for file in files.filter(|file| file.exists()) {
            watcher.add_watch(&file, AddWatchFlags::IN_MODIFY).unwrap();
        }
        Self(watcher)
    }

    /// Tells whether a write has come.
    pub fn wait(&self) -> bool {
        poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], LONGEST_WAIT_MS) == Ok(1)
    }
}
