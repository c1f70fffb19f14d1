//! What a shared producer knows of all its lanes together, for `flush` and `dropped`.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::single::Producer;
use super::writer::Writer;
use crate::layout::lane::Lane;
use crate::ownership::{Attachment, Incarnation};

#[derive(Default)]
struct LaneUse {
    /// The incarnation that has the lane now, or 0.
    held_by: AtomicU32,
    /// The position at which a thread of ours last left it.
    left_at: AtomicU64,
}

pub(super) struct Totals {
    pub(super) attachment: Arc<Attachment>,
    lanes: Box<[LaneUse]>,
    /// Bits 0 to 47: drops that no held lane accounts for. Above: whose they are, by incarnation.
    other_drops: AtomicU64,
}

impl Totals {
    pub(super) fn new(attachment: &Arc<Attachment>) -> Self {
        let lanes = attachment.region().lanes().iter().map(|_| LaneUse::default()).collect();
        Self { attachment: Arc::clone(attachment), lanes, other_drops: 0.into() }
    }

    /// Adds to the drops that no held lane accounts for, and returns their number.
    pub(super) fn count_other_drops(&self, records: u64) -> u64 {
        let own_zero = u64::from(Incarnation::current().id()) << 48;
        let seen = self.other_drops.load(Relaxed);
        // A forked child finds its parent's count, and starts its own from 0.
        if seen >> 48 != own_zero >> 48 {
            let _ = self.other_drops.compare_exchange(seen, own_zero, Relaxed, Relaxed);
        }
        (self.other_drops.fetch_add(records, Relaxed) + records) % (1 << 48)
    }

    fn held(&self, lane: u32) -> Option<&Lane> {
        // Acquire pairs with the drop of a `HeldLane`: whoever finds the lane gone finds `left_at`.
        let is_held = self.lanes[lane as usize].held_by.load(Acquire) == Incarnation::current().id();
        is_held.then(|| self.attachment.region().lane(lane))
    }

    /// Each lane that has been used, with a position after the last record that went into it.
    pub(super) fn ends(&self) -> impl Iterator<Item = (u32, u64)> {
        let end = |(index, used): (u32, &LaneUse)| match self.held(index) {
            Some(lane) => (index, lane.published().position()),
            None => (index, used.left_at.load(Relaxed)),
        };
        (0..).zip(&self.lanes).map(end).filter(|&(_, end)| end != 0)
    }

    pub(super) fn dropped(&self) -> u64 {
        let own_drops = |lane: &Lane| Some(lane.dropped.load(Relaxed).saturating_sub(lane.tenant()?.dropped_before));
        let held = (0..self.lanes.len() as u32).filter_map(|lane| self.held(lane));
        held.filter_map(own_drops).fold(self.count_other_drops(0), u64::saturating_add)
    }
}

/// A lane of a shared producer's. Its figures go to the totals when it is given back.
pub(super) struct HeldLane {
    pub(super) producer: Producer,
    totals: Arc<Totals>,
}

impl HeldLane {
    pub(super) fn new(writer: Writer, totals: &Arc<Totals>) -> Self {
        totals.lanes[writer.index as usize].held_by.store(writer.incarnation.id(), Release);
        Self { producer: Producer::of(writer), totals: Arc::clone(totals) }
    }
}

impl Drop for HeldLane {
    fn drop(&mut self) {
        let writer = &self.producer.writer;
        // In a forked child, this process may have taken the same lane since.
        let Some(used) = self.totals.lanes.get(writer.index as usize).filter(|_| writer.incarnation.is_current())
        else {
            return;
        };
        if writer.has_appended() {
            used.left_at.store(writer.position(), Relaxed);
        }
        used.held_by.store(0, Release);
        self.totals.count_other_drops(writer.own_drops());
    }
}
