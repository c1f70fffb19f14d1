//! Taking turns at a full queue, so that small records cannot keep a large one out. See `layout::room_request`.

use super::Writer;
use crate::layout::geometry::SHARE;
use crate::layout::room_request::{LIFETIME, RoomRequest, Tick};

/// The consumer counts as making room for this many ticks after it has freed a block: about 2 s.
const DRAINING_FOR: u64 = 120;

/// A writer's wait for room. It outlasts a timeout if the caller tries again soon.
#[derive(Clone, Copy)]
pub(super) struct Wait {
    began: Tick,
    tried_at: Tick,
    /// What it has last put into the header.
    request: RoomRequest,
    /// The pool's count of freed blocks, and when that was last seen to move.
    freed: u64,
    freed_at: Option<Tick>,
}

impl Writer {
    /// After `make_room(size)` has failed: asks for the room, unless somebody has waited longer.
    #[cold]
    pub(in crate::producer) fn ask_for_room(&mut self, size: usize) {
        let region = self.attachment.region();
        let pool = region.pool();
        let found = pool.request();
        let now = Tick::at(self.clock.now());
        let freed = pool.freed();
        let new = Wait { began: now, tried_at: now, request: RoomRequest::default(), freed, freed_at: None };
        let wait = self.wait.take().filter(|wait| now.since(wait.tried_at) <= LIFETIME).unwrap_or(new);
        let freed_at = if freed == wait.freed { wait.freed_at } else { Some(now) };
        let wait = self.wait.insert(Wait { tried_at: now, freed, freed_at, ..wait });

        if found == wait.request || found.age(now).is_none_or(|age| age < now.since(wait.began)) {
            // A process's share grows with what stays free, so the blocks themselves are not enough.
            let blocks = (size as u64 >> region.geometry.block_shift) + 2;
            let is_draining = freed_at.is_some_and(|at| now.since(at) <= DRAINING_FOR);
            wait.request = RoomRequest::new(blocks + blocks.div_ceil(SHARE), now, wait.began, is_draining);
            pool.replace_request(found, wait.request);
        }
    }

    #[inline]
    pub(in crate::producer) fn end_wait(&mut self) {
        if let Some(wait) = self.wait.take() {
            self.region().pool().replace_request(wait.request, RoomRequest::default());
        }
    }

    /// The blocks that this writer must leave to another. One that cannot wait leaves them only while the
    /// consumer is making room. Otherwise it would lose records for the sake of room that nobody can use.
    #[inline]
    pub(super) fn blocks_to_leave(&self, can_wait: bool) -> u64 {
        if self.region().pool().request() == RoomRequest::default() { 0 } else { self.blocks_requested(can_wait) }
    }

    #[cold]
    fn blocks_requested(&self, can_wait: bool) -> u64 {
        let pool = self.region().pool();
        let request = pool.request();
        if request.age(Tick::at(self.clock.now())).is_none() {
            pool.replace_request(request, RoomRequest::default());
            return 0;
        }
        let is_own = self.wait.is_some_and(|wait| wait.request == request);
        if !is_own && (can_wait || request.is_draining()) { request.blocks() } else { 0 }
    }
}
