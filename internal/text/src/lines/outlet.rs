//! The file that a feed appends to, and finding the one that has replaced it.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use shmq_core::internal::Proxy;
use shmq_core::{Error, ErrorKind, Inspector, Options, Queue};

/// A removed queue that nobody drains may take this long to come back.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(10);

/// A queue as the user has asked for it.
#[derive(Clone, Copy)]
pub struct Destination<'a> {
    /// Its name or path.
    pub queue: &'a Path,
    /// Whether it is created, with the default options, if it is not there.
    pub creates: bool,
}

pub(super) struct Outlet {
    pub(super) queue: Queue,
    pub(super) proxy: Proxy,
    pub(super) inspector: Inspector,
    /// The queue as it was asked for. A name is looked up anew, with the checks that go with that.
    given: PathBuf,
    creates: bool,
}

impl Outlet {
    pub(super) fn open(Destination { queue: given, creates }: Destination<'_>, tag: &[u8]) -> Result<Self, Error> {
        let queue = if creates { Queue::open_or_create(given, &Options::new()) } else { Queue::open(given) }?;
        let proxy = Proxy::new(queue.producer(tag)?);
        Ok(Self { inspector: Inspector::open(queue.path())?, queue, proxy, given: given.into(), creates })
    }

    pub(super) fn has_consumer(&self) -> Result<bool, Error> {
        Ok(self.inspector.status()?.consumer.is_some())
    }

    /// For a file that has lost its path: the one that has it now. While this one `is_drained`, its consumer gets to
    /// create that, and there is no hurry.
    pub(super) fn successor(&self, tag: &[u8], is_drained: bool) -> Result<Self, Error> {
        let since = Instant::now();
        loop {
            match Self::open(Destination { queue: &self.given, creates: self.creates && !is_drained }, tag) {
                Err(error) if error.kind() == ErrorKind::NotFound && !is_drained && since.elapsed() < PATIENCE => {}
                outcome => return outcome.map(|new| Self { creates: self.creates, ..new }),
            }
            std::thread::sleep(RETRY_AFTER);
        }
    }
}
