//! The producer of one thread.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use memmap2::{MmapMut, MmapOptions};

use super::draft::{Draft, Log, Measure, Stored, measure_batch, passes};
use super::refusals::{attach_error, check_tag, drop_unplaced, refuse_relay};
use super::waiting::{WhenFull, wait_on};
use super::writer::{Writer, origin_of};
use crate::deferred::Dialect;
use crate::error::{AppendError, Error};
use crate::layout::frame::Level;
use crate::ownership::{Attachment, Effort, Purpose, ThreadIds};
use crate::sys::atomic::Acquire;
use crate::sys::clock::Deadline;

/// A lane of a queue, for one thread at a time: the fastest way to append.
///
/// An append is wait-free: it takes no lock, does not allocate, and makes no system call except
/// to wake a sleeping consumer. In a forked child, the first append takes a lane for the child.
///
/// ```
/// use shmq_core::{Level, Options, Queue};
/// # let folder = tempfile::tempdir()?;
/// # let queue = Queue::create(folder.path().join("app"), &Options::new())?;
/// let mut producer = queue.producer("web")?;
/// producer.append(b"plain bytes")?;
/// producer.log(Level::Warning, "slow request", &[("path", b"/"), ("ms", b"912")])?;
/// producer.append_batch(&["all", "or", "nothing"])?;
///
/// let mut record = producer.reserve(8)?;
/// record.copy_from_slice(b"in place");
/// record.commit()?;
/// # assert_eq!(queue.consumer()?.take(Default::default())?.len(), 6);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Producer {
    pub(super) writer: Writer,
    /// Address space for a reservation that does not lie in one block. Untouched until then.
    pub(super) staging: Option<MmapMut>,
    #[cfg(feature = "macros")]
    pub(super) has_locations: bool,
}

impl Producer {
    pub(crate) fn new(attachment: &Arc<Attachment>, tag: &[u8]) -> Result<Self, Error> {
        check_tag(tag)?;
        refuse_relay(attachment)?;
        let writer = Self::claim(attachment, tag, Effort::Full).map_err(|error| attach_error(attachment, error))?;
        let mut producer = Self::of(writer);
        producer.map_staging();
        Ok(producer)
    }

    pub(super) fn of(writer: Writer) -> Self {
        Self {
            writer,
            staging: None,
            #[cfg(feature = "macros")]
            has_locations: false,
        }
    }

    /// Has the logging macros add the fields `file`, `line` and `function` to each record.
    #[cfg(feature = "macros")]
    pub fn with_locations(self) -> Self {
        Self { has_locations: true, ..self }
    }

    fn claim(attachment: &Arc<Attachment>, tag: &[u8], effort: Effort) -> std::io::Result<Writer> {
        Writer::claim(attachment, Purpose::Producer, effort, || origin_of(attachment, ThreadIds::ask_kernel(), tag))
    }

    pub(super) fn map_staging(&mut self) {
        self.staging = MmapOptions::new().len(self.max_record()).no_reserve_swap().map_anon().ok();
    }

    /// Appends one record, or counts it as dropped if the queue is full.
    #[inline]
    pub fn append(&mut self, message: &[u8]) -> Result<(), AppendError> {
        self.append_plain(Level::Info, message, WhenFull::Drop)
    }

    /// Like [`append`](Self::append), but first waits for room, for `timeout` or for ever.
    #[inline]
    pub fn append_wait(&mut self, message: &[u8], timeout: Option<Duration>) -> Result<(), AppendError> {
        self.append_plain(Level::Info, message, timeout.map_or(WhenFull::Wait, WhenFull::DropAfter))
    }

    /// Appends a log record, or counts it as dropped if the queue is full.
    #[inline]
    pub fn log(
        &mut self,
        level: Level,
        message: impl AsRef<[u8]>,
        fields: &[(&str, &[u8])],
    ) -> Result<(), AppendError> {
        match fields {
            [] => self.append_plain(level, message.as_ref(), WhenFull::Drop),
            _ => self.append_all([Log::new(level, &message).with_fields(fields)], WhenFull::Drop),
        }
    }

    /// Appends all of `messages` in one step, or counts them all as dropped.
    pub fn append_batch(&mut self, messages: &[impl AsRef<[u8]>]) -> Result<(), AppendError> {
        self.append_all(messages.iter().map(AsRef::as_ref), WhenFull::Drop)
    }

    #[inline(always)]
    fn append_plain(&mut self, level: Level, message: &[u8], when_full: WhenFull) -> Result<(), AppendError> {
        let is_done = self.writer.try_append(&Log::new(level, message), message.len());
        if is_done { Ok(()) } else { self.append_stored(level, Dialect::Plain, message, when_full) }
    }

    /// Whether a record of `level` would be appended. One below the [queue's level](crate::Queue::set_min_level)
    /// succeeds, appends nothing, and is no drop.
    #[inline]
    pub fn enabled(&self, level: Level) -> bool {
        level <= self.writer.peek_min_level()
    }

    /// What every kind of call falls back on when its record ends a block. At a slow pace that code is never in the
    /// caches, so there is one copy of it, in few pieces.
    #[inline(never)]
    pub(super) fn append_stored(
        &mut self,
        level: Level,
        dialect: Dialect,
        message: &[u8],
        when_full: WhenFull,
    ) -> Result<(), AppendError> {
        self.append_all([Stored { level, dialect, message }], when_full)
    }

    /// The general append: any records, all or nothing, published in one step.
    #[inline]
    pub fn append_all<I>(&mut self, drafts: I, when_full: WhenFull) -> Result<(), AppendError>
    where
        I: IntoIterator<Item: Draft, IntoIter: Clone>,
    {
        let min_level = self.writer.min_level();
        let limit = self.max_record();
        let drafts = drafts.into_iter().filter(move |draft| passes(draft, min_level));
        let (size, records) = measure_batch(drafts.clone(), limit)?;
        if records == 0 {
            return Ok(());
        }
        if !self.writer.has_room(size) {
            self.prepare(size, records, when_full)?;
        }
        let outcome = self.writer.write(size, records, |stream| {
            for draft in drafts {
                stream.record(&draft, Measure::of(&draft));
            }
        });
        match outcome {
            Err(AppendError::Removed) => Err(self.writer.refuse(when_full.counted(records))),
            outcome => outcome,
        }
    }

    /// Makes room for `size` bytes of frames, in a lane of this very process.
    #[inline(never)]
    pub(super) fn prepare(&mut self, size: usize, records: u64, mut when_full: WhenFull) -> Result<(), AppendError> {
        let limit = usize::try_from(self.writer.region().geometry.max_batch()).unwrap_or(usize::MAX);
        if size > limit && records > 1 {
            return Err(AppendError::TooLarge { limit });
        }
        let counted = when_full.counted(records);
        if !self.writer.incarnation.is_current() {
            let attachment = &self.writer.attachment;
            let claimed = when_full.wait_for_lane(|_| Self::claim(attachment, self.tag(), Effort::Sparing).ok());
            let (writer, wait_left) = claimed.ok_or_else(|| drop_unplaced(attachment, counted))?;
            self.writer = writer;
            when_full = wait_left;
        }
        let has_room = !self.writer.is_abandoned() && self.writer.make_room(size);
        if !has_room && (when_full == WhenFull::Drop || !self.wait_for_room(when_full, size)) {
            return Err(self.writer.refuse(counted));
        }
        self.writer.end_wait();
        Ok(())
    }

    #[cold]
    fn wait_for_room(&mut self, when_full: WhenFull, size: usize) -> bool {
        let attachment = Arc::clone(&self.writer.attachment);
        let region = attachment.region();
        let mut has_room = false;
        wait_on(region, &region.header().room, Deadline::after(when_full.timeout()), || {
            if self.writer.is_abandoned() {
                return true;
            }
            // The room may be there already, kept for another whose turn this one now takes.
            has_room = self.writer.make_room(size) || self.writer.ask_for_room(size) && self.writer.make_room(size);
            has_room
        });
        has_room
    }

    /// Waits until the consumer has acknowledged every record of this producer's. Returns false
    /// if `timeout` passes first.
    pub fn flush(&mut self, timeout: Option<Duration>) -> bool {
        let writer = &self.writer;
        let region = self.writer.region();
        let done = || !writer.has_appended() || writer.lane().acked.load(Acquire) >= writer.position();
        done() || wait_on(region, &region.header().progress, Deadline::after(timeout), done)
    }

    /// How many of this producer's records a full queue has refused.
    pub fn dropped(&self) -> u64 {
        if self.writer.incarnation.is_current() { self.writer.own_drops() } else { 0 }
    }

    /// The largest record that the queue takes, in bytes.
    #[inline]
    pub fn max_record(&self) -> usize {
        self.writer.max_record
    }

    /// The tag that records carry.
    pub fn tag(&self) -> &[u8] {
        self.writer.tenant.origin.tag()
    }

    /// Changes the tag for later records. Setting the same tag again costs one comparison.
    pub fn set_tag(&mut self, tag: impl AsRef<[u8]>) -> Result<(), Error> {
        if tag.as_ref() != self.tag() {
            check_tag(tag.as_ref())?;
            self.writer.tenant.origin.set_tag(tag.as_ref());
            self.writer.origin_changed();
        }
        Ok(())
    }

    /// Has later records carry `pid` as their process and thread, for a program that relays
    /// another's output.
    pub fn set_pid(&mut self, pid: u32) {
        let origin = &mut self.writer.tenant.origin;
        origin.set_ids(pid, pid, origin.uid());
        self.writer.origin_changed();
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Producer").field(&self.writer.tenant.origin).finish()
    }
}
