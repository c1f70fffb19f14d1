//! Appending to an ordinary queue on behalf of other processes.
//!
//! A sender's origin is only written into the stream, ahead of its records. The lane's tenant stays the
//! producer itself, so its liveness, its share of the queue and its drops are those of this process.

use super::draft::{Draft, Measure, measure_batch, passes};
use super::single::Producer;
use super::waiting::WhenFull;
use crate::error::AppendError;
use crate::layout::frame::{self, Level};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::sys::atomic::Relaxed;
use crate::sys::fault;

/// Whose records they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sender<'a> {
    /// The process, which also stands for the thread. 0 if unknown.
    pub pid: u32,
    /// The user.
    pub uid: u32,
    /// It is cut to [`Origin::MAX_TAG`] bytes.
    pub tag: &'a [u8],
}

/// A producer whose records carry the origins that it is told.
pub struct Proxy {
    producer: Producer,
    /// The origin of the latest sender.
    origin: Origin,
    /// The generation of levels, and the level of that origin's tag as of then.
    level: Option<(u64, Level)>,
    /// The lane's position after the last record under that origin.
    written_to: Option<u64>,
}

impl Proxy {
    /// Records that the queue refuses are counted against `producer`.
    pub fn new(producer: Producer) -> Self {
        Self { origin: producer.writer.tenant.origin, producer, level: None, written_to: None }
    }

    /// The producer. What is appended through it has its own origin.
    pub fn producer(&mut self) -> &mut Producer {
        &mut self.producer
    }

    /// Counts records that were lost before they could be appended, as if the queue had refused them.
    pub fn count_drops(&mut self, records: u64) {
        if records != 0 && self.producer.writer.incarnation.is_current() {
            self.producer.writer.count_drops(records);
        }
    }

    /// Switches to `sender`'s origin, and returns the least severe level that is appended for it.
    #[inline]
    fn switch_to(&mut self, sender: Sender<'_>) -> Level {
        let tag = &sender.tag[..sender.tag.len().min(Origin::MAX_TAG)];
        if tag != self.origin.tag() {
            self.origin.set_tag(tag);
            self.level = None;
            self.written_to = None;
        }
        if (sender.pid, sender.pid, sender.uid) != (self.origin.pid(), self.origin.tid(), self.origin.uid()) {
            self.origin.set_ids(sender.pid, sender.pid, sender.uid);
            self.written_to = None;
        }
        let levels = self.producer.writer.region().header().levels();
        match self.level {
            Some((generation, level)) if generation == levels.queue.generation.load(Relaxed) => level,
            _ => self.level.insert(levels.look_up(tag)).1,
        }
    }

    /// [`Producer::append_all`] under `sender`'s origin, and at the level of its tag.
    pub fn append_all<I>(&mut self, sender: Sender<'_>, drafts: I, when_full: WhenFull) -> Result<(), AppendError>
    where
        I: IntoIterator<Item: Draft, IntoIter: Clone>,
    {
        let min_level = self.switch_to(sender);
        let limit = self.producer.max_record();
        let drafts = drafts.into_iter().filter(move |draft| passes(draft, min_level));
        let (mut size, records) = measure_batch(drafts.clone(), limit)?;
        if records == 0 {
            return Ok(());
        }

        // A report of drops goes out under the producer's own origin, which ends the sender's.
        let writer = &mut self.producer.writer;
        let may_skip_own_origin = writer.incarnation.is_current() && !writer.has_drops_to_write();
        let is_in_force = may_skip_own_origin && self.written_to == Some(writer.position());
        if !is_in_force {
            size = size.saturating_add(frame::size(Origin::SIZE));
        }
        writer.set_origin_due(!may_skip_own_origin);
        let outcome = self.producer.prepare(size, records, when_full).and_then(|()| {
            let own = &self.producer.writer.tenant.origin;
            self.origin.set_clock(own.boot(), own.wall_offset());
            self.producer.writer.write(size, records, |stream| {
                if !is_in_force {
                    stream.frame(frame::ORIGIN, Level::Info, &self.origin.0);
                }
                for draft in drafts {
                    stream.record(&draft, Measure::of(&draft));
                }
            })
        });
        self.producer.writer.set_origin_due(true);
        if outcome.is_ok() {
            fault::point("proxied");
            self.written_to = Some(self.producer.writer.position());
        }
        outcome
    }

    /// The origin that the records of `sender` get.
    pub(crate) fn origin_for(&mut self, sender: Sender<'_>) -> Origin {
        self.switch_to(sender);
        let (mut origin, own) = (self.origin, &self.producer.writer.tenant.origin);
        origin.set_clock(own.boot(), own.wall_offset());
        origin
    }

    /// Its queue, its lane, and the records that the lane has ever had.
    pub(crate) fn lane(&self) -> (&Region, u32, u64) {
        let writer = &self.producer.writer;
        (writer.region(), writer.index, writer.appended)
    }

    /// Where the latest record ends in the lane.
    pub fn position(&self) -> u64 {
        self.producer.writer.position()
    }

    /// How many of its records are not acknowledged.
    pub fn pending(&self) -> u64 {
        let writer = &self.producer.writer;
        let unread = writer.region().cursor(writer.index).unread(writer.appended, writer.region().geometry.capacity());
        unread.min(writer.appended.wrapping_sub(writer.tenant.appended_before))
    }

    /// Whether the consumer has acknowledged the records up to `position`.
    pub fn is_acknowledged(&self, position: u64) -> bool {
        self.producer.writer.lane().acked.load(Relaxed) >= position
    }
}
