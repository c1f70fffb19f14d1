//! Checking a relay's publications against their seals, before any of their entries is read.

use std::ops::Range;

use super::track::Track;
use crate::layout::frame::{self, HEAD, Head, Level};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::layout::seal::{self, Checksum, Sealing};

/// The checks of one search. They read only so much, since false seals may state long publications that overlap.
pub(super) struct Verifier<'a> {
    region: &'a Region,
    /// `None` where nothing is sealed.
    sealing: Option<Sealing>,
    /// The most bytes that a publication has.
    longest: u64,
    /// The bytes that may still be read.
    budget: u64,
    scratch: Vec<u8>,
}

impl<'a> Verifier<'a> {
    pub(super) fn new(region: &'a Region, lane: u32) -> Self {
        let geometry = &region.geometry;
        let sealing = geometry.is_relay.then(|| Sealing::of(region.lane(lane))).flatten();
        let longest = geometry.block_size() + (2 * seal::END + frame::size(geometry.max_record as usize)) as u64;
        Self { region, sealing, longest, budget: 3 * longest, scratch: Vec::new() }
    }

    /// For a search that has passed over `bytes`. True publications do not overlap, so this pays for them.
    pub(super) fn credit(&mut self, bytes: u64) {
        self.budget += 2 * bytes;
    }

    /// The positions from `start` on that have no seal, or else the publication at `start` if it matches its seal.
    pub(super) fn sound_from(&mut self, track: &Track, start: u64) -> Option<Range<u64>> {
        match self.sealing {
            Some(sealing) if start >= sealing.from => self.verify(sealing, track.clone(), start, start),
            sealing => Some(0..sealing.map_or(u64::MAX, |sealing| sealing.from)),
        }
    }

    /// The publication that begins at `start`, if it has `position` in it and matches its seal.
    fn verify(&mut self, sealing: Sealing, mut track: Track, start: u64, position: u64) -> Option<Range<u64>> {
        let Self { region, scratch: bytes, .. } = self;
        bytes.clear();
        track.copy(region, start, seal::END, seal::END, bytes)?;
        let found = Head::from_bytes(bytes[seal::OFFSET..].first_chunk()?);
        let len = seal::stated_len(found);
        let end = start.checked_add(len).filter(|&end| position < end && end <= track.word.position())?;
        if found.kind() != frame::LOSS || !len.is_multiple_of(8) || len <= seal::END as u64 || len > self.longest {
            return None;
        }
        self.budget = self.budget.checked_sub(len)?;
        let mut checksum = Checksum::default();
        checksum.add(start, &bytes[..seal::OFFSET]);
        track.position = start + seal::END as u64;
        while track.position < end {
            let position = track.position;
            bytes.clear();
            track.copy(region, position, 1, (end - position) as usize, bytes)?;
            checksum.add(position, bytes);
            track.position += bytes.len() as u64;
        }
        sealing.accepts(start, found, checksum.seal(start, len as usize, 0)).then_some(start..end)
    }
}

/// The positions around the track's own that are as they were written, or that have no seal to tell.
#[inline(never)]
pub(super) fn sound_range(region: &Region, track: &Track) -> Option<Range<u64>> {
    let mut verifier = Verifier::new(region, track.lane);
    let position = track.position;
    if let Some(range) = verifier.sound_from(track, position) {
        return Some(range);
    }
    // The position may be in the middle of a publication, which then begins in the same block. That block is
    // found by the position, since the table is not searched for one behind the cursor.
    let mut track = track.clone();
    track.block = track.locate(region, track.block, position)?;
    let block_start = position & !(region.geometry.block_size() - 1);
    let len = (position - block_start) as usize;
    let mut before = Vec::new();
    track.copy(region, block_start, len, len, &mut before)?;
    let heads = before.windows(HEAD).step_by(8).enumerate().map(|(word, head)| (block_start + 8 * word as u64, head));
    let origins = heads.filter(|(at, head)| head.first_chunk().is_some_and(|head| is_origin_at(*at, head)));
    let sealing = verifier.sealing?;
    origins.rev().find_map(|(start, _)| verifier.verify(sealing, track.clone(), start, position))
}

/// Whether `head` is that of an origin's frame at `position`. All of it is known but for its stamp.
pub(super) fn is_origin_at(position: u64, head: &[u8; HEAD]) -> bool {
    Head::from_bytes(head).meta == Head::new(0, position, Origin::SIZE, frame::ORIGIN, Level::Info).meta
}
