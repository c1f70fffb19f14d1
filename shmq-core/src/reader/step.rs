//! What a merge does in one lane: finding the next entry, and taking a run of them.
//!
//! Bytes are copied in bulk, and checked in the copy.

use super::contents::{Body, Contents, Run};
use super::entry::Cause;
use super::limit::Limit;
use super::times::{Age, THIS_BOOT, Times};
use super::track::Track;
use crate::layout::frame::{self, HEAD, Head};
use crate::layout::lane::MAX_POSITION;
use crate::layout::origin::Origin;
use crate::layout::region::Region;

/// Why a merge ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    CaughtUp,
    /// The batch is full, and the round can go on from here.
    Midway,
    /// The batch is full.
    Limit,
    /// This track's bytes are gone or make no sense. There is room for one more entry.
    Broken(u32),
}

/// Whose some drops are.
enum Dropper {
    /// The origin in force in the lane.
    InForce,
    Known(Origin),
    /// The lane has no backlog, so these are hardly of the origin in force, but of owners that never appended
    /// and left no name. This one came after them and is refused too, so they most likely had its tag.
    Forerunners(Origin),
}

/// What the steps for one batch work with.
pub(super) struct Steps<'a> {
    pub(super) region: &'a Region,
    pub(super) times: &'a Times,
    pub(super) limit: Limit,
    pub(super) contents: &'a mut Contents,
}

impl Steps<'_> {
    /// Starts at the track's cursor. Returns the key of its first entry, if that is due in this round.
    #[inline]
    pub(super) fn begin(&mut self, index: u32, track: &mut Track) -> Result<Option<u64>, Stop> {
        (track.position, track.block, track.reported) =
            (track.cursor.position, track.cursor_block, track.cursor.reported);
        track.set_origin(track.cursor.origin);
        // A reader that has skipped to a false end has only drops left to report.
        let backlog = track.end.wrapping_sub(track.position);
        if backlog != 0 && (track.end >= MAX_POSITION || backlog > self.region.geometry.capacity()) {
            return Err(Stop::Broken(index));
        }
        self.next_key(index, track, None)
    }

    /// Takes the entry with `key`, and those after it that come before `rival`'s. Returns the key
    /// of the next, as `begin` does.
    #[inline]
    pub(super) fn take(
        &mut self,
        index: u32,
        track: &mut Track,
        key: u64,
        rival: Option<(u64, u32)>,
    ) -> Result<Option<u64>, Stop> {
        let known = if track.head.kind() == frame::LOSS {
            self.take_loss(index, track)?;
            None
        } else {
            // Stamps below the bound may follow in the run. A tie goes to the lower track, as in the
            // heap, so the order is the same wherever a batch begins. Odd keys make runs of one.
            let next = rival.map_or(u64::MAX, |(key, rival)| (key & !THIS_BOOT) + u64::from(index < rival));
            let bound = if key & THIS_BOOT == 0 { 0 } else { next.min(self.times.mark).min(self.limit.before) };
            self.take_run(index, track, bound)?
        };
        self.next_key(index, track, known)
    }

    fn is_full(&self) -> bool {
        self.contents.entries >= self.limit.entries
    }

    #[inline]
    pub(super) fn has_room_for(&self, track: &Track) -> bool {
        let bytes = self.contents.bytes.len();
        !self.is_full() && (bytes == 0 || bytes + frame::size(track.head.len()) <= self.limit.bytes)
    }

    /// Copies `N` bytes from `skip` bytes after the working position.
    #[inline]
    fn read<const N: usize>(&mut self, index: u32, track: &mut Track, skip: usize) -> Result<[u8; N], Stop> {
        let bytes = &mut self.contents.bytes;
        let start = bytes.len();
        let copied = track.copy(self.region, track.position + skip as u64, N, N, bytes);
        let read = copied.and_then(|()| bytes[start..].first_chunk().copied());
        bytes.truncate(start);
        read.ok_or(Stop::Broken(index))
    }

    /// Finds the track's next entry, and returns its key if it is due in this round. `known` is the
    /// head at the working position, if that has been copied already.
    #[inline]
    fn next_key(&mut self, index: u32, track: &mut Track, mut known: Option<Head>) -> Result<Option<u64>, Stop> {
        if track.position == track.end {
            return self.report_drops(index, track).map(|()| None);
        }
        let head = loop {
            let left = track.end - track.position;
            let head = match known.take() {
                Some(head) => head,
                None if left < HEAD as u64 => return Err(Stop::Broken(index)),
                None => Head::from_bytes(&self.read(index, track, 0)?),
            };
            let fits = head.len() <= self.region.geometry.max_record as usize && frame::size(head.len()) as u64 <= left;
            if !fits || !head.belongs_at(track.position) {
                return Err(Stop::Broken(index));
            }
            match (head.kind(), head.len()) {
                (frame::PLAIN | frame::FIELDS, _) => break head,
                (frame::LOSS, 8) if u64::from_ne_bytes(self.read(index, track, HEAD)?) > track.reported => break head,
                (frame::LOSS, 8) => {}
                (frame::ORIGIN, Origin::SIZE) => {
                    let origin = Origin(self.read(index, track, HEAD)?);
                    track.set_origin(origin);
                }
                _ => return Err(Stop::Broken(index)),
            }
            // A record always follows in the same publication, so the loop goes on to one.
            track.position += frame::size(head.len()) as u64;
        };
        track.head = head;
        let (times, is_overdue) = (self.times, track.position < track.overdue);
        let may_be_old = track.position < track.found_end;
        let earlier_boot = may_be_old.then(|| times.earlier_boot(self.region, &track.origin, head.stamp)).flatten();
        let key;
        (key, track.age) = if let Some(offset) = earlier_boot {
            (Some(head.stamp.wrapping_add(offset) & !THIS_BOOT), Age::EarlierBoot(offset))
        } else if head.stamp < THIS_BOOT && (head.stamp < times.mark || head.stamp == times.mark && is_overdue) {
            // A tie comes of a coarse clock that has not moved, or of an inspector's mark.
            ((head.stamp < self.limit.before).then_some(head.stamp | THIS_BOOT), Age::ThisBoot)
        } else {
            // A stamp from the future: an append of this very moment, or if overdue, a false one.
            (is_overdue.then_some(0), Age::Unknown)
        };
        Ok(key)
    }

    /// Takes the track's next record and those after it with stamps below `bound`. Returns the head
    /// after them, if it was copied.
    #[inline]
    fn take_run(&mut self, index: u32, track: &mut Track, bound: u64) -> Result<Option<Head>, Stop> {
        let first = track.head;
        let max_record = self.region.geometry.max_record as usize;
        let most_entries = self.limit.entries - self.contents.entries;
        let bytes = &mut self.contents.bytes;
        let (start, base) = (bytes.len(), track.position);
        let published = usize::try_from(track.end - base).unwrap_or(usize::MAX);
        let first_size = frame::size(first.len());
        // The run lies within `most` bytes, of which `len` are taken and `needed` wanted now.
        let most = published.min(self.limit.bytes.saturating_sub(start)).max(first_size);
        let (mut len, mut count, mut needed, mut stride) = (0, 0, first_size, track.stride);
        let mut after = None;
        'run: loop {
            let have = bytes.len() - start;
            track.position = base + len as u64;
            let wanted = (needed + HEAD + stride).min(most);
            if track.copy(self.region, base + have as u64, needed - have, wanted - have, bytes).is_none() {
                break;
            }
            stride = stride.max(len);
            let copy = &mut bytes[start..];
            if count == 0 {
                // The head that was checked stands, whatever the lane says now.
                copy[..HEAD].copy_from_slice(&first.to_bytes());
                (len, count) = (first_size, 1);
            }
            needed = loop {
                let Some(head) = copy[len..].first_chunk().map(Head::from_bytes) else { break len + HEAD };
                let is_sound =
                    head.kind() <= frame::FIELDS && head.len() <= max_record && head.belongs_at(base + len as u64);
                if !is_sound || head.stamp >= bound || count == most_entries {
                    after = Some(head);
                    break 'run;
                }
                let end = len + frame::size(head.len());
                if end > copy.len() {
                    break end;
                }
                (len, count) = (end, count + 1);
            };
            if needed > most || count == most_entries {
                break;
            }
        }
        bytes.truncate(start + len);
        if count == 0 {
            return Err(Stop::Broken(index));
        }
        (track.position, track.stride) = (base + len as u64, if count > 1 { len } else { 0 });
        let body = Body::Records { start, len, count, dating: self.times.dating(track.age) };
        let origin = self.contents.origin_of(track);
        self.contents.add(Run { track: index, origin, end: track.position, block: track.block, body });
        Ok(after)
    }

    fn take_loss(&mut self, index: u32, track: &mut Track) -> Result<(), Stop> {
        let total = u64::from_ne_bytes(self.read(index, track, HEAD)?);
        track.position += frame::size(8) as u64;
        self.add_drops(index, track, total, self.times.dating(track.age).time(track.head.stamp), Dropper::InForce);
        Ok(())
    }

    /// At a lane's end: the drops that no later record has carried into the stream.
    fn report_drops(&mut self, index: u32, track: &mut Track) -> Result<(), Stop> {
        if track.dropped <= track.reported {
            return Ok(());
        }
        if self.is_full() {
            return Err(Stop::Limit);
        }
        let (total, dropper) = match self.region.lane(track.lane).tenant() {
            Some(tenant) if tenant.dropped_before <= track.reported => (track.dropped, Dropper::Known(tenant.origin)),
            Some(tenant) if tenant.dropped_before < track.dropped && track.cursor.position == track.end => {
                (tenant.dropped_before, Dropper::Forerunners(tenant.origin))
            }
            Some(tenant) => (tenant.dropped_before.min(track.dropped), Dropper::InForce),
            None => (track.dropped, Dropper::InForce),
        };
        self.add_drops(index, track, total, self.times.wall(), dropper);
        // The latest owner's drops wait for the next batch. A replay could not tell them from an
        // earlier owner's once the lane has changed hands again, and would have one entry less.
        if total < track.dropped { Err(Stop::Limit) } else { Ok(()) }
    }

    #[cold]
    fn add_drops(&mut self, index: u32, track: &mut Track, total: u64, time: u64, dropper: Dropper) {
        let origin = self.contents.origin_of(track);
        let (whose, likely_whose) = match dropper {
            Dropper::InForce => (origin, origin),
            Dropper::Known(known) => {
                let known = self.contents.add_origin(known);
                (known, known)
            }
            Dropper::Forerunners(successor) => (origin, self.contents.add_origin(successor)),
        };
        let count = total.saturating_sub(track.reported);
        track.reported += count;
        let body = Body::Loss { cause: Cause::Dropped, count, total: track.reported, time, whose, likely_whose };
        self.contents.add(Run { track: index, origin, end: track.position, block: track.block, body });
    }
}
