//! One handle for every thread.

use std::fmt;
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Duration;

use super::cached_level::CachedLevel;
use super::draft::{Draft, Log, Stored};
use super::lender::Lender;
use super::refusals::{attach_error, check_tag, drop_unplaced, refuse_relay};
use super::single::Producer;
use super::waiting::{WhenFull, wait_on};
use super::writer::Filled;
use crate::deferred::Dialect;
use crate::error::{AppendError, Error};
use crate::layout::frame::Level;
use crate::ownership::Attachment;
use crate::sys::atomic::Acquire;
use crate::sys::clock::Deadline;

/// A producer that any number of threads use at once.
///
/// A thread takes a lane at its first append and gives it back when it exits. Once the process has a
/// quarter of the queue's lanes, further threads borrow one for each append. It also serves a forked
/// child, and a signal handler on a thread that has appended before. Clones share the lanes.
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
#[repr(C)]
pub struct SharedProducer {
    /// First, where `SHMQ_LOG` finds it.
    level: CachedLevel,
    pub(super) lender: Lender,
    pub(super) max_record: usize,
    pub(crate) has_locations: bool,
}

impl SharedProducer {
    pub(crate) fn new(attachment: &Arc<Attachment>, tag: &[u8]) -> Result<Self, Error> {
        check_tag(tag)?;
        refuse_relay(attachment)?;
        attachment.lease().map_err(|error| attach_error(attachment, error))?;
        let lender = Lender::new(attachment, tag);
        let lender = lender.map_err(|error| Error::system(error).during("map a producer's thread table"))?;
        let max_record = attachment.region().geometry.max_record as usize;
        Ok(Self { level: CachedLevel::new(attachment, tag), lender, max_record, has_locations: false })
    }

    /// Has the logging macros add the fields `file`, `line` and `function` to each record. So does a `Logger` or a
    /// `Layer` that is made of it.
    pub fn with_locations(self) -> Self {
        Self { has_locations: true, ..self }
    }

    /// Lends `work` a [`Producer`] with this thread's tag and ids. If there is no lane for it, `work`
    /// does not run, and one record is counted as dropped. `work` must not put another producer in
    /// its place, or `flush` and `dropped` go wrong.
    #[inline]
    pub fn with<T>(&self, work: impl FnOnce(&mut Producer) -> Result<T, AppendError>) -> Result<T, AppendError> {
        self.lender.lend(WhenFull::Drop, |producer, _| work(producer)).unwrap_or_else(|| Err(self.no_lane(1)))
    }

    #[inline(always)]
    fn append_plain(&self, level: Level, message: &[u8], when_full: WhenFull) -> Result<(), AppendError> {
        let is_done = self.lender.try_append(&Log::new(level, message), message.len());
        if is_done { Ok(()) } else { self.append_stored(level, Dialect::Plain, message, when_full) }
    }

    /// See [`Producer::enabled`]. It goes by the tag that the handle was made with.
    #[inline(always)]
    pub fn enabled(&self, level: Level) -> bool {
        self.level.admits(level)
    }

    /// The same for any tag, which is asked for only if a level was ever set. It may change in any release.
    #[doc(hidden)]
    #[inline]
    pub fn enabled_for<'a>(&self, tag: impl FnOnce() -> &'a [u8], level: Level) -> bool {
        self.level.admits_for(tag, level)
    }

    /// The usual append of a message that `fill` measures as it writes, at a level that the caller has checked.
    /// False if the general path is needed. It may change in any release.
    ///
    /// # Safety
    /// `fill` gets a place and how many bytes it may write there, and must not claim to have written more.
    #[doc(hidden)]
    #[inline(always)]
    pub unsafe fn try_fill(&self, fill: impl FnOnce(NonNull<u8>, usize) -> Option<Filled>) -> bool {
        self.lender.try_own_lane(
            #[inline(always)]
            // SAFETY: the caller's promise.
            |writer| unsafe { writer.try_fill(fill) },
        )
    }

    /// Appends a draft without fields, whose message has `len` bytes. It may change in any release.
    #[doc(hidden)]
    #[inline(always)]
    pub fn append_measured(&self, draft: &impl Draft, len: usize) -> Result<(), AppendError> {
        if self.lender.try_append(draft, len) { Ok(()) } else { self.append_measured_slowly(draft, WhenFull::Drop) }
    }

    #[inline(never)]
    fn append_measured_slowly(&self, draft: &impl Draft, when_full: WhenFull) -> Result<(), AppendError> {
        self.append_all([draft], when_full)
    }

    /// The general append of a message in one piece. It may change in any release.
    #[doc(hidden)]
    #[inline(never)]
    pub fn append_stored(
        &self,
        level: Level,
        dialect: Dialect,
        message: &[u8],
        when_full: WhenFull,
    ) -> Result<(), AppendError> {
        match self.lender.with_own_lane(|own| own.append_stored(level, dialect, message, when_full)) {
            Some(outcome) => outcome,
            None => self.append_measured_slowly(&Stored { level, dialect, message }, when_full),
        }
    }

    #[cold]
    fn no_lane(&self, records: u64) -> AppendError {
        let totals = self.lender.totals();
        totals.count_other_drops(records);
        drop_unplaced(&totals.attachment, records)
    }

    /// See [`Producer::append_all`].
    #[inline]
    pub fn append_all<I>(&self, drafts: I, when_full: WhenFull) -> Result<(), AppendError>
    where
        I: IntoIterator<Item: Draft, IntoIter: Clone>,
    {
        let drafts = drafts.into_iter();
        let wanted = || drafts.clone().filter(|draft| self.enabled(draft.level())).count() as u64;
        // Nobody waits for a lane, or is refused one, for records that are below the level.
        let lane_wait = if when_full == WhenFull::Drop || wanted() != 0 { when_full } else { WhenFull::Drop };
        let append = |producer: &mut Producer, left| {
            producer.append_all(drafts.clone(), if lane_wait == when_full { left } else { when_full })
        };
        self.lender.lend(lane_wait, append).unwrap_or_else(|| match wanted() {
            0 => Ok(()),
            records => Err(self.no_lane(when_full.counted(records))),
        })
    }

    /// Appends the first of `drafts` for which there is room, or counts one drop. It is for a thread that is crashing:
    /// it sets nothing up for the thread, and may use the room that is kept for the quiet. It may change in any release.
    #[doc(hidden)]
    #[cold]
    pub fn append_last_words(&self, drafts: impl IntoIterator<Item: Draft>) -> Result<(), AppendError> {
        let append = |producer: &mut Producer| {
            producer.writer.is_crashing = true;
            let is_appended = drafts
                .into_iter()
                .any(|draft| producer.append_all([&draft], WhenFull::KeepAfter(Duration::ZERO)).is_ok());
            producer.writer.is_crashing = false;
            if !is_appended {
                producer.writer.count_drops(1);
            }
            is_appended.then_some(()).ok_or(AppendError::Full)
        };
        self.lender.lend_without_set_up(append).unwrap_or_else(|| Err(self.no_lane(1)))
    }

    /// See [`Producer::append_wait`].
    #[inline]
    pub fn append_wait(&self, message: &[u8], timeout: Option<Duration>) -> Result<(), AppendError> {
        self.append_plain(Level::Info, message, timeout.map_or(WhenFull::Wait, WhenFull::DropAfter))
    }

    /// See [`Producer::append`].
    #[inline]
    pub fn append(&self, message: &[u8]) -> Result<(), AppendError> {
        self.append_plain(Level::Info, message, WhenFull::Drop)
    }

    /// See [`Producer::log`].
    #[inline]
    pub fn log(&self, level: Level, message: impl AsRef<[u8]>, fields: &[(&str, &[u8])]) -> Result<(), AppendError> {
        match fields {
            [] => self.append_plain(level, message.as_ref(), WhenFull::Drop),
            _ => self.append_all([Log::new(level, &message).with_fields(fields)], WhenFull::Drop),
        }
    }

    /// Waits until the consumer has acknowledged all that this process's threads, running or
    /// exited, have appended through this handle so far. Returns false if `timeout` passes first.
    pub fn flush(&self, timeout: Option<Duration>) -> bool {
        let deadline = Deadline::after(timeout);
        let totals = self.lender.totals();
        let region = totals.attachment.region();
        let is_flushed = |lane, end| region.lane(lane).acked.load(Acquire) >= end;
        totals.ends().all(|(lane, end)| wait_on(region, &region.header().progress, deadline, || is_flushed(lane, end)))
    }

    /// How many records of this process's threads have been dropped.
    pub fn dropped(&self) -> u64 {
        self.lender.totals().dropped()
    }
}

impl fmt::Debug for SharedProducer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SharedProducer({})", self.lender.tag().escape_ascii())
    }
}
