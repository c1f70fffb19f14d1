//! What tells an entry from every other, and how a copy of a record keeps that.

use std::fmt;

use super::entry::Record;
use crate::layout::frame;
use crate::layout::origin::Origin;

/// An entry's queue, lane and position. It is shown as 32 hexadecimal digits, of which the first rise with time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct EntryId(pub(super) [u64; 2]);

/// Spreads each of `words` over all bits of the result.
pub(crate) fn mix(words: impl IntoIterator<Item = u64>) -> u64 {
    words.into_iter().fold(0, |mixed, word| {
        let product = (mixed ^ word).wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        product ^ product >> 32
    })
}

impl EntryId {
    /// The stamp and the origin's clock keep the copies of one queue's file apart, as on cloned machines.
    pub(super) fn new(queue: u64, origin: &Origin, stamp: u64, lane: u32, position: u64) -> Self {
        let source = queue ^ mix([origin.boot(), origin.wall_offset()]);
        Self([source.wrapping_add(stamp), u64::from(lane) << 48 ^ position >> 3])
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:016x}", self.0[0], self.0[1])
    }
}

/// What an edited record keeps of the one in the queue. It ends the payload, in digits that no reader takes for types.
#[derive(Clone, Copy)]
pub struct Provenance {
    /// The original's id.
    pub id: EntryId,
    /// The original's time, in nanoseconds since 1970.
    pub appended_at: u64,
}

impl Provenance {
    pub(super) const SIZE: usize = 48;

    /// `None` unless `record` is such a copy.
    pub fn of(record: &Record<'_>) -> Option<Self> {
        let digits = record.payload.last_chunk::<{ Self::SIZE }>().filter(|_| record.head.has_flag(frame::COPIED))?;
        let word = |index: usize| u64::from_str_radix(str::from_utf8(&digits[16 * index..][..16]).ok()?, 16).ok();
        Some(Self { id: EntryId([word(0)?, word(1)?]), appended_at: word(2)? })
    }

    pub(super) fn to_digits(self) -> [u8; Self::SIZE] {
        let words = [self.id.0[0], self.id.0[1], self.appended_at];
        std::array::from_fn(|at| b"0123456789abcdef"[(words[at / 16] >> (60 - at % 16 * 4)) as usize & 15])
    }
}
