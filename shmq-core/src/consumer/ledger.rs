//! The commit: lane cursors and the consumer's note are staged beside the ones that count, and one
//! store then switches to all of them.

use crate::layout::header::{Commit, MAX_CHECKPOINT};
use crate::layout::region::Region;
use crate::sys::atomic::{Relaxed, Release, fence, load_bytes, store_bytes};
use crate::sys::fault;

/// A batch that must be taken again exactly as it was. Its ends are in the lanes, under `id`.
#[derive(Clone, Copy)]
pub(super) struct Pin {
    pub(super) id: u64,
    pub(super) unplaced: u64,
    pub(super) time: u64,
    pub(super) wall_offset: u64,
}

/// The private copy of the commit word and the note, with what the next commit will change.
pub(super) struct Ledger {
    commit: Commit,
    pub(super) unplaced_reported: u64,
    pub(super) pin: Option<Pin>,
    pub(super) checkpoint: Vec<u8>,
    note_changed: bool,
}

impl Ledger {
    /// Reads the last commit, and undoes what a dead consumer staged after it.
    pub(super) fn resume(region: &Region) -> Self {
        let commit = region.commit();
        if !fault::skipped("skip-unstage") {
            for lane in region.lanes() {
                lane.unstage(commit.epoch());
            }
        }
        let note = &region.header().notes[commit.note()];
        let mut checkpoint = vec![0; note.checkpoint_len.load(Relaxed).min(MAX_CHECKPOINT as u64) as usize];
        load_bytes(&note.checkpoint, &mut checkpoint);
        let pin = Pin {
            id: note.pin_id.load(Relaxed),
            unplaced: note.pin_unplaced.load(Relaxed),
            time: note.pin_time.load(Relaxed),
            wall_offset: note.pin_wall_offset.load(Relaxed),
        };
        Self {
            commit,
            unplaced_reported: note.unplaced_reported.load(Relaxed),
            pin: Some(pin).filter(|pin| pin.id != 0),
            checkpoint,
            note_changed: false,
        }
    }

    #[inline]
    pub(super) fn epoch(&self) -> u64 {
        self.commit.epoch()
    }

    pub(super) fn set_unplaced_reported(&mut self, total: u64) {
        self.unplaced_reported = total;
        self.note_changed = true;
    }

    pub(super) fn set_checkpoint(&mut self, checkpoint: &[u8]) {
        checkpoint.clone_into(&mut self.checkpoint);
        self.note_changed = true;
    }

    pub(super) fn set_pin(&mut self, pin: Pin) {
        self.pin = Some(pin);
        self.note_changed = true;
    }

    #[inline]
    pub(super) fn unpin(&mut self) {
        self.note_changed |= self.pin.take().is_some();
    }

    /// Makes the note and every staged cursor count.
    #[inline]
    pub(super) fn commit(&mut self, region: &Region) {
        self.commit = self.commit.next(self.note_changed);
        if std::mem::take(&mut self.note_changed) {
            self.stage_note(region);
        }
        fault::point("commit");
        // Release pairs with `Region::commit`, and keeps the staging ahead of this store.
        region.header().commit.store(self.commit.0, Release);
    }

    fn stage_note(&self, region: &Region) {
        // Pairs with `history::ledger`: a note is not seen to change without the commit that made it idle.
        fence(Release);
        let note = &region.header().notes[self.commit.note()];
        note.unplaced_reported.store(self.unplaced_reported, Relaxed);
        note.pin_id.store(self.pin.map_or(0, |pin| pin.id), Relaxed);
        if let Some(pin) = self.pin {
            note.pin_unplaced.store(pin.unplaced, Relaxed);
            note.pin_time.store(pin.time, Relaxed);
            note.pin_wall_offset.store(pin.wall_offset, Relaxed);
        }
        note.checkpoint_len.store(self.checkpoint.len() as u64, Relaxed);
        store_bytes(&note.checkpoint, &self.checkpoint);
    }
}
