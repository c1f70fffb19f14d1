//! Which of a router's files may stay open between writes.
//!
//! The kernel gives out the lowest free descriptor. If only those in the lower half of the limit are
//! kept, all routers together leave the upper half to the rest of the daemon, and need no count. The
//! files that came first stay open, which suits batches that go through the same files again and again.

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::sys::resource::{Resource, getrlimit, rlim_t};

#[derive(Clone, Copy)]
pub(super) struct Allowance {
    first_excess: rlim_t,
}

impl Allowance {
    /// Under the present limit, which another process may change.
    pub(super) fn now() -> Self {
        Self { first_excess: getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(limit, _)| limit / 2) }
    }

    pub(super) fn covers(self, file: &File) -> bool {
        (file.as_raw_fd() as rlim_t) < self.first_excess
    }
}
