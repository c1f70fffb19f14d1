//! Finding where a relay's stream makes sense again after damage.

use super::track::Track;
use super::verify::{Verifier, is_origin_at};
use crate::layout::frame::{HEAD, Head};
use crate::layout::region::Region;

/// The position of the first origin's frame after `damaged_at`, and the number of entries ahead of it.
/// Every publication begins with one. In a sealed relay it must begin a sound publication.
#[cold]
pub(super) fn find_next_origin(region: &Region, track: &Track, damaged_at: u64) -> Option<(u64, u64)> {
    let block_size = region.geometry.block_size();
    let end = track.end.min(damaged_at.saturating_add(region.geometry.capacity()));
    let mut track = track.clone();
    let mut verifier = Verifier::new(region, track.lane);
    let mut bytes = Vec::new();
    let mut position = damaged_at + 8;
    while position < end {
        let block_end = (position + 1).next_multiple_of(block_size).min(end);
        let len = (block_end - position) as usize;
        bytes.clear();
        track.position = position;
        // A block that cannot be found is passed over.
        if track.copy(region, position, len, len, &mut bytes).is_some() {
            for (at, head) in (position..).step_by(8).zip(bytes.windows(HEAD).step_by(8)) {
                let head = head.first_chunk()?;
                track.position = at;
                if is_origin_at(at, head) && verifier.sound_from(&track, at).is_some() {
                    return Some((at, Head::from_bytes(head).stamp));
                }
            }
        }
        verifier.credit(block_end - position);
        position = block_end;
    }
    None
}
