//! The producer of one thread.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use memmap2::{MmapMut, MmapOptions};

use super::draft::{Draft, Log, Measure};
use super::writer::{Writer, origin_of};
use crate::error::{AppendError, Error, ErrorKind};
use crate::layout::bell::Bell;
use crate::layout::frame::{self, Level};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::ownership::{Attachment, Effort, Purpose, ThreadIds};
use crate::sys::atomic::{Acquire, Relaxed};
use crate::sys::clock::Deadline;
use crate::sys::guest::unnoticed;

/// What an append does when the queue has no room for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenFull {
    /// Fail at once and count the records as dropped. This is wait-free.
    Drop,
    /// Wait for room, and for a lane if there is none, however long it takes.
    Wait,
    /// Wait this long, then fail and count the records as dropped.
    DropAfter(Duration),
    /// Wait this long, then fail without counting: the caller keeps the records to try again.
    KeepAfter(Duration),
}

impl WhenFull {
    /// How many of `records` that are refused count as dropped.
    pub(super) fn counted(self, records: u64) -> u64 {
        if matches!(self, Self::KeepAfter(_)) { 0 } else { records }
    }

    /// Calls `try_lane` until it gives one or the time is up, and returns it with what is left of the
    /// wait. The argument tells `try_lane` that it is the last try. Nobody rings for a lane, so this polls.
    #[cold]
    pub(super) fn wait_for_lane<T>(self, mut try_lane: impl FnMut(bool) -> Option<T>) -> Option<(T, Self)> {
        let deadline = match self {
            Self::Drop => return Some((try_lane(true)?, self)),
            Self::Wait => Deadline::after(None),
            Self::DropAfter(timeout) | Self::KeepAfter(timeout) => Deadline::after(Some(timeout)),
        };
        let mut pause = Duration::from_micros(50);
        let lane = loop {
            let slice = deadline.slice(pause);
            if let Some(lane) = try_lane(slice.is_none()) {
                break lane;
            }
            unnoticed(|| std::thread::sleep(slice.unwrap_or_default()));
            pause = RECHECK.min(2 * slice?);
        };
        let left = deadline.slice(Duration::MAX).unwrap_or_default();
        let rest = match self {
            Self::DropAfter(_) => Self::DropAfter(left),
            Self::KeepAfter(_) => Self::KeepAfter(left),
            _ => self,
        };
        Some((lane, rest))
    }
}

/// A waiter looks again this often, in case the consumer died, or woke somebody who did.
const RECHECK: Duration = Duration::from_millis(250);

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
}

pub(crate) fn check_tag(tag: &[u8]) -> Result<(), Error> {
    if tag.len() > Origin::MAX_TAG {
        let cause = format!("the tag has {} bytes; give {} at most", tag.len(), Origin::MAX_TAG);
        return Err(Error::new(ErrorKind::InvalidInput, cause));
    }
    Ok(())
}

pub(super) fn refuse_relay(attachment: &Attachment) -> Result<(), Error> {
    if attachment.region().geometry.is_relay {
        let error = Error::new(ErrorKind::InvalidInput, "it is a relay, which only shmqd fills; append to its queue");
        return Err(error.during(format_args!("append to {}", attachment.file.location)));
    }
    Ok(())
}

pub(super) fn attach_error(attachment: &Attachment, error: std::io::Error) -> Error {
    let error = match error.raw_os_error() {
        Some(libc::EUSERS) => {
            let lanes = attachment.region().geometry.lanes;
            Error::new(ErrorKind::TooManyProducers, format!("it is made for {lanes} producers, and all are in use"))
                .hint("create it with more producers")
        }
        _ => Error::system(error).hint("a producer must be able to open and lock the file"),
    };
    error.during(format_args!("append to {}", attachment.file.location))
}

/// Counts records that had no lane to be counted in.
#[cold]
pub(super) fn drop_unplaced(attachment: &Attachment, records: u64) -> AppendError {
    let header = attachment.region().header();
    header.unplaced.fetch_add(records, Relaxed);
    header.bell.ring();
    AppendError::NoLane
}

/// Sleeps on one of the consumer's bells until `done`. False if the deadline comes first.
pub(super) fn wait_on(region: &Region, bell: &Bell, deadline: Deadline, mut done: impl FnMut() -> bool) -> bool {
    let mut is_first = true;
    while let Some(slice) = deadline.slice(RECHECK) {
        let token = bell.arm();
        if done() {
            return true;
        }
        if std::mem::take(&mut is_first) {
            // The consumer may be napping.
            region.header().bell.ring_anyway();
        }
        bell.sleep(token, slice);
        if done() {
            return true;
        }
    }
    done()
}

impl Producer {
    pub(crate) fn new(attachment: &Arc<Attachment>, tag: &[u8]) -> Result<Self, Error> {
        check_tag(tag)?;
        refuse_relay(attachment)?;
        let writer = Self::claim(attachment, tag, Effort::Full).map_err(|error| attach_error(attachment, error))?;
        let mut producer = Self { writer, staging: None };
        producer.map_staging();
        Ok(producer)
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
        if is_done { Ok(()) } else { self.append_slowly(level, message, when_full) }
    }

    /// Whether a record of `level` would be appended. One below the [queue's level](crate::Queue::set_min_level)
    /// succeeds, appends nothing, and is no drop.
    #[inline]
    pub fn enabled(&self, level: Level) -> bool {
        level <= self.writer.peek_min_level()
    }

    /// Appends a draft without fields, whose message has `len` bytes. It may change in any release.
    #[doc(hidden)]
    #[inline(always)]
    pub fn append_measured(&mut self, draft: &impl Draft, len: usize) -> Result<(), AppendError> {
        if self.writer.try_append(draft, len) { Ok(()) } else { self.append_measured_slowly(draft) }
    }

    #[inline(never)]
    fn append_measured_slowly(&mut self, draft: &impl Draft) -> Result<(), AppendError> {
        self.append_all([draft], WhenFull::Drop)
    }

    #[inline(never)]
    fn append_slowly(&mut self, level: Level, message: &[u8], when_full: WhenFull) -> Result<(), AppendError> {
        self.append_all([Log::new(level, message)], when_full)
    }

    /// The general append: any records, all or nothing, published in one step.
    #[inline]
    pub fn append_all<I>(&mut self, drafts: I, when_full: WhenFull) -> Result<(), AppendError>
    where
        I: IntoIterator<Item: Draft, IntoIter: Clone>,
    {
        let (min_level, limit) = (self.writer.min_level(), self.max_record());
        let drafts = drafts.into_iter().filter(move |draft| draft.level() <= min_level);
        let (mut size, mut records) = (0_usize, 0_u64);
        for draft in drafts.clone() {
            let payload = Measure::of(&draft).payload;
            if payload > limit {
                return Err(AppendError::TooLarge { limit });
            }
            (size, records) = (size.saturating_add(frame::size(payload)), records + 1);
        }
        if records == 0 {
            return Ok(());
        }
        if !self.writer.has_room(size) {
            self.prepare(size, records, when_full)?;
        }
        self.writer.write(size, records, |stream| drafts.for_each(|draft| stream.record(&draft, Measure::of(&draft))))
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
            (self.writer, when_full) = claimed.ok_or_else(|| drop_unplaced(attachment, counted))?;
        }
        if self.writer.make_room(size) {
            return Ok(());
        }
        let got_room = match when_full {
            WhenFull::Drop => false,
            WhenFull::Wait => self.wait_for_room(None, size),
            WhenFull::DropAfter(timeout) | WhenFull::KeepAfter(timeout) => self.wait_for_room(Some(timeout), size),
        };
        if !got_room && counted != 0 {
            self.writer.count_drops(counted);
        }
        if got_room { Ok(()) } else { Err(AppendError::Full) }
    }

    #[cold]
    fn wait_for_room(&mut self, timeout: Option<Duration>, size: usize) -> bool {
        let attachment = Arc::clone(&self.writer.attachment);
        let region = attachment.region();
        wait_on(region, &region.header().room, Deadline::after(timeout), || self.writer.make_room(size))
    }

    /// Waits until the consumer has acknowledged every record of this producer's. Returns false
    /// if `timeout` passes first.
    pub fn flush(&mut self, timeout: Option<Duration>) -> bool {
        let (writer, region) = (&self.writer, self.writer.region());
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
        self.writer.region().geometry.max_record as usize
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
