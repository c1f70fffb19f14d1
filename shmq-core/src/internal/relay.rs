//! A relay as shmqd uses it: a queue of one lane, whose records keep the origins and times of another's.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::file::beside::{relay_beside, relays_beside};
use crate::layout::geometry::Geometry;
use crate::layout::lane::{Lane, Word};
use crate::layout::seal::Sealing;
use crate::producer::RelayWriter;
use crate::{AppendError, Consumer, Entry, Error, Options, Queue};

/// How much has gone through a relay.
#[derive(Clone, Copy, Default)]
pub struct RelayTotals {
    /// The entries that it has ever taken.
    pub appended: u64,
    /// Those that wait.
    pub pending: u64,
    /// Those that were passed over because of damage.
    pub damaged: u64,
    /// The bytes that wait.
    pub pending_bytes: u64,
    /// The bytes of all blocks.
    pub capacity_bytes: u64,
}

/// The filling end of a relay. Its writer seals what it appends.
pub struct Relay {
    queue: Queue,
    /// `None` once it is closed.
    writer: Mutex<Option<RelayWriter>>,
    was_left_open: bool,
    is_of_earlier_boot: bool,
    last_status: String,
    trimmed_at: AtomicU64,
}

impl Relay {
    /// The path of a relay beside the queue at `queue`. `label` has no dot.
    pub fn path_beside(queue: &Path, label: &str) -> PathBuf {
        relay_beside(queue, label)
    }

    /// The relays that lie beside the queue at `queue`.
    pub fn all_beside(queue: &Path) -> Vec<PathBuf> {
        relays_beside(queue)
    }

    /// Creates the file of a relay.
    pub fn create(path: &Path, options: &Options) -> Result<(), Error> {
        Queue::create(path, &options.clone().for_relay()).map(drop)
    }

    /// Opens both ends of a relay.
    pub fn open(path: &Path) -> Result<(Self, Consumer), Error> {
        let queue = Queue::open(path)?;
        let region = queue.attachment().region();
        let was_left_open = Sealing::of(region.lane(0)).is_some_and(|sealing| sealing.is_open);
        // The consumer clears the status, and notes its own boot.
        let last_status = region.header().status();
        let is_of_earlier_boot = region.header().boots[0].id.load(Relaxed) != queue.attachment().clock().boot;
        let consumer = queue.consumer()?;
        let writer = Mutex::new(Some(RelayWriter::sealing(&consumer)?));
        Ok((Self { queue, writer, was_left_open, is_of_earlier_boot, last_status, trimmed_at: 0.into() }, consumer))
    }

    /// Whether the file at `path` is a relay that holds nothing. It is not mapped, so its size does not matter.
    pub fn is_empty_at(path: &Path) -> bool {
        let read = || {
            let file = File::open(path).ok()?;
            let mut start = [0; Geometry::ENCODED];
            file.read_exact_at(&mut start, 0).ok()?;
            let geometry = Geometry::decode(&start, file.metadata().ok()?.len()).ok()?;
            let word_at = |offset: usize| {
                let mut word = [0; 8];
                file.read_exact_at(&mut word, geometry.lane_table() + offset as u64).ok()?;
                Some(u64::from_ne_bytes(word))
            };
            let published = Word(word_at(offset_of!(Lane, word))?).position();
            Some(geometry.is_relay && published == word_at(offset_of!(Lane, acked))?)
        };
        read().unwrap_or(false)
    }

    /// The relay as a queue.
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Whether its last writer did not get to close it.
    pub fn was_left_open(&self) -> bool {
        self.was_left_open
    }

    /// Whether it was last used in another boot.
    pub fn is_of_earlier_boot(&self) -> bool {
        self.is_of_earlier_boot
    }

    /// The status that its last consumer left.
    pub fn last_status(&self) -> &str {
        &self.last_status
    }

    /// [`Consumer::set_status`], for any thread of the consumer's process.
    pub fn set_status(&self, status: &str) {
        self.queue.attachment().region().header().set_status(status);
    }

    fn writer(&self) -> MutexGuard<'_, Option<RelayWriter>> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Appends the next few of `entries` in one step, and returns how many: 0 only if there are none. It waits
    /// for room for `patience` at most. After a failure `entries` is where it was.
    pub fn append<'a, I>(&self, entries: &mut I, patience: Duration) -> Result<usize, AppendError>
    where
        I: Iterator<Item = Entry<'a>> + Clone,
    {
        self.writer().as_mut().ok_or(AppendError::Inconsistent)?.append_within(entries, patience)
    }

    /// `None` once the file has been truncated.
    pub fn totals(&self) -> Option<RelayTotals> {
        let region = self.queue.attachment().region();
        let capacity_bytes = region.geometry.capacity();
        let cursor = region.cursor(0);
        let lane = region.lane(0);
        let word = lane.published();
        let appended = lane.appended(word);
        let pending =
            if word.position() == cursor.position { 0 } else { cursor.unread(appended, capacity_bytes).max(1) };
        let pending_bytes = word.position().saturating_sub(cursor.position).min(capacity_bytes);
        let totals = RelayTotals { appended, pending, damaged: cursor.skipped, pending_bytes, capacity_bytes };
        (!region.was_truncated()).then_some(totals)
    }

    /// Keeps a backlog from adding to this process's resident memory.
    pub fn trim_mapping(&self) {
        const STEP: u64 = 2 << 20;
        let region = self.queue.attachment().region();
        let acked = region.lane(0).acked.load(Relaxed);
        let published = region.lane(0).published().position();
        let moved = published.wrapping_add(acked);
        // With a small backlog the same few blocks are used again and again.
        if published.saturating_sub(acked) >= STEP && moved.wrapping_sub(self.trimmed_at.load(Relaxed)) >= STEP {
            self.trimmed_at.store(moved, Relaxed);
            region.unmap_block_pages();
        }
    }

    /// Returns once the disk has all that was appended and acknowledged before the call.
    pub fn sync(&self) -> io::Result<()> {
        self.queue.attachment().region().sync()
    }

    /// Takes no more entries, and marks the file as closed.
    pub fn close(&self) {
        if let Some(writer) = self.writer().take() {
            writer.close();
        }
    }
}
