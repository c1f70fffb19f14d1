//! The consumer, and what it keeps between calls.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::janitor::Janitor;
use super::ledger::Ledger;
use super::pace::Pace;
use super::removal::{AbandonOnDrop, Removal};
use super::repair;
use super::role;
use super::roster::Roster;
use super::round::Round;
use crate::error::{Error, ErrorKind};
use crate::ownership::{Attachment, ConsumerLock, Incarnation};
use crate::reader::merge::Merger;
use crate::reader::times::Times;

/// The one consumer of a queue.
///
/// Records stay in the queue until their batch is acknowledged, so a consumer that is killed loses
/// nothing. It does not work in a forked child.
///
/// ```
/// use shmq_core::{Limit, Options, Queue};
/// # let folder = tempfile::tempdir()?;
/// # let queue = Queue::create(folder.path().join("app"), &Options::new())?;
/// queue.producer("web")?.append_batch(&["one", "two", "three"])?;
/// let mut consumer = queue.consumer()?;
///
/// assert!(consumer.wait(None)?);
/// consumer.take(Limit::default())?.ack_prefix(1);
/// let batch = consumer.take(Limit::entries(1))?;
/// assert_eq!(batch.records().next().unwrap().message(), b"two");
/// drop(batch); // Put back.
/// assert_eq!(consumer.take(Limit::default())?.len(), 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Consumer {
    pub(super) attachment: Arc<Attachment>,
    pub(super) ledger: Ledger,
    pub(super) roster: Roster,
    pub(super) merger: Merger,
    pub(super) times: Times,
    pub(super) round: Round,
    /// The tracks that an acknowledgement moves, each with its position before.
    pub(super) moved: Vec<(u32, u64)>,
    /// When a producer that waits for room was last woken.
    pub(super) woke_producer_at: u64,
    /// Whether an acknowledgement has freed blocks since.
    pub(super) has_made_room: bool,
    /// When an acknowledgement last emptied the queue, and whether a nap is due after it.
    pub(super) caught_up_at: u64,
    pub(super) owes_nap: bool,
    pub(super) pace: Pace,
    pub(super) has_armed_bell: bool,
    pub(super) is_woken: Arc<AtomicBool>,
    /// Whether a waker has ended the latest wait.
    pub(crate) was_woken: bool,
    pub(super) swept_at: u64,
    pub(super) is_truncated: bool,
    pub(super) janitor: Arc<Janitor>,
    /// Has another thread do the janitor's work, or answers false.
    pub(crate) delegate: Option<Box<dyn Fn(Arc<Janitor>) -> bool + Send>>,
    pub(super) role: Arc<ConsumerLock>,
    /// Dropped after `role`, so whoever removes the file finds no consumer, or else this finds the file removed.
    pub(super) end: AbandonOnDrop,
}

impl Consumer {
    pub(crate) fn new(attachment: &Arc<Attachment>) -> Result<Self, Error> {
        let context = |error: Error| error.during(format_args!("consume {}", attachment.file.location));
        let role = role::take(attachment).map_err(context)?;
        let janitor = Arc::new(Janitor::new(attachment).map_err(context)?);
        let region = attachment.region();
        region.prefault();
        repair::align_relay_tables(region);
        let ledger = Ledger::resume(region);
        // The last consumer may have died between a commit and telling the producers of it.
        for lane in region.lanes() {
            lane.show(&lane.cursor(ledger.epoch()));
        }
        // The roster comes before the times, so all that it finds was stamped before the reader began.
        let mut roster = Roster::new(region);
        let times = Times::new(region, attachment.clock(), true);
        roster.rebuild(region, ledger.epoch(), times.now);
        let mut consumer = Self {
            attachment: Arc::clone(attachment),
            ledger,
            roster,
            merger: Merger::default(),
            times,
            round: Round::default(),
            moved: Vec::new(),
            woke_producer_at: 0,
            has_made_room: false,
            caught_up_at: 0,
            owes_nap: false,
            pace: Pace::default(),
            // The last consumer may have left it so.
            has_armed_bell: true,
            is_woken: Arc::default(),
            was_woken: false,
            swept_at: 0,
            is_truncated: false,
            end: AbandonOnDrop {
                removal: Arc::new(Removal::new(attachment, &janitor)),
                incarnation: Incarnation::current(),
            },
            janitor,
            delegate: None,
            role,
        };
        consumer.set_status("");
        consumer.sweep();
        region.header().room.ring_anyway();
        region.header().progress.ring_anyway();
        consumer.check()?;
        Ok(consumer)
    }

    #[inline]
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.role.is_ours() && !self.is_truncated && !self.attachment.region().was_truncated() {
            return Ok(());
        }
        Err(self.failure())
    }

    #[cold]
    fn failure(&self) -> Error {
        if self.role.is_ours() {
            return self.attachment.file.truncation();
        }
        let error = if self.role.is_inherited() {
            Error::new(ErrorKind::InvalidInput, "the consumer belongs to the parent process; open one after the fork")
        } else {
            Error::new(ErrorKind::Busy, "this program closed the descriptor of its lock, and another consumer came in")
                .hint("keep the queue on a tmpfs, where a lock needs none")
        };
        error.during(format_args!("consume {}", self.attachment.file.location))
    }

    /// Whether the queue is open for writing other than through this consumer's own [`Queue`], or
    /// a producer of that one has a lane. Unknown means yes.
    ///
    /// [`Queue`]: crate::Queue
    pub fn has_producers(&self) -> bool {
        self.janitor.sees_producers()
    }

    /// The checkpoint last committed with [`Batch::set_checkpoint`](crate::Batch::set_checkpoint), by this consumer or an earlier
    /// one. Empty if there is none.
    pub fn checkpoint(&self) -> &[u8] {
        &self.ledger.checkpoint
    }

    /// Tells inspectors what keeps this consumer from delivering, or with `""` that nothing does.
    /// The first 512 bytes are kept.
    pub fn set_status(&mut self, status: &str) {
        self.attachment.region().header().set_status(status);
    }

    pub(crate) fn removal(&self) -> &Arc<Removal> {
        &self.end.removal
    }

    pub(crate) fn attachment(&self) -> &Arc<Attachment> {
        &self.attachment
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Consumer").field(&self.attachment.file.location.path).finish()
    }
}
