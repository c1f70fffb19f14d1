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
/// The wall offset says from which position on.
const SEALING: u64 = 2;
const CLOSED: u64 = 3;

/// The position from which a relay's publications are sealed. `None` if its last writer did not seal.
pub(crate) fn sealed_from(lane: &Lane) -> Option<u64> {
    let origin = lane.tenant()?.origin;
    matches!(origin.boot(), SEALING | CLOSED).then(|| origin.wall_offset())
}

/// Whether a writer that seals has the relay, or ended without closing it.
pub(crate) fn is_open(lane: &Lane) -> bool {
    lane.tenant().is_some_and(|tenant| tenant.origin.boot() == SEALING)
}

pub(crate) fn mark_as_sealing(writer: &mut Origin, from: u64) {
    writer.set_clock(SEALING, from);
}

pub(crate) fn mark_as_closed(writer: &mut Origin) {
    writer.set_clock(CLOSED, writer.wall_offset());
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
    pub(crate) fn seal(self, start: u64, len: usize) -> Head {
        let stamp = (len as u64) << 32 | u64::from((self.0 ^ self.0 >> 32) as u32);
        Head::new(stamp, start + OFFSET as u64, 8, frame::LOSS, Level::Info)
    }
}

/// The length of its publication that a seal states.
pub(crate) fn stated_len(seal: Head) -> u64 {
    seal.stamp >> 32
}
