//! How far a history has got with its queue. This is the checkpoint of the history's own consumer.

use crate::layout::header::Commit;
use crate::layout::region::Region;
use crate::sys::atomic::{Acquire, Relaxed, fence, load_bytes};

/// How many bookmarks a history has room for.
pub const BOOKMARKS: usize = 16;
const FIXED_WORDS: usize = 8;
const BYTES: usize = 8 * (FIXED_WORDS + 2 * BOOKMARKS);

#[derive(Clone, Copy, Default)]
pub(super) struct Ledger {
    /// The pin of the latest batch: its number and its time. Zeros before the first.
    pub(super) pin: [u64; 2],
    /// Whether only a part of that batch may be in the history.
    pub(super) is_adding: bool,
    /// Where that batch begins in the history, and the number that its first entry has or would have.
    pub(super) batch_position: u64,
    pub(super) batch_number: u64,
    /// The queue's total of delivered records: before that batch while it is being added, and then after it.
    pub(super) delivered: u64,
    /// The entries before this position came from the history that this one has replaced.
    pub(super) inherited_end: u64,
    /// False until a queue has been attached, and `delivered` means something.
    pub(super) is_attached: bool,
    /// Each is a key that is not 0 and the number of an entry.
    pub(super) bookmarks: [[u64; 2]; BOOKMARKS],
}

impl Ledger {
    pub(super) fn encode(&self) -> [u8; BYTES] {
        let fixed: [u64; FIXED_WORDS] = [
            self.pin[0],
            self.pin[1],
            self.is_adding.into(),
            self.batch_position,
            self.batch_number,
            self.delivered,
            self.inherited_end,
            self.is_attached.into(),
        ];
        let mut bytes = [0; BYTES];
        for (place, word) in bytes.as_chunks_mut().0.iter_mut().zip(fixed.iter().chain(self.bookmarks.as_flattened())) {
            *place = word.to_ne_bytes();
        }
        bytes
    }

    fn decode(bytes: &[u8; BYTES]) -> Self {
        let word = |index: usize| u64::from_ne_bytes(bytes.as_chunks().0[index]);
        Self {
            pin: [word(0), word(1)],
            is_adding: word(2) != 0,
            batch_position: word(3) & !7,
            batch_number: word(4),
            delivered: word(5),
            inherited_end: word(6) & !7,
            is_attached: word(7) != 0,
            bookmarks: std::array::from_fn(|index| [0, 1].map(|half| word(FIXED_WORDS + 2 * index + half))),
        }
    }
}

/// A history's ledger and its end, as they were at one moment.
#[derive(Clone, Copy)]
pub(super) struct Snapshot {
    /// It changes ahead of every entry that is added from the queue at the path.
    pub(super) commit: Commit,
    pub(super) ledger: Ledger,
    pub(super) published: u64,
}

impl Snapshot {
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
            (history.commit() == commit).then(|| Self { commit, ledger: Ledger::decode(&bytes), published })
        })
    }
}
