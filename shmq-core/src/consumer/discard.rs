//! What the consumer of a history does in the place of taking batches.

use super::acknowledge::free_blocks;
use super::state::Consumer;
use crate::layout::lane::Cursor;
use crate::layout::origin::Origin;
use crate::reader::track::Track;
use crate::sys::atomic::Relaxed;

impl Consumer {
    /// Commits `checkpoint` by itself.
    pub(crate) fn commit_checkpoint(&mut self, checkpoint: &[u8]) {
        self.ledger.set_checkpoint(checkpoint);
        self.ledger.commit(self.attachment.region());
    }

    /// Acknowledges a relay's entries unread, up to the publication at `position`, which has `entries_before` it.
    pub(crate) fn discard_before(&mut self, position: u64, entries_before: u64) {
        let region = self.attachment.region();
        let lane = region.lane(0);
        let old = lane.cursor(self.ledger.epoch());
        let cursor = Cursor { position, delivered: entries_before, reported: 0, skipped: 0, origin: Origin::UNKNOWN };
        lane.stage(self.ledger.epoch(), &cursor);
        self.ledger.commit(region);
        let mut track = Track { cursor_block: lane.head.load(Relaxed), ..Track::new(0, cursor, 0) };
        free_blocks(region, &mut track, old.position);
        lane.show(&cursor);
    }
}
