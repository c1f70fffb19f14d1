//! One file that has, or had, a configured queue's path.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use shmq_core::internal::{Removal, removal_of};
use shmq_core::{Error, Inspector, Queue};
use shmq_figures::metrics::Sample;
use shmq_text::escape::Escaped;
use tracing::error;

use super::checkpoint::{self, Progress};
use super::reader::Reader;
use crate::exits::Watch;

/// Keeps each message well within what the journal takes for one line.
const NAMES_IN_A_LINE: usize = 50;

/// An `O_PATH` descriptor, through which a queue's file can be read after it has lost its name.
pub struct PathHandle(Option<File>);

impl PathHandle {
    pub fn at(path: &std::path::Path) -> Self {
        Self(File::options().read(true).custom_flags(libc::O_PATH).open(path).ok())
    }

    /// `None` if the file cannot be read.
    pub fn sample(&self) -> Option<Sample> {
        Sample::of(&Inspector::open(format!("/proc/self/fd/{}", self.0.as_ref()?.as_raw_fd())).ok()?).ok()
    }

    /// Says who can still append to the file, which is no longer served. `is_open_elsewhere` tells
    /// of processes that may have left no name in it.
    pub fn report_stranded(&self, queue: &str, is_open_elsewhere: bool) {
        let report = |who: &str| {
            error!(
                "queue {queue:?}: producers still have the removed file open, and lose their records from now on \
                 unless they follow the queue; restart them: {who}"
            );
        };
        let producers = self.sample().map(|sample| sample.status.producers).unwrap_or_default();
        let origins = producers.iter().filter(|producer| producer.alive).map(|producer| producer.origin);
        let names: BTreeSet<_> = origins.map(|origin| format!("{}[{}]", Escaped(origin.tag()), origin.pid())).collect();
        for line in Vec::from_iter(names.iter().map(String::as_str)).chunks(NAMES_IN_A_LINE) {
            report(&line.join(", "));
        }
        if names.is_empty() && is_open_elsewhere {
            report("they have no lane that names them, so look for the file in /proc/*/maps");
        }
    }
}

pub struct QueueFile {
    pub queue: Queue,
    pub handle: PathHandle,
    pub reader: Reader,
    /// Tells its producers once it has lost its path.
    pub removal: Arc<Removal>,
    /// If its producers' ends are reported.
    pub exits: Option<Arc<Watch>>,
    /// Whether it is known to have been removed or replaced.
    pub is_old: bool,
    /// How many of its drops its successor has been told of.
    pub drops_passed_on: u64,
}

impl QueueFile {
    pub fn consume(queue: Queue) -> Result<Self, Error> {
        let handle = PathHandle(PathHandle::at(queue.path()).0.filter(|_| queue.is_at_path()));
        let consumer = queue.consumer()?;
        let (removal, reader) = (removal_of(&consumer), Reader::new(consumer));
        Ok(Self { queue, handle, reader, removal, exits: None, is_old: false, drops_passed_on: 0 })
    }

    pub fn is_truncated(&self) -> bool {
        let found = self.handle.0.as_ref().and_then(|file| file.metadata().ok());
        found.is_some_and(|found| found.len() < self.queue.size())
    }

    /// The sinks that were interrupted in a write. `None` while it runs.
    pub fn interrupted_writes(&mut self) -> Option<Vec<Progress>> {
        let (_, saved) = checkpoint::decode(self.reader.consumer()?.checkpoint()).unwrap_or_default();
        Some(saved.into_iter().filter(|progress| progress.position.is_some()).collect())
    }
}
