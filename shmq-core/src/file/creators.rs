//! Having racing creators take turns. Otherwise each would take a queue's worth of memory, and all might run short.

use std::fs::File;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use super::name::Location;
use super::options::Options;
use crate::sys::clock::Deadline;

/// A creator that is stopped holds the others up for this long at most.
const PATIENCE: Duration = Duration::from_secs(2);

/// Locks the queue's folder, unless that is impossible, takes too long, or the queue appears meanwhile.
pub(crate) fn wait_for_turn(location: &Location, options: &Options) -> Option<Flock<File>> {
    options.check().ok()?;
    location.make_folder(options.mode).ok()?;
    let deadline = Deadline::after(Some(PATIENCE));
    let mut folder = File::open(location.folder().join(".")).ok()?;
    while location.path.symlink_metadata().is_err() {
        match Flock::lock(folder, FlockArg::LockExclusiveNonblock) {
            Err((same, Errno::EAGAIN)) => folder = same,
            outcome => return outcome.ok(),
        }
        std::thread::sleep(deadline.slice(Duration::from_millis(1))?);
    }
    None
}
