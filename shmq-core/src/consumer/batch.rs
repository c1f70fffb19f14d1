//! A batch, as its taker sees it.

use std::fmt;

use super::state::Consumer;
use crate::error::{Error, ErrorKind};
use crate::layout::header::MAX_CHECKPOINT;
use crate::layout::region::Region;
use crate::reader::contents::Entries;
use crate::reader::entry::{Entry, Record};
use crate::reader::merge::Stop;
use crate::sys::fault;

/// A private copy of the queue's oldest entries. Dropping it puts them back.
///
/// # Exactly once
///
/// Writing a batch out and then acknowledging it delivers it at least once. To deliver it exactly
/// once, note where the output ends with [`set_checkpoint`](Self::set_checkpoint), [`pin`](Self::pin)
/// the batch, write it, and acknowledge it. After a crash the same batch comes again as a
/// [replay](Self::is_replay), and what lies beyond the checkpoint tells how much of it was written.
#[must_use = "acknowledge the batch, or its entries come again"]
pub struct Batch<'a> {
    consumer: &'a mut Consumer,
    taken: Taken,
    new_checkpoint: Option<Vec<u8>>,
}

/// Where a batch's entries come from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    NewRound,
    ResumedRound,
    /// A pinned batch.
    Replay,
}

/// How a batch was taken.
#[derive(Clone, Copy)]
pub(super) struct Taken {
    pub(super) source: Source,
    pub(super) stop: Stop,
    /// Its `Limit::before`.
    pub(super) before: u64,
}

impl<'a> Batch<'a> {
    /// The most that a checkpoint may hold, in bytes.
    pub const MAX_CHECKPOINT: usize = MAX_CHECKPOINT;

    #[inline]
    pub(super) fn new(consumer: &'a mut Consumer, taken: Taken) -> Self {
        Self { consumer, taken, new_checkpoint: None }
    }

    /// The number of entries: records and reports of loss.
    #[inline]
    pub fn len(&self) -> usize {
        self.consumer.merger.contents.entries
    }

    /// Whether there are no entries.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The entries, in order.
    #[inline]
    pub fn iter(&self) -> Entries<'_> {
        self.consumer.merger.contents.iter()
    }

    /// The records, in order, without the reports of loss.
    #[inline]
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        self.iter().records()
    }

    /// Acknowledges every entry, which takes it out of the queue.
    #[inline]
    pub fn ack(self) {
        self.ack_prefix(usize::MAX);
    }

    /// Acknowledges the first `entries` entries in one atomic step, and puts the rest back.
    pub fn ack_prefix(mut self, entries: usize) {
        let entries = entries.min(self.len());
        if entries == 0 && self.new_checkpoint.is_none() || !self.consumer.role.is_ours() {
            return;
        }
        let Taken { source, stop, before } = self.taken;
        let is_whole = entries == self.len();
        let is_caught_up = is_whole && stop == Stop::CaughtUp;
        // A replay under a lower limit than the first time gives only a part of the pinned batch.
        if is_caught_up || is_whole && source != Source::Replay {
            self.consumer.ledger.unpin();
        }
        self.stage_checkpoint();
        let consumer = self.consumer;
        consumer.acknowledge(entries);
        consumer.wake_producers(is_caught_up);
        consumer.caught_up_at = consumer.times.now;
        // While a long round was worked off, the next batch has had its time to grow.
        consumer.owes_nap = is_caught_up && source != Source::ResumedRound;
        match stop {
            Stop::Midway if is_whole && source != Source::Replay => consumer.round.resumable_before = Some(before),
            Stop::Broken(index) if is_whole => consumer.set_aside_unless_sound(index),
            _ => {}
        }
    }

    /// Has `checkpoint` committed in one step with the next pin or acknowledgement of this batch.
    pub fn set_checkpoint(&mut self, checkpoint: &[u8]) -> Result<(), Error> {
        if checkpoint.len() > MAX_CHECKPOINT {
            let cause = format!("the checkpoint has {} bytes; give {MAX_CHECKPOINT} at most", checkpoint.len());
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        self.new_checkpoint = Some(checkpoint.to_vec());
        Ok(())
    }

    /// See [`Consumer::checkpoint`].
    pub fn checkpoint(&self) -> &[u8] {
        self.consumer.checkpoint()
    }

    /// Fixes this batch: until its entries are acknowledged, this consumer and later ones take
    /// exactly these, in the same order and with the same times, and no others beside them. Only
    /// the origin of a report of drops may change, if its lane has had another owner or tag since.
    pub fn pin(&mut self) {
        if !self.consumer.role.is_ours() {
            return;
        }
        self.stage_checkpoint();
        if self.consumer.ledger.pin.is_none() && !self.is_empty() {
            self.consumer.stage_pin();
        }
        self.consumer.ledger.commit(self.consumer.attachment.region());
        fault::point("pinned");
    }

    /// Whether these entries are from a batch that was pinned and not acknowledged. With a lower
    /// limit than the first time, it takes several batches to replay them all.
    pub fn is_replay(&self) -> bool {
        self.taken.source == Source::Replay
    }

    /// See [`Consumer::set_status`].
    pub fn set_status(&mut self, status: &str) {
        self.consumer.set_status(status);
    }

    /// The number and the time of its pin, which together no other batch of any queue has.
    pub(crate) fn pin_identity(&self) -> Option<[u64; 2]> {
        self.consumer.ledger.pin.map(|pin| [pin.id, pin.time])
    }

    pub(crate) fn record_count(&self) -> usize {
        self.consumer.merger.contents.records()
    }

    pub(crate) fn region(&self) -> &Region {
        self.consumer.attachment.region()
    }

    #[inline]
    fn stage_checkpoint(&mut self) {
        if let Some(checkpoint) = self.new_checkpoint.take() {
            self.consumer.ledger.set_checkpoint(&checkpoint);
        }
    }
}

impl<'b> IntoIterator for &'b Batch<'_> {
    type Item = Entry<'b>;
    type IntoIter = Entries<'b>;

    #[inline]
    fn into_iter(self) -> Entries<'b> {
        self.iter()
    }
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().fmt(f)
    }
}
