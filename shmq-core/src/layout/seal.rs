//! The *seal* of a relay's publication: its length and a checksum.
//!
//! After a power cut a spool's pages may each be of another moment, so frames that look sound can be
//! spliced or left from a block's earlier use. The seal is the stamp of a report of no drops, right
//! after the publication's first origin, which readers that know no seals pass over.
//!
//! All entries of a sealed publication begin in its first block. So a cursor in the middle of one
//! still has its seal, and all of its bytes, in blocks that have not been freed.

use super::frame::{self, Head, Level};
use super::lane::Lane;
use super::origin::Origin;

/// Where the seal's frame is in its publication, and where the entries begin.
pub(crate) const OFFSET: usize = frame::size(Origin::SIZE);
pub(crate) const END: usize = OFFSET + frame::size(8);

/// In place of a boot id, in the origin of a relay's writer: it seals, or it did and has closed the relay.
const OPEN: u64 = 2;
const CLOSED: u64 = 3;
/// Where that origin has the generation and then the starts, beyond its short tag.
const GENERATION: usize = 40;
const STARTS: usize = 6;

/// How a relay is sealed. It is kept in the origin of the lane's tenant.
///
/// A power cut may leave sealed publications beyond the published position, and a second cut may bring them back.
/// So each writer that follows an unclean end begins a new *generation*, which is part of its checksums.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sealing {
    /// Publications before this position have no seals.
    pub(crate) from: u64,
    /// Whether a writer has the relay, or ended without closing it.
    pub(crate) is_open: bool,
    pub(crate) generation: u32,
    /// The positions at which the latest generations began, the newest first.
    starts: [u64; STARTS],
}

impl Sealing {
    /// `None` if the relay's last writer did not seal.
    pub(crate) fn of(lane: &Lane) -> Option<Self> {
        let origin = lane.tenant()?.origin;
        let word = |index: usize| u64::from_ne_bytes(origin.0[GENERATION..].as_chunks().0[index]);
        matches!(origin.boot(), OPEN | CLOSED).then(|| Self {
            from: origin.wall_offset(),
            is_open: origin.boot() == OPEN,
            generation: word(0) as u32,
            starts: std::array::from_fn(|index| word(1 + index)),
        })
    }

    /// That of the lane's next writer.
    pub(crate) fn next(lane: &Lane) -> Self {
        let published = lane.published().position();
        let mut next = Self::of(lane).unwrap_or(Self { from: published, ..Self::default() });
        if std::mem::replace(&mut next.is_open, true) {
            next.generation = next.generation.wrapping_add(1);
            next.starts.rotate_right(1);
            next.starts[0] = published;
        }
        next
    }

    pub(crate) fn note_in(&self, writer: &mut Origin) {
        writer.set_clock(if self.is_open { OPEN } else { CLOSED }, self.from);
        let words = [u64::from(self.generation)].into_iter().chain(self.starts);
        for (place, word) in writer.0[GENERATION..].as_chunks_mut().0.iter_mut().zip(words) {
            *place = word.to_ne_bytes();
        }
    }

    /// Whether `found` is the seal of the publication at `start`. `expected` is what that is in generation 0.
    pub(crate) fn accepts(&self, start: u64, found: Head, expected: Head) -> bool {
        let generation = found.stamp ^ expected.stamp;
        let age = u64::from(self.generation).checked_sub(generation);
        let expected_age = self.starts.iter().position(|&begins| begins <= start).unwrap_or(STARTS);
        found.meta == expected.meta && age.is_some_and(|age| age.min(STARTS as u64) == expected_age as u64)
    }
}

/// A sum over words and their positions, so that a publication can be added in any pieces.
#[derive(Default)]
pub(crate) struct Checksum(u64);

impl Checksum {
    /// Adds whole words, of which the first is at `position` in the lane.
    pub(crate) fn add(&mut self, position: u64, bytes: &[u8]) {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mut key = position.wrapping_mul(ODD);
        for &word in bytes.as_chunks().0 {
            key = key.wrapping_add(ODD.wrapping_mul(8));
            let product = u128::from(u64::from_ne_bytes(word) ^ key) * u128::from(ODD);
            self.0 = self.0.wrapping_add(product as u64 ^ (product >> 64) as u64);
        }
    }

    /// The head of the seal for the `len` bytes at `start`, of which all but the seal's frame have been added.
    pub(crate) fn seal(self, start: u64, len: usize, generation: u32) -> Head {
        let stamp = (len as u64) << 32 | u64::from((self.0 ^ self.0 >> 32) as u32 ^ generation);
        Head::new(stamp, start + OFFSET as u64, 8, frame::LOSS, Level::Info)
    }
}

/// The length of its publication that a seal states.
pub(crate) fn stated_len(seal: Head) -> u64 {
    seal.stamp >> 32
}
