//! Checking a relay's publications against their seals, before any of their entries is read.

use std::ops::Range;

use super::track::Track;
use crate::layout::frame::{self, HEAD, Head, Level};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::layout::seal::{self, Checksum};

/// The positions around the track's own that are as they were written, or that have no seal to tell.
#[inline(never)]
pub(super) fn sound_range(region: &Region, track: &Track) -> Option<Range<u64>> {
    let sealed_from = region.geometry.is_relay.then(|| seal::sealed_from(region.lane(track.lane))).flatten();
    let sealed_from = sealed_from.unwrap_or(u64::MAX);
    let position = track.position;
    if position < sealed_from {
        return Some(0..sealed_from);
    }
    let mut track = track.clone();
    let mut bytes = Vec::new();
    if let Some(end) = verify(region, &mut track.clone(), position, &mut bytes) {
        return Some(position..end);
    }
    // The position may be in the middle of a publication, which then begins in the same block.
    let block_start = position & !(region.geometry.block_size() - 1);
    let len = (position - block_start) as usize;
    let mut before = Vec::new();
    track.copy(region, block_start, len, len, &mut before)?;
    let heads = before.windows(HEAD).step_by(8).enumerate().map(|(word, head)| (block_start + 8 * word as u64, head));
    let mut origins = heads.filter(|(at, head)| head.first_chunk().is_some_and(|head| is_origin_at(*at, head)));
    let publication = |(start, _)| Some(start..verify(region, &mut track.clone(), start, &mut bytes)?);
    origins.by_ref().rev().find_map(publication).filter(|range| range.contains(&position))
}

/// Whether `head` is that of an origin's frame at `position`. All of it is known but for its stamp.
pub(super) fn is_origin_at(position: u64, head: &[u8; HEAD]) -> bool {
    Head::from_bytes(head).meta == Head::new(0, position, Origin::SIZE, frame::ORIGIN, Level::Info).meta
}

/// Where the publication that begins at `start` ends, if it matches its seal. `bytes` is for scratch.
fn verify(region: &Region, track: &mut Track, start: u64, bytes: &mut Vec<u8>) -> Option<u64> {
    bytes.clear();
    track.copy(region, start, seal::END, seal::END, bytes)?;
    let found = Head::from_bytes(bytes[seal::OFFSET..].first_chunk()?);
    let len = seal::stated_len(found);
    let end = start + len;
    let is_plausible = found.kind() == frame::LOSS && len.is_multiple_of(8) && len > seal::END as u64;
    if !is_plausible || end > track.word.position() {
        return None;
    }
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
    (checksum.seal(start, len as usize).to_bytes() == found.to_bytes()).then_some(end)
}
