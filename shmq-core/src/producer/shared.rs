//! One handle for every thread.

use std::fmt;
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Duration;

use super::cached_level::CachedLevel;
use super::draft::{Draft, Log, Stored};
use super::follower::Follower;
use super::lender::{Lender, OwnLanes};
use super::single::Producer;
use super::waiting::WhenFull;
use super::writer::Filled;
use crate::deferred::Dialect;
use crate::error::{AppendError, Error};
use crate::layout::frame::Level;
use crate::layout::standing::Standing;
use crate::ownership::Attachment;
use crate::sys::atomic::Relaxed;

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
    pub(super) own_lanes: OwnLanes,
    /// 0 in one that follows, whose `level` and `own_lanes` are empty too.
    max_record: usize,
    pub(crate) has_locations: bool,
    file: File,
}

/// The file that a shared producer appends to.
#[derive(Clone)]
enum File {
    Fixed(Lender),
    Following(Arc<Follower>),
}

impl SharedProducer {
    pub(crate) fn new(attachment: &Arc<Attachment>, tag: &[u8]) -> Result<Self, Error> {
        let lender = Lender::new(attachment, tag)?;
        Ok(Self {
            // SAFETY: `file` keeps the attachment.
            level: unsafe { CachedLevel::new(lender.levels()) },
            own_lanes: lender.own_lanes(),
            max_record: lender.max_record(),
            has_locations: false,
            file: File::Fixed(lender),
        })
    }

    /// Has it, and its later clones, move to the new file when the queue is removed or replaced.
    ///
    /// The call that finds the old file marked opens the new one, and for up to 250 ms calls wait until the old one's
    /// records are delivered. So appends are no longer wait-free or safe in a signal handler, and each costs a little more.
    ///
    /// ```
    /// # use shmq_core::{Options, Queue};
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("app");
    /// let producer = Queue::create(&path, &Options::new())?.shared_producer("web")?.following();
    /// Queue::remove_by_force(&path)?;
    /// let larger = Queue::create(&path, &Options::new().size(64 << 20))?;
    /// producer.append(b"to the new file")?;
    /// # assert_eq!(larger.consumer()?.take(Default::default())?.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn following(self) -> Self {
        let File::Fixed(lender) = self.file else { return self };
        let file = File::Following(Arc::new(Follower::new(lender)));
        Self { level: CachedLevel::empty(), own_lanes: OwnLanes::empty(), max_record: 0, file, ..self }
    }

    /// Lends `work` the file to append to.
    #[inline(always)]
    fn on_file<T>(&self, work: impl FnOnce(&Lender) -> T) -> T {
        let visit;
        work(match &self.file {
            File::Fixed(lender) => lender,
            File::Following(follower) => {
                visit = follower.follow();
                &visit
            }
        })
    }

    /// The same, without moving to another file.
    fn on_present_file<T>(&self, work: impl FnOnce(&Lender) -> T) -> T {
        match &self.file {
            File::Fixed(lender) => work(lender),
            File::Following(follower) => work(&follower.enter()),
        }
    }

    /// The largest record that the queue takes, in bytes.
    #[inline(always)]
    pub fn max_record(&self) -> usize {
        if self.max_record != 0 { self.max_record } else { self.present_max_record() }
    }

    #[cold]
    #[inline(never)]
    fn present_max_record(&self) -> usize {
        match &self.file {
            File::Fixed(lender) => lender.max_record(),
            File::Following(follower) => follower.max_record.load(Relaxed),
        }
    }

    /// Whether appends fail with [`AppendError::Removed`]. It may change in any release.
    #[doc(hidden)]
    #[inline]
    pub fn is_abandoned(&self) -> bool {
        self.on_file(|lender| lender.standing() == Standing::Abandoned)
    }

    /// A producer of its own in the same file, with `tag` or else the same. It may change in any release.
    #[doc(hidden)]
    pub fn producer(&self, tag: Option<&[u8]>) -> Result<Producer, Error> {
        self.on_file(|lender| Producer::new(lender.attachment(), tag.unwrap_or(lender.tag())))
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
        self.on_file(
            #[inline(always)]
            |lender| {
                lender.lend(WhenFull::Drop, |producer, _| work(producer)).unwrap_or_else(|| Err(lender.no_lane(1)))
            },
        )
    }

    #[inline(always)]
    fn append_plain(&self, level: Level, message: &[u8], when_full: WhenFull) -> Result<(), AppendError> {
        let is_done = self.own_lanes.try_append(&Log::new(level, message), message.len());
        if is_done { Ok(()) } else { self.append_stored(level, Dialect::Plain, message, when_full) }
    }

    /// See [`Producer::enabled`]. It goes by the tag that the handle was made with.
    #[inline(always)]
    pub fn enabled(&self, level: Level) -> bool {
        self.level.admits(level).unwrap_or_else(|| self.look_up_level(level))
    }

    #[cold]
    #[inline(never)]
    fn look_up_level(&self, level: Level) -> bool {
        match &self.file {
            File::Fixed(lender) => level <= self.level.look_up(lender.levels(), lender.tag()),
            File::Following(follower) => follower.follow().admits(level),
        }
    }

    /// The same for any tag, which is asked for only if a level was ever set. It may change in any release.
    #[doc(hidden)]
    #[inline]
    pub fn enabled_for<'a>(&self, tag: impl FnOnce() -> &'a [u8], level: Level) -> bool {
        self.on_file(|lender| {
            let levels = lender.levels();
            levels.queue.generation.load(Relaxed) == 0 || level <= levels.look_up(tag()).1
        })
    }

    /// The usual append of a message that `fill` measures as it writes, at a level that the caller has checked.
    /// False if the general path is needed. It may change in any release.
    ///
    /// # Safety
    /// `fill` gets a place and how many bytes it may write there, and must not claim to have written more.
    #[doc(hidden)]
    #[inline(always)]
    pub unsafe fn try_fill(&self, fill: impl FnOnce(NonNull<u8>, usize) -> Option<Filled>) -> bool {
        self.own_lanes.try_with(
            #[inline(always)]
            // SAFETY: the caller's promise.
            |writer| unsafe { writer.try_fill(fill) },
        )
    }

    /// Appends a draft without fields, whose message has `len` bytes. It may change in any release.
    #[doc(hidden)]
    #[inline(always)]
    pub fn append_measured(&self, draft: &impl Draft, len: usize) -> Result<(), AppendError> {
        if self.own_lanes.try_append(draft, len) { Ok(()) } else { self.append_measured_slowly(draft, WhenFull::Drop) }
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
        let append = |own: &mut Producer| own.append_stored(level, dialect, message, when_full);
        match self.on_file(|lender| lender.with_own_lane(append)) {
            Some(outcome) => outcome,
            None => self.append_measured_slowly(&Stored { level, dialect, message }, when_full),
        }
    }

    /// See [`Producer::append_all`].
    #[inline]
    pub fn append_all<I>(&self, drafts: I, when_full: WhenFull) -> Result<(), AppendError>
    where
        I: IntoIterator<Item: Draft, IntoIter: Clone>,
    {
        let drafts = drafts.into_iter();
        let wanted =
            || drafts.clone().filter(|draft| draft.ignores_level() || self.enabled(draft.level())).count() as u64;
        // Nobody waits for a lane, or is refused one, for records that are below the level.
        let lane_wait = if when_full == WhenFull::Drop || wanted() != 0 { when_full } else { WhenFull::Drop };
        let append = |producer: &mut Producer, left| {
            producer.append_all(drafts.clone(), if lane_wait == when_full { left } else { when_full })
        };
        self.on_file(
            #[inline(always)]
            |lender| {
                lender.lend(lane_wait, append).unwrap_or_else(|| match wanted() {
                    0 => Ok(()),
                    records => Err(lender.no_lane(when_full.counted(records))),
                })
            },
        )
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
        self.on_present_file(|lender| lender.lend_without_set_up(append).unwrap_or_else(|| Err(lender.no_lane(1))))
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
        match &self.file {
            File::Fixed(lender) => lender.flush(timeout),
            File::Following(follower) => follower.flush(timeout),
        }
    }

    /// How many records of this process's threads have been dropped.
    pub fn dropped(&self) -> u64 {
        match &self.file {
            File::Fixed(lender) => lender.totals().dropped(),
            File::Following(follower) => follower.dropped(),
        }
    }
}

impl fmt::Debug for SharedProducer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.on_present_file(|lender| write!(f, "SharedProducer({})", lender.tag().escape_ascii()))
    }
}
