//! Telling, after a producer was killed, whether its last append took place.
//!
//! The producer notes an `Attempt` somewhere else before it appends. An append is one step, so the lane has either
//! all of it at that position, or nothing, or what a later owner has put there.

use crate::layout::origin::Origin;
use crate::producer::{Proxy, Sender};
use crate::reader::provenance::mix;
use crate::sys::atomic::Relaxed;
use crate::{Entry, Inspector, Limit, Queue};

/// Where the next append of a proxy will go. Its fields are for keeping, not for reading.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub lane: u32,
    pub position: u64,
    /// The records that the lane has had.
    pub appended: u64,
    /// The version of its tenant, and how many consumers the queue has had.
    pub tenant: u32,
    pub term: u32,
    /// The digest of the origin that the records will have.
    pub origin: u64,
}

fn digest_of(origin: &Origin) -> u64 {
    mix(origin.0.as_chunks().0.iter().copied().map(u64::from_ne_bytes))
}

impl Attempt {
    /// For the records of `sender` that `proxy` appends next.
    pub fn next(proxy: &mut Proxy, sender: Sender<'_>) -> Self {
        let origin = digest_of(&proxy.origin_for(sender));
        let (region, lane, appended) = proxy.lane();
        let tenant = region.lane(lane).tenant_word().version();
        Self {
            lane,
            position: proxy.position(),
            appended,
            tenant,
            term: region.header().consumer_term.load(Relaxed),
            origin,
        }
    }

    /// Whether it took place, for the consumer of `queue`, which has acknowledged nothing since it began.
    ///
    /// False is a guess only if the lane has had two more owners, and another consumer has taken their records.
    pub fn took_place(self, queue: &Queue) -> bool {
        let region = queue.attachment().region();
        if self.lane >= region.geometry.lanes {
            return false;
        }
        let lane = region.lane(self.lane);
        if lane.published().position() <= self.position {
            return false;
        }
        if lane.tenant_word().version() == self.tenant {
            return true;
        }
        if is_acknowledged(queue, self.lane, self.position.saturating_add(1)) {
            // The consumer that died with the producer cannot have seen a later owner.
            return region.header().consumer_term.load(Relaxed).wrapping_sub(self.term) <= 1;
        }
        lane.tenant().is_none_or(|tenant| tenant.appended_before != self.appended)
            && self.is_in_backlog(queue) == Some(true)
    }

    /// Whether the lane's first record beyond the position has the origin.
    fn is_in_backlog(self, queue: &Queue) -> Option<bool> {
        let inspector = Inspector::open(queue.path()).ok()?;
        let mut peek = inspector.peek();
        let limit = Limit::default().before(peek.mark());
        loop {
            let mut entries = peek.next_entries(limit).ok().filter(|entries| entries.clone().next().is_some())?;
            while let Some(entry) = entries.next() {
                let (lane, end) = entries.place_of_last();
                if let (Entry::Record(record), true) = (entry, lane == self.lane && end > self.position) {
                    return Some(digest_of(record.origin()) == self.origin);
                }
            }
        }
    }
}

/// Whether the consumer of `queue` has acknowledged all that `lane` has before `position`.
pub fn is_acknowledged(queue: &Queue, lane: u32, position: u64) -> bool {
    let region = queue.attachment().region();
    lane < region.geometry.lanes && region.lane(lane).acked.load(Relaxed) >= position
}
