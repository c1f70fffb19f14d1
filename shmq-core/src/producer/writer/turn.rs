//! Taking turns at a full queue, so that small records cannot keep a large one out. See `layout::room_request`.

use super::Writer;
use crate::layout::geometry::{SHARE, reserve};
use crate::layout::region::Region;
use crate::layout::room_request::{LIFETIME, RoomRequest, Tick};
use crate::sys::atomic::Relaxed;

/// A consumer is given up for gone after this many ticks without progress, about 2 s, or after twice its longest pause.
const LEAST_PATIENCE: u64 = 120;

/// A writer's wait for room. It outlasts a timeout if the caller tries again soon.
#[derive(Clone, Copy)]
pub(super) struct Wait {
    began: Tick,
    tried_at: Tick,
    /// What it has last put into the header.
    request: RoomRequest,
    /// The consumer's progress as last seen, and when that last changed.
    progress: u64,
    progress_at: Tick,
    /// How long the next change may take. `None` before the first.
    patience: Option<u64>,
}

/// The sum of the lanes' acknowledged positions, and the blocks that the consumer has yet to free.
fn survey(region: &Region) -> (u64, u64) {
    let shift = region.geometry.block_shift;
    let lanes = region.lanes().iter().filter(|lane| lane.aside.load(Relaxed) == 0);
    lanes.fold((0, 0), |(progress, blocks), lane| {
        let acked = lane.acked.load(Relaxed);
        let backlog = (lane.published().position() >> shift).saturating_sub(acked >> shift);
        (acked.wrapping_add(progress), backlog.saturating_add(blocks))
    })
}

impl Writer {
    /// After `make_room(size)` has failed: asks for the room, unless somebody has waited longer. It does not ask while
    /// that could not help, since the others would wait or lose records for nothing. Tells whether it has asked.
    #[cold]
    pub(in crate::producer) fn ask_for_room(&mut self, size: usize) -> bool {
        let region = self.attachment.region();
        let pool = region.pool();
        let found = pool.request();
        let now = Tick::at(self.clock.now());
        let earlier = self.wait.filter(|wait| now.since(wait.tried_at) <= LIFETIME);
        if earlier.is_some_and(|wait| wait.tried_at == now) {
            return false;
        }
        let used = pool.estimate_used();
        let (progress, backlog) = survey(region);
        let request = RoomRequest::default();
        let new = Wait { began: now, tried_at: now, request, progress, progress_at: now, patience: None };
        let wait = self.wait.insert(Wait { tried_at: now, ..earlier.unwrap_or(new) });
        if progress != wait.progress {
            wait.patience = wait.patience.max(Some(LEAST_PATIENCE.max(2 * now.since(wait.progress_at))));
            (wait.progress, wait.progress_at) = (progress, now);
        }

        // A process's share grows with what stays free, so the record's own blocks are not enough.
        let with_share = |blocks: u64| blocks + blocks / SHARE;
        let blocks = size as u64 >> region.geometry.block_shift;
        let could_fit = used.saturating_sub(backlog) + reserve(pool.len()) + with_share(blocks) <= pool.len();
        let is_draining = wait.patience.is_some_and(|patience| now.since(wait.progress_at) <= patience);
        if !could_fit || !is_draining {
            pool.replace_request(wait.request, RoomRequest::default());
        } else if found == wait.request || found.age(now).is_none_or(|age| age < now.since(wait.began)) {
            wait.request = RoomRequest::new(with_share(blocks) + RoomRequest::SLACK, now, wait.began);
            pool.replace_request(found, wait.request);
            return true;
        }
        false
    }

    #[inline]
    pub(in crate::producer) fn end_wait(&mut self) {
        if let Some(wait) = self.wait.take() {
            self.region().pool().replace_request(wait.request, RoomRequest::default());
        }
    }

    /// The blocks that this writer must leave to another.
    #[inline]
    pub(super) fn blocks_to_leave(&self) -> u64 {
        if self.region().pool().request() == RoomRequest::default() { 0 } else { self.blocks_requested() }
    }

    #[cold]
    fn blocks_requested(&self) -> u64 {
        let pool = self.region().pool();
        let request = pool.request();
        if request.age(Tick::at(self.clock.now())).is_none() {
            pool.replace_request(request, RoomRequest::default());
            return 0;
        }
        if self.wait.is_some_and(|wait| wait.request == request) { 0 } else { request.blocks() }
    }
}
