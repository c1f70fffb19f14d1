//! The annex: pages after the end of a queue, in the same file, for its consumer's own figures.
//!
//! They are as private as the queue, and go wherever it goes. Other readers ignore them.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;

use memmap2::{MmapOptions, MmapRaw};

use crate::file::create::allocate;
use crate::sys::sigbus::Watch;
use crate::{Error, Inspector, Queue};

/// No more than this is read or mapped, however long the file is.
const LIMIT: u64 = 1 << 20;

fn start(queue_size: u64) -> u64 {
    queue_size.next_multiple_of(4096)
}

/// An annex, mapped for writing.
pub struct Annex {
    // Declared before the mapping, so dropped before it.
    _watch: Option<Watch>,
    map: MmapRaw,
    queue: Queue,
}

impl Annex {
    /// Maps the annex of `queue`, made `least` bytes long if it is shorter. For the queue's consumer.
    pub fn of(queue: &Queue, least: usize) -> Result<Self, Error> {
        let file = queue.attachment().file.reopen().map_err(Error::system)?;
        let start = start(queue.size());
        let file_len = file.metadata().map_err(Error::system)?.len();
        if file_len < queue.size() {
            return Err(queue.attachment().file.truncation());
        }
        let len = file_len.saturating_sub(start).max(least as u64).min(LIMIT);
        if file_len < start + len {
            allocate(&file, start..start + len)?;
        }
        let map = MmapOptions::new().offset(start).len(len as usize).map_raw(&file).map_err(Error::system)?;
        Ok(Self { _watch: Some(Watch::new(&map)), map, queue: queue.clone() })
    }

    /// Stands in for an annex that cannot be had. Nobody else sees it.
    pub fn private(queue: &Queue, len: usize) -> io::Result<Self> {
        Ok(Self { _watch: None, map: MmapOptions::new().len(len).map_anon()?.into(), queue: queue.clone() })
    }

    /// [`Consumer::set_status`](crate::Consumer::set_status), for any thread of the consumer's process.
    pub fn set_consumer_status(&self, status: &str) {
        self.queue.attachment().region().header().set_status(status);
    }

    /// The annex as words. Whoever may write the queue can change any of them at any moment.
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned and this long, and any bytes are valid atomics.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.map.len() / 8) }
    }
}

/// A copy of the annex of a queue, which is empty if it has none.
pub fn read_annex(inspector: &Inspector) -> Vec<u8> {
    let file_len = inspector.descriptor().metadata().map_or(0, |found| found.len());
    let len = file_len.saturating_sub(start(inspector.size())).min(LIMIT);
    read_annex_start(inspector, len as usize)
}

/// A copy of its first `len` bytes, which is empty if it has fewer.
pub fn read_annex_start(inspector: &Inspector, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    inspector.descriptor().read_exact_at(&mut bytes, start(inspector.size())).map_or(Vec::new(), |()| bytes)
}
