//! How far a history has got with its queue. The history's own consumer commits this.

use crate::layout::header::Commit;
use crate::layout::region::Region;
use crate::sys::atomic::{Acquire, Relaxed, fence, load_bytes};

/// How many bookmarks a history has room for.
pub(super) const BOOKMARKS: usize = 16;
const FIXED_WORDS: usize = 9;
const BYTES: usize = 8 * (FIXED_WORDS + 2 * BOOKMARKS);

#[derive(Clone, Copy, Default)]
pub(super) struct Checkpoint {
    /// The pin of the latest batch: its number and its time. Zeros before the first.
    pub(super) pin: [u64; 2],
    /// Whether only a part of that batch may be in the history.
    pub(super) is_adding: bool,
    /// Where that batch begins in the history, and the number that its first entry has or would have.
    pub(super) batch_position: u64,
    pub(super) batch_number: u64,
    /// The queue's total of delivered records: before that batch while it is being added, and then after it.
    pub(super) delivered: u64,
    /// Chosen when a history is made, and kept by each file of another size that takes its place.
    pub(super) series: u64,
    /// How many entries the earlier files of the series had before this one's first.
    pub(super) entries_before_file: u64,
    /// False until a queue has been attached, and `delivered` means something.
    pub(super) is_attached: bool,
    /// Each is a key that is not 0 and the number of an entry.
    pub(super) bookmarks: [[u64; 2]; BOOKMARKS],
}

impl Checkpoint {
    pub(super) fn encode(&self) -> [u8; BYTES] {
        let fixed: [u64; FIXED_WORDS] = [
            self.pin[0],
            self.pin[1],
            self.is_adding.into(),
            self.batch_position,
            self.batch_number,
            self.delivered,
            self.series,
            self.entries_before_file,
            self.is_attached.into(),
        ];
        let mut bytes = [0; BYTES];
        let words = fixed.iter().chain(self.bookmarks.as_flattened());
        for (place, word) in bytes.as_chunks_mut().0.iter_mut().zip(words) {
            *place = word.to_ne_bytes();
        }
        bytes
    }

    /// Whether the batch that it speaks of is the one that `queue` has pinned.
    pub(super) fn is_pinned_in(&self, queue: &Region) -> bool {
        let note = &queue.header().notes[queue.commit().note()];
        [note.pin_id.load(Relaxed), note.pin_time.load(Relaxed)] == self.pin
    }

    fn decode(bytes: &[u8; BYTES]) -> Self {
        let word = |index: usize| u64::from_ne_bytes(bytes.as_chunks().0[index]);
        Self {
            pin: [word(0), word(1)],
            is_adding: word(2) != 0,
            batch_position: word(3) & !7,
            batch_number: word(4),
            delivered: word(5),
            series: word(6),
            entries_before_file: word(7),
            is_attached: word(8) != 0,
            bookmarks: std::array::from_fn(|index| [0, 1].map(|half| word(FIXED_WORDS + 2 * index + half))),
        }
    }
}

/// A history's checkpoint and its end, as they were at one moment.
#[derive(Clone, Copy)]
pub(super) struct Snapshot {
    /// It changes ahead of every entry that is added from the queue at the path.
    pub(super) commit: Commit,
    pub(super) checkpoint: Checkpoint,
    pub(super) published: u64,
}

impl Snapshot {
    /// The position after the history's entries, without those of a batch that counts as pending.
    pub(super) fn end(&self, is_batch_pending: bool) -> u64 {
        if is_batch_pending { self.checkpoint.batch_position.min(self.published) } else { self.published }
    }

    /// `None` if the writer committed during every try.
    pub(super) fn take(history: &Region) -> Option<Self> {
        (0..1000).find_map(|_| {
            let commit = history.commit();
            let note = &history.header().notes[commit.note()];
            let mut bytes = [0; BYTES];
            if note.checkpoint_len.load(Relaxed) >= BYTES as u64 {
                load_bytes(&note.checkpoint, &mut bytes);
            }
            let published = history.lane(0).published().position();
            // Pairs with the fence in `stage_note`: a note that is being rewritten is seen with a later commit.
            fence(Acquire);
            (history.commit() == commit).then(|| Self { commit, checkpoint: Checkpoint::decode(&bytes), published })
        })
    }
}
