//! One handle for every thread.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::draft::Draft;
use super::seats::Seating;
use super::single::{Producer, WhenFull, attach_error, check_tag, drop_unplaced, wait_on};
use crate::error::{AppendError, Error};
use crate::layout::frame::Level;
use crate::layout::lane::Lane;
use crate::lease::Attachment;
use crate::sys::atomic::{Acquire, Relaxed};
use crate::sys::clock::Deadline;

/// A producer that any number of threads use at once, each through a lane of its own.
///
/// A thread takes its lane at its first append and gives it back when it exits. It also serves a
/// forked child, and a signal handler on a thread that has appended before. Clones share the lanes.
///
/// ```
/// use shmq_core::{Options, Queue, WhenFull};
/// # let folder = tempfile::tempdir()?;
/// # let queue = Queue::create(folder.path().join("app"), &Options::new())?;
/// let producer = queue.shared_producer("web")?;
/// std::thread::scope(|threads| {
///     threads.spawn(|| producer.append(b"from one thread"));
///     threads.spawn(|| producer.append_all(["from", "another"], WhenFull::Drop));
/// });
/// # assert_eq!(queue.consumer()?.take(Default::default())?.len(), 3);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct SharedProducer {
    seating: Seating,
}

impl SharedProducer {
    pub(crate) fn new(attachment: &Arc<Attachment>, tag: &[u8]) -> Result<Self, Error> {
        check_tag(tag)?;
        attachment.lease().map_err(|error| attach_error(attachment, error))?;
        Ok(Self { seating: Seating::new(attachment, tag)? })
    }

    /// Lends `work` this thread's own [`Producer`]. If the thread cannot get a lane, `work` does
    /// not run, and one record is counted as dropped. `work` must not put another producer in its
    /// place, or `flush` and `dropped` go wrong.
    #[inline]
    pub fn with<T>(&self, work: impl FnOnce(&mut Producer) -> Result<T, AppendError>) -> Result<T, AppendError> {
        self.lend(work, || 1)
    }

    #[inline]
    fn lend<T>(
        &self,
        work: impl FnOnce(&mut Producer) -> Result<T, AppendError>,
        drops: impl FnOnce() -> u64,
    ) -> Result<T, AppendError> {
        let Some(mut sitting) = self.seating.sit() else { return Err(self.no_lane(drops())) };
        work(sitting.producer())
    }

    #[inline(always)]
    fn append_plain(&self, level: Level, message: &[u8]) -> Result<(), AppendError> {
        if let Some(mut sitting) = self.seating.sit_as_usual()
            && sitting.producer().writer.try_append(level, message)
        {
            return Ok(());
        }
        self.append_slowly(level, message)
    }

    #[inline(never)]
    fn append_slowly(&self, level: Level, message: &[u8]) -> Result<(), AppendError> {
        self.with(|producer| producer.log(level, message, &[]))
    }

    #[cold]
    fn no_lane(&self, records: u64) -> AppendError {
        self.seating.table.count_other_drops(records);
        drop_unplaced(&self.seating.table.attachment, records)
    }

    /// See [`Producer::append_all`].
    #[inline]
    pub fn append_all<I>(&self, drafts: I, when_full: WhenFull) -> Result<(), AppendError>
    where
        I: IntoIterator<Item: Draft, IntoIter: Clone>,
    {
        let drafts = drafts.into_iter();
        let drops = || when_full.counted(drafts.clone().count() as u64);
        self.lend(|producer| producer.append_all(drafts.clone(), when_full), drops)
    }

    /// See [`Producer::append`].
    #[inline]
    pub fn append(&self, message: &[u8]) -> Result<(), AppendError> {
        self.append_plain(Level::Info, message)
    }

    /// See [`Producer::log`].
    #[inline]
    pub fn log(&self, level: Level, message: impl AsRef<[u8]>, fields: &[(&str, &[u8])]) -> Result<(), AppendError> {
        match fields {
            [] => self.append_plain(level, message.as_ref()),
            _ => self.with(|producer| producer.log(level, message, fields)),
        }
    }

    /// Waits until the consumer has acknowledged all that this process's threads, running or
    /// exited, have appended through this handle so far. Returns false if `timeout` passes first.
    pub fn flush(&self, timeout: Option<Duration>) -> bool {
        let (deadline, region) = (Deadline::after(timeout), self.seating.table.attachment.region());
        let exited =
            region.lanes().iter().zip(self.seating.table.left_at()).map(|(lane, end)| (lane, end.load(Relaxed)));
        let running = self.seating.table.lanes().map(|lane| (lane, lane.published().position()));
        running.chain(exited).all(|(lane, end)| {
            end == 0 || wait_on(region, &region.header().progress, deadline, || lane.acked.load(Acquire) >= end)
        })
    }

    /// How many records of this process's threads have been dropped.
    pub fn dropped(&self) -> u64 {
        let own_drops = |lane: &Lane| Some(lane.dropped.load(Relaxed).saturating_sub(lane.tenant()?.dropped_before));
        self.seating
            .table
            .lanes()
            .filter_map(own_drops)
            .fold(self.seating.table.count_other_drops(0), u64::saturating_add)
    }
}

impl fmt::Debug for SharedProducer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SharedProducer({})", self.seating.table.tag.escape_ascii())
    }
}
