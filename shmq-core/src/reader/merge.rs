//! The k-way merge of lanes by stamp.
//!
//! A heap holds each lane's next stamp. The earliest lane then gives a whole *run*, up to the next
//! lane's stamp, without touching the heap. Its bytes are copied in bulk and checked in the copy.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::contents::{Body, Contents, Run};
use super::entry::Cause;
use super::times::{Dating, Mark, THIS_BOOT, Times};
use super::track::Track;
use crate::layout::frame::{self, HEAD, Head};
use crate::layout::lane::{Cursor, MAX_POSITION};
use crate::layout::origin::Origin;
use crate::layout::region::Region;

/// How much one batch may hold. The default is 256 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Limit {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    pub(crate) before: u64,
}

impl Default for Limit {
    fn default() -> Self {
        Self::bytes(256 << 10)
    }
}

impl Limit {
    /// At most this many entries.
    pub fn entries(entries: usize) -> Self {
        Self { entries, bytes: usize::MAX, before: u64::MAX }
    }

    /// At most this many bytes, a record counting as its size and 16 to 23 more. A larger record
    /// makes a batch by itself.
    pub fn bytes(bytes: usize) -> Self {
        Self { bytes, ..Self::entries(usize::MAX) }
    }

    /// Also, at most this many entries.
    pub fn and_entries(self, entries: usize) -> Self {
        Self { entries, ..self }
    }

    /// Also, only what was appended before `mark`. An empty batch then means that all of it has
    /// been acknowledged, however busy the producers are.
    pub fn before(self, mark: Mark) -> Self {
        Self { before: mark.0, ..self }
    }
}

/// Why a merge ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    CaughtUp,
    Limit,
    /// This track's bytes are gone or make no sense. There is room for one more entry.
    Broken(u32),
}

type DatedHead = (Head, Dating);

#[derive(Default)]
pub(crate) struct Merger {
    pub(crate) contents: Contents,
    heap: BinaryHeap<Reverse<(u64, u32)>>,
    /// By track: the head of the frame that it has in the heap, and how to date that frame.
    heads: Vec<Option<DatedHead>>,
}

/// What one merge works with.
struct Round<'a> {
    region: &'a Region,
    times: &'a Times,
    limit: Limit,
    contents: &'a mut Contents,
}

impl Merger {
    /// Adds to the contents from `tracks`, each from its cursor to its `end`.
    pub(crate) fn merge(&mut self, region: &Region, times: &Times, limit: Limit, tracks: &mut [Track]) -> Stop {
        self.heap.clear();
        self.heads.resize(tracks.len(), None);
        let mut round = Round { region, times, limit, contents: &mut self.contents };
        match round.run(tracks, &mut self.heap, &mut self.heads) {
            Err(Stop::Broken(_)) if round.is_full() => Stop::Limit,
            Err(stop) => stop,
            Ok(()) => Stop::CaughtUp,
        }
    }

    /// Where the contents leave one track.
    pub(crate) fn reached(&self, index: u32, track: &Track) -> Cursor {
        let mut cursor = track.cursor;
        for run in self.contents.runs.iter().filter(|run| run.track == index) {
            self.contents.advance(&mut cursor, run, run.entries());
        }
        cursor
    }

    /// After `Stop::Broken`: reports `count` records as lost, and has the lane go on at `to`.
    pub(crate) fn skip(&mut self, (index, track): (u32, &Track), cause: Cause, count: u64, to: &Cursor, time: u64) {
        let origin = self.contents.add_origin(to.origin);
        let body = Body::Loss { cause, count, total: self.reached(index, track).reported, time, whose: origin };
        self.contents.add(Run { track: index, origin, end: to.position, block: track.block, body });
    }

    /// After `Stop::Broken`: reports the rest of the lane's backlog as damaged.
    pub(crate) fn skip_backlog(&mut self, region: &Region, (index, track): (u32, &Track), time: u64) {
        let (lane, here) = (region.lane(track.lane), self.reached(index, track));
        let count = here.unread(lane.appended(track.word), region.geometry.capacity());
        let origin = lane.tenant().map_or(here.origin, |tenant| tenant.origin);
        self.skip((index, track), Cause::Damaged, count, &Cursor { position: track.end, origin, ..here }, time);
    }
}

impl Round<'_> {
    fn run(
        &mut self,
        tracks: &mut [Track],
        heap: &mut BinaryHeap<Reverse<(u64, u32)>>,
        heads: &mut [Option<DatedHead>],
    ) -> Result<(), Stop> {
        for (index, track) in (0..).zip(tracks.iter_mut()).filter(|(_, track)| track.has_news()) {
            (track.position, track.block) = (track.cursor.position, track.cursor_block);
            (track.reported, track.origin) = (track.cursor.reported, self.contents.add_origin(track.cursor.origin));
            // A reader that has skipped to a false end has only drops left to report.
            let backlog = track.end.wrapping_sub(track.position);
            if backlog != 0 && (track.end >= MAX_POSITION || backlog > self.region.geometry.capacity()) {
                return Err(Stop::Broken(index));
            }
            if let Some((key, head)) = self.next_head(index, track, None)? {
                heads[index as usize] = Some(head);
                heap.push(Reverse((key, index)));
            }
        }
        while let Some(Reverse((key, index))) = heap.pop() {
            let track = &mut tracks[index as usize];
            let Some((head, dating)) = heads[index as usize] else { continue };
            if self.is_full() || !self.has_room_for(frame::size(head.len())) {
                return Err(Stop::Limit);
            }
            let known = if head.kind() == frame::LOSS {
                self.take_loss(index, track, head, dating)?;
                None
            } else {
                // Stamps below the bound may follow in the run. Odd keys make runs of one.
                let next = heap.peek().map_or(u64::MAX, |Reverse((key, _))| (key & !THIS_BOOT) + 1);
                let bound = if key & THIS_BOOT == 0 { 0 } else { next.min(self.times.mark).min(self.limit.before) };
                self.take_run(index, track, head, dating, bound)?
            };
            if let Some((key, head)) = self.next_head(index, track, known)? {
                heads[index as usize] = Some(head);
                heap.push(Reverse((key, index)));
            }
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.contents.entries >= self.limit.entries
    }

    fn has_room_for(&self, size: usize) -> bool {
        self.contents.bytes.is_empty() || self.contents.bytes.len() + size <= self.limit.bytes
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

    /// The key and head of the track's next entry, if it is due in this round. `known` is the head
    /// at the working position, if that has been copied already.
    #[inline]
    fn next_head(
        &mut self,
        index: u32,
        track: &mut Track,
        mut known: Option<Head>,
    ) -> Result<Option<(u64, DatedHead)>, Stop> {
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
                    track.origin = self.contents.add_origin(origin);
                }
                _ => return Err(Stop::Broken(index)),
            }
            // A record always follows in the same publication, so the loop goes on to one.
            track.position += frame::size(head.len()) as u64;
        };
        let (times, origin) = (self.times, &self.contents.origins[track.origin as usize]);
        let is_overdue = track.position < track.overdue;
        Ok(if let Some(offset) = times.earlier_boot(self.region, origin) {
            Some((head.stamp.wrapping_add(offset) & !THIS_BOOT, (head, Times::by_offset(offset))))
        } else if head.stamp < THIS_BOOT && (head.stamp < times.mark || head.stamp == times.mark && is_overdue) {
            // The tie is for a coarse clock, which may not have moved since the append.
            (head.stamp < self.limit.before).then(|| (head.stamp | THIS_BOOT, (head, times.of_this_boot())))
        } else {
            // A stamp from the future: an append of this very moment, or if overdue, a false one.
            is_overdue.then(|| (0, (head, times.at_reading())))
        })
    }

    /// Takes `first` and the records after it with stamps below `bound`. Returns the head after
    /// them, if it was copied.
    #[inline]
    fn take_run(
        &mut self,
        index: u32,
        track: &mut Track,
        first: Head,
        dating: Dating,
        bound: u64,
    ) -> Result<Option<Head>, Stop> {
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
        let body = Body::Records { start, len, count, dating };
        self.contents.add(Run { track: index, origin: track.origin, end: track.position, block: track.block, body });
        Ok(after)
    }

    fn take_loss(&mut self, index: u32, track: &mut Track, head: Head, dating: Dating) -> Result<(), Stop> {
        let total = u64::from_ne_bytes(self.read(index, track, HEAD)?);
        track.position += frame::size(8) as u64;
        self.add_drops(index, track, total, dating.time(head.stamp), track.origin);
        Ok(())
    }

    /// At a lane's end: the drops that no later record has carried into the stream.
    fn report_drops(&mut self, index: u32, track: &mut Track) -> Result<(), Stop> {
        while track.dropped > track.reported {
            if self.is_full() {
                return Err(Stop::Limit);
            }
            let (total, whose) = match self.region.lane(track.lane).tenant() {
                Some(tenant) if tenant.dropped_before <= track.reported => {
                    (track.dropped, self.contents.add_origin(tenant.origin))
                }
                tenant => {
                    (tenant.map_or(track.dropped, |tenant| tenant.dropped_before.min(track.dropped)), track.origin)
                }
            };
            self.add_drops(index, track, total, self.times.wall(), whose);
        }
        Ok(())
    }

    fn add_drops(&mut self, index: u32, track: &mut Track, total: u64, time: u64, whose: u32) {
        let count = total.saturating_sub(track.reported);
        track.reported += count;
        let body = Body::Loss { cause: Cause::Dropped, count, total: track.reported, time, whose };
        self.contents.add(Run { track: index, origin: track.origin, end: track.position, block: track.block, body });
    }
}
