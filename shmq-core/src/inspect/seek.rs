//! Finding a cursor near a lane's end, without reading the lane from its beginning.
//!
//! A payload may hold any bytes, also those of frames that pass every check. So no single head is believed.
//! A stretch as long as the largest frame holds a true head, so a chain is followed from everything in it
//! that looks like one. Where all chains that go on have met, the true one is among them.
//!
//! The origin and the total of drops there are those of the latest frames that state them. A producer repeats
//! both once in `RESTATE_EVERY` bytes. Those of releases up to 0.2.0 do not, and all their heads are read.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::layout::frame::{self, HEAD, Head, RESTATE_EVERY};
use crate::layout::lane::{Cursor, Lane, MAX_POSITION};
use crate::layout::origin::Origin;
use crate::layout::region::Region;
use crate::reader::track::Track;
use crate::sys::atomic::{Acquire, fence};

/// A cursor about `distance` bytes before the end of the track's lane.
/// `None` if that is not far beyond the track's own, or the lane makes no sense on the way.
pub(super) fn cursor_near_end(region: &Region, track: &Track, distance: u64) -> Option<Cursor> {
    let (end, appended) = published_with_count(region.lane(track.lane))?;
    let backlog = end.checked_sub(track.cursor.position)?;
    if end >= MAX_POSITION || backlog > region.geometry.capacity() || backlog / 4 < distance {
        return None;
    }
    let mut heads = Heads { region, track, block: track.cursor_block };
    let position = heads.boundary_from(end - distance, end)?;
    let records_after = heads.summarise(position, end)?.records;
    let (origin, reported) = heads.in_force_at(position)?;
    let records_before = track.cursor.unread(appended, region.geometry.capacity()).checked_sub(records_after)?;
    let delivered = track.cursor.delivered.wrapping_add(records_before);
    // A lane that was emptied meanwhile may have gone on in a block whose earlier bytes are not its own.
    fence(Acquire);
    let is_pending = region.cursor(track.lane).position < end;
    is_pending.then_some(Cursor { position, delivered, reported, origin, ..track.cursor })
}

/// The published position and the records before it, as they were at one moment.
fn published_with_count(lane: &Lane) -> Option<(u64, u64)> {
    (0..1000).find_map(|_| {
        let word = lane.published();
        let appended = lane.appended(word);
        // The owner writes this count again only after it has published another position.
        fence(Acquire);
        (lane.published().position() == word.position()).then_some((word.position(), appended))
    })
}

/// What a stretch of frames holds.
#[derive(Default)]
struct Summary {
    records: u64,
    last_origin: Option<Origin>,
    last_total_of_drops: Option<u64>,
}

/// Reads the heads of a lane's frames, from its track's cursor on.
struct Heads<'a> {
    region: &'a Region,
    track: &'a Track,
    /// The block that was read last.
    block: u32,
}

impl Heads<'_> {
    #[inline]
    fn word(&mut self, position: u64) -> Option<u64> {
        self.block = self.track.locate(self.region, self.block, position)?;
        let [word] = self.region.read_words(self.block, position)?;
        self.region.pool().still_named(self.block, self.region.name(self.track.lane, position)).then_some(word)
    }

    /// The head at `position`, without its stamp.
    #[inline]
    fn head(&mut self, position: u64) -> Option<Head> {
        Some(Head { stamp: 0, meta: self.word(position + 8)? })
    }

    /// Where the frame ends that has `head` at `position`, if it can be one and ends by `end`.
    #[inline]
    fn frame_end(&self, head: Head, position: u64, end: u64) -> Option<u64> {
        let has_its_length = match head.kind() {
            frame::PLAIN | frame::FIELDS => head.len() <= self.region.geometry.max_record as usize,
            frame::ORIGIN => head.len() == Origin::SIZE,
            frame::LOSS => head.len() == 8,
            _ => false,
        };
        let frame_end = position + frame::size(head.len()) as u64;
        (has_its_length && head.belongs_at(position) && frame_end <= end).then_some(frame_end)
    }

    /// A position from `target` on at which a frame begins, or else `end`, which must be such a position.
    fn boundary_from(&mut self, target: u64, end: u64) -> Option<u64> {
        let largest_frame = frame::size(self.region.geometry.max_record as usize) as u64;
        let oldest = self.track.cursor.position;
        if target.saturating_sub(oldest) <= largest_frame {
            let mut position = oldest;
            while position < target {
                let head = self.head(position)?;
                position = self.frame_end(head, position, end)?;
            }
            return Some(position);
        }
        // How far each chain has come.
        let mut chains = self.frames_reaching(target - largest_frame..target, end)?;
        loop {
            let position = chains.pop_first()?;
            if chains.is_empty() {
                return Some(position);
            }
            if end - position >= HEAD as u64 {
                let head = self.head(position)?;
                chains.extend(self.frame_end(head, position, end));
            }
        }
    }

    /// The ends of all that may be frames, begin within `stretch`, and last to its end.
    fn frames_reaching(&mut self, stretch: Range<u64>, end: u64) -> Option<BTreeSet<u64>> {
        let mut ends = BTreeSet::new();
        let mut bytes = Vec::new();
        let mut position = stretch.start;
        while position < stretch.end {
            // A head is known by its second word.
            let from = position + 8;
            self.block = self.track.locate(self.region, self.block, from)?;
            bytes.clear();
            self.region.copy_out(self.block, from, (stretch.end - position) as usize, &mut bytes)?;
            self.region.pool().still_named(self.block, self.region.name(self.track.lane, from)).then_some(())?;
            for word in bytes.as_chunks().0 {
                let head = Head { stamp: 0, meta: u64::from_ne_bytes(*word) };
                if head.belongs_at(position) {
                    ends.extend(self.frame_end(head, position, end).filter(|&next| next >= stretch.end));
                }
                position += 8;
            }
        }
        Some(ends)
    }

    /// `None` unless the frames from `position` on end exactly at `end`.
    fn summarise(&mut self, mut position: u64, end: u64) -> Option<Summary> {
        let mut summary = Summary::default();
        while position < end {
            let head = self.head(position)?;
            let next = self.frame_end(head, position, end)?;
            match head.kind() {
                frame::ORIGIN => summary.last_origin = Some(self.origin(position + HEAD as u64)?),
                frame::LOSS => summary.last_total_of_drops = Some(self.word(position + HEAD as u64)?),
                _ => summary.records += 1,
            }
            position = next;
        }
        Some(summary)
    }

    fn origin(&mut self, position: u64) -> Option<Origin> {
        let mut origin = Origin::UNKNOWN;
        for (position, bytes) in (position..).step_by(8).zip(origin.0.as_chunks_mut().0) {
            *bytes = self.word(position)?.to_ne_bytes();
        }
        Some(origin)
    }

    /// The origin in force at the frame at `position`, and the total of drops that is reported by then.
    fn in_force_at(&mut self, mut position: u64) -> Option<(Origin, u64)> {
        let oldest = self.track.cursor;
        let has_new_drops = self.region.lane(self.track.lane).dropped.load(Acquire) > oldest.reported;
        let mut origin = None;
        let mut total = (!has_new_drops).then_some(oldest.reported);
        let mut stride = RESTATE_EVERY;
        while position > oldest.position && (origin.is_none() || total.is_none()) {
            let earlier = self.boundary_from(position.saturating_sub(stride), position)?;
            let summary = self.summarise(earlier, position)?;
            origin = origin.or(summary.last_origin);
            total = total.or(summary.last_total_of_drops);
            position = earlier;
            stride = stride.saturating_mul(2);
        }
        Some((origin.unwrap_or(oldest.origin), total.unwrap_or(0).max(oldest.reported)))
    }
}
