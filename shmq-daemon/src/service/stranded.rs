//! Naming the producers that are left with a queue file that nobody can open any more.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use shmq_core::{Inspector, Queue};
use shmq_text::escape::Escaped;
use tracing::error;

/// Keeps each message well within what the journal takes for one line.
const NAMES_IN_A_LINE: usize = 50;

/// An `O_PATH` descriptor, through which a queue's file can be opened after it has lost its name.
#[derive(Default)]
pub(super) struct PathHandle(Option<File>);

impl PathHandle {
    pub(super) fn at(path: &Path) -> Self {
        Self(File::options().read(true).custom_flags(libc::O_PATH).open(path).ok())
    }

    /// It leads nowhere if the queue's file has lost its name already.
    pub(super) fn of(queue: &Queue) -> Self {
        Self(Self::at(queue.path()).0.filter(|_| queue.is_at_path()))
    }

    /// `TAG[PID]` for each producer that is alive. Empty if the file cannot be read.
    fn live_producers(&self) -> Vec<String> {
        let read = |file: &File| Inspector::open(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?.status().ok();
        let producers = self.0.as_ref().and_then(read).map(|status| status.producers).unwrap_or_default();
        let origins = producers.iter().filter(|producer| producer.alive).map(|producer| producer.origin);
        let names: BTreeSet<_> = origins.map(|origin| format!("{}[{}]", Escaped(origin.tag()), origin.pid())).collect();
        names.into_iter().collect()
    }

    /// Says who can still append to the file, which is no longer served. `is_open_elsewhere` tells
    /// of processes that may have left no name in it.
    pub(super) fn report_stranded(&self, queue: &str, is_open_elsewhere: bool) {
        let report = |who: &str| {
            error!(
                "queue {queue:?}: producers still have the removed file open, and what they append from now on \
                 is lost; restart them: {who}"
            );
        };
        let names = self.live_producers();
        for line in names.chunks(NAMES_IN_A_LINE) {
            report(&line.join(", "));
        }
        if names.is_empty() && is_open_elsewhere {
            report("they have no lane that names them, so look for the file in /proc/*/maps");
        }
    }
}
