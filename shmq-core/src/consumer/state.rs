//! The consumer, and how it keeps up with the region.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::janitor::Janitor;
use super::ledger::Ledger;
use super::repair;
use super::role;
use super::roster::Roster;
use crate::error::{Error, ErrorKind};
use crate::layout::bell::Bell;
use crate::ownership::{Attachment, ConsumerLock};
use crate::reader::merge::Merger;
use crate::reader::times::Times;
use crate::sys::atomic::Relaxed;

/// A sleeping consumer sweeps this often, in nanoseconds, and a waking one up to twice as often.
pub(crate) const SWEEP: u64 = 2_000_000_000;

/// Why the consumer looks at the lanes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Look {
    /// To learn whether there is news. That needs no mark, which in ticket order disturbs producers.
    Glance,
    Round,
    /// For a drain up to an earlier mark.
    RoundWithoutDrops,
}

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
    /// The total of drops without a lane, as last seen.
    pub(super) unplaced: u64,
    /// The tracks that an acknowledgement moves, each with its position before.
    pub(super) moved: Vec<(u32, u64)>,
    /// Set while the next batch can go on with the last one's round: that round's `Limit::before`.
    pub(super) midway: Option<u64>,
    /// When waiting producers were last woken.
    pub(super) roused_at: u64,
    /// When an acknowledgement last emptied the queue, and whether a nap is due after it.
    pub(super) caught_up_at: u64,
    pub(super) owes_nap: bool,
    pub(super) is_woken: Arc<AtomicBool>,
    pub(super) swept_at: u64,
    is_truncated: bool,
    janitor: Arc<Janitor>,
    /// Has a janitor's round run elsewhere, or answers false.
    pub(crate) delegate: Option<Box<dyn Fn(Arc<Janitor>) -> bool + Send>>,
    pub(super) role: Arc<ConsumerLock>,
}

impl Consumer {
    pub(crate) fn new(attachment: &Arc<Attachment>) -> Result<Self, Error> {
        let context = |error: Error| error.during(format_args!("consume {}", attachment.file.location));
        let role = role::take(attachment).map_err(context)?;
        let janitor = Arc::new(Janitor::new(attachment).map_err(context)?);
        let region = attachment.region();
        region.prefault();
        let ledger = Ledger::resume(region);
        region.lanes().iter().for_each(|lane| lane.show(&lane.cursor(ledger.epoch())));
        // In this order, so that all that the roster finds was stamped before the reader began.
        let mut roster = Roster::new(region);
        let times = Times::new(region, attachment.clock(), true);
        roster.rebuild(region, ledger.epoch(), times.now);
        let mut consumer = Self {
            attachment: Arc::clone(attachment),
            ledger,
            roster,
            merger: Merger::default(),
            times,
            unplaced: 0,
            moved: Vec::new(),
            midway: None,
            roused_at: 0,
            caught_up_at: 0,
            owes_nap: false,
            is_woken: Arc::default(),
            swept_at: 0,
            is_truncated: false,
            janitor,
            delegate: None,
            role,
        };
        consumer.set_status("");
        consumer.sweep();
        [&region.header().room, &region.header().progress].into_iter().for_each(Bell::ring_anyway);
        consumer.check()?;
        Ok(consumer)
    }

    /// Begins a round, unless one is midway: reads the mark, and then the lanes. Tells whether
    /// there is anything to take.
    #[inline]
    pub(super) fn look(&mut self, look: Look) -> Result<bool, Error> {
        self.check()?;
        let swept_at = self.swept_at;
        let is_sweep_due = |times: &Times| times.now.wrapping_sub(swept_at) >= SWEEP / 2;
        if self.midway.is_some() {
            self.times.tick();
            if !is_sweep_due(&self.times) {
                return Ok(true);
            }
        }
        match look {
            Look::Glance => self.times.tick(),
            _ => self.times.begin_round(self.attachment.region()),
        }
        if is_sweep_due(&self.times) || self.midway.is_some() {
            self.sweep();
            self.check()?;
        }
        let (region, now, with_drops) = (self.attachment.region(), self.times.now, look != Look::RoundWithoutDrops);
        self.roster.collect(region, self.ledger.epoch(), now);
        let has_news = self.roster.refresh(region, now, with_drops);
        self.roster.park_idle(region, now);
        if with_drops {
            self.unplaced = region.header().unplaced.load(Relaxed);
        }
        Ok(has_news || self.unplaced > self.ledger.unplaced_reported || self.ledger.pin.is_some())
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

    /// The slow backstop: it finds what no ready list told of, and starts the clearing up.
    #[cold]
    fn sweep(&mut self) {
        self.sweep_with(|consumer| {
            let janitor = &consumer.janitor;
            let is_delegated = consumer.delegate.as_ref().is_some_and(|delegate| delegate(Arc::clone(janitor)));
            if !is_delegated {
                janitor.round();
            }
        });
    }

    /// Sweeps now, and returns the janitor if it has a round to make.
    pub(crate) fn sweep_without_janitor(&mut self) -> Option<Arc<Janitor>> {
        self.check().ok()?;
        self.times.tick();
        let mut janitor = None;
        self.sweep_with(|consumer| janitor = Some(Arc::clone(&consumer.janitor)));
        janitor
    }

    fn sweep_with(&mut self, start_janitor: impl FnOnce(&Self)) {
        let region = self.attachment.region();
        (self.swept_at, self.midway) = (self.times.now, None);
        let len = self.janitor.with_file(|file| file.metadata().ok().map(|status| status.len())).flatten();
        self.is_truncated |= len.is_some_and(|len| len < region.geometry.size);
        if self.is_truncated {
            return;
        }
        let _ = self.attachment.lease();
        region.header().record_boot(self.attachment.clock().boot, self.times.wall_offset);
        if Janitor::has_work(region) {
            start_janitor(self);
        }
        repair::free_strays(&self.attachment, self.ledger.epoch());
        repair::mend(&self.attachment, &mut self.ledger);
        self.roster.scan(region, self.ledger.epoch(), self.times.now);
        region.pool().recount();
    }

    /// Takes back the lanes and blocks of every producer that has gone, now. The consumer does so
    /// by itself every few seconds, a little at a time.
    pub fn reclaim(&mut self) -> Result<(), Error> {
        self.check()?;
        self.janitor.full_round();
        self.sweep();
        self.check()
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

    pub(crate) fn attachment(&self) -> &Arc<Attachment> {
        &self.attachment
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Consumer").field(&self.attachment.file.location.path).finish()
    }
}
