//! The places in a history at which reading can begin.
//!
//! Each publication begins with an origin's frame, whose stamp is the number of entries before it. Records
//! may hold any bytes, so such frames are not searched for: the block table notes each block's first.

use crate::layout::frame::{self, HEAD, Head, Level};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::sys::atomic::Relaxed;

/// The beginning of a publication.
#[derive(Clone, Copy)]
pub(super) struct Start {
    pub(super) position: u64,
    pub(super) block: u32,
}

/// The low 16 bits of a block's number tell its note from one of its earlier uses.
fn use_of_block(region: &Region, position: u64) -> u32 {
    (region.name(0, position).number as u32) << 16
}

impl Start {
    /// The start that `block` has noted, if the block is the one with `number`.
    pub(super) fn in_block(region: &Region, block: u32, number: u64) -> Option<Self> {
        let noted = region.pool().entries.get(block as usize)?.first_start.load(Relaxed);
        let base = number << region.geometry.block_shift;
        let offset = 8 * u64::from(noted & 0xffff).checked_sub(1)?;
        let is_current = noted & !0xffff == use_of_block(region, base) && offset < region.geometry.block_size();
        is_current.then_some(Self { position: base + offset, block })
    }

    /// Notes this start, unless its block has an earlier one.
    pub(super) fn note(self, region: &Region) {
        let Some(entry) = region.pool().entries.get(self.block as usize) else { return };
        let number = region.name(0, self.position).number;
        if Self::in_block(region, self.block, number).and_then(|noted| noted.entries_before(region)).is_none() {
            let offset = self.position & (region.geometry.block_size() - 1);
            entry.first_start.store(use_of_block(region, self.position) | (offset / 8 + 1) as u32, Relaxed);
        }
    }

    /// `None` unless a publication does begin here.
    pub(super) fn entries_before(self, region: &Region) -> Option<u64> {
        let pool = region.pool();
        let mut bytes = Vec::with_capacity(HEAD);
        let mut block = self.block;
        // A frame's head may span two blocks.
        while bytes.len() < HEAD {
            let position = self.position + bytes.len() as u64;
            let name = region.name(0, position);
            block = pool.follow(block, name)?;
            region.copy_out(block, position, HEAD - bytes.len(), &mut bytes)?;
            pool.still_named(block, name).then_some(())?;
        }
        let head = Head::from_bytes(bytes.first_chunk()?);
        (head.meta == Head::new(0, self.position, Origin::SIZE, frame::ORIGIN, Level::Info).meta).then_some(head.stamp)
    }

    /// Every start that the blocks have noted, the oldest first.
    pub(super) fn all(region: &Region) -> Vec<Self> {
        let held = region.pool().held().filter(|(_, name)| name.lane == 0);
        let mut starts: Vec<_> = held.filter_map(|(block, name)| Self::in_block(region, block, name.number)).collect();
        // Blocks are claimed in long rising runs, which the stable sort merges.
        starts.sort_by_key(|start| start.position);
        starts
    }
}
