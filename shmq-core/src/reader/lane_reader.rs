//! What a merge does in one lane: finding the lane's next entry, and its place in the order.
//!
//! Bytes are copied into private memory first, and checked in the copy.

use super::contents::Contents;
use super::limit::Limit;
use super::times::{Age, THIS_BOOT, Times};
use super::track::Track;
use super::verify::sound_range;
use crate::layout::frame::{self, HEAD, Head};
use crate::layout::lane::MAX_POSITION;
use crate::layout::origin::Origin;
use crate::layout::region::Region;

/// Why a merge ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// The round has no more entries.
    CaughtUp,
    /// The batch is full, and the next one can go on with the same round.
    Midway,
    /// The batch is full, and the next one needs a new round.
    Limit,
    /// The bytes of the track with this index are gone or make no sense. There is room for one more entry.
    Broken(u32),
}

/// Where an entry comes in a round: a lower key first. See `times` for how a stamp becomes one.
pub(super) type Key = u64;

/// Moves entries from one lane into a batch.
pub(super) struct LaneReader<'a> {
    pub(super) region: &'a Region,
    pub(super) times: &'a Times,
    pub(super) limit: Limit,
    pub(super) contents: &'a mut Contents,
    pub(super) track: &'a mut Track,
    /// Which of the merge's tracks that is.
    pub(super) index: u32,
}

impl LaneReader<'_> {
    /// Starts a round at the track's cursor. Returns the key of the first entry, if that is due in this round.
    #[inline]
    pub(super) fn begin(&mut self) -> Result<Option<Key>, Stop> {
        self.track.return_to_cursor();
        let backlog = self.track.end.wrapping_sub(self.track.position);
        let is_end_false = self.track.end >= MAX_POSITION || backlog > self.region.geometry.capacity();
        // A cursor that has been moved to a false end leaves no backlog, and the lane's drops are still reported.
        if backlog != 0 && is_end_false {
            return Err(self.broken());
        }
        self.find_next(None)
    }

    /// Takes the entry with `key`, and the records after it that come before the `rival`: the next entry of
    /// any other lane, by its key and its track. Returns the key of the entry after those, as `begin` does.
    #[inline]
    pub(super) fn take(&mut self, key: Key, rival: Option<(Key, u32)>) -> Result<Option<Key>, Stop> {
        if self.track.head.kind() == frame::LOSS {
            self.take_loss()?;
            return self.find_next(None);
        }
        // A tie goes to the lower track, as in the merge's heap, so the order is the same wherever a batch begins.
        let rival_stamp = rival.map_or(u64::MAX, |(key, rival)| (key & !THIS_BOOT) + u64::from(self.index < rival));
        // Only this boot's stamps compare as they are, so any other record makes a run by itself.
        let is_of_this_boot = key & THIS_BOOT != 0;
        let bound = if is_of_this_boot { rival_stamp.min(self.times.mark).min(self.limit.before) } else { 0 };
        let next_head = self.take_run(bound)?;
        self.find_next(next_head)
    }

    pub(super) fn broken(&self) -> Stop {
        Stop::Broken(self.index)
    }

    pub(super) fn has_all_entries(&self) -> bool {
        self.contents.entries >= self.limit.entries
    }

    /// Whether the batch has room for the track's next entry. The first record may exceed the limit in bytes.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        let bytes = self.contents.bytes.len();
        !self.has_all_entries() && (bytes == 0 || bytes + frame::size(self.track.head.len()) <= self.limit.bytes)
    }

    /// Copies `N` words from `offset` bytes into the frame at the track's position.
    #[inline]
    pub(super) fn read<const N: usize>(&mut self, offset: usize) -> Result<[u64; N], Stop> {
        self.track.read(self.region, self.track.position + offset as u64).ok_or(Stop::Broken(self.index))
    }

    /// Moves the track to its next entry, and returns the key of that if it is due in this round.
    /// `copied_head` is the head at the track's position, if that has been copied already.
    #[inline(always)]
    fn find_next(&mut self, mut copied_head: Option<Head>) -> Result<Option<Key>, Stop> {
        if self.track.position == self.track.end {
            if self.track.dropped > self.track.reported {
                self.report_trailing_drops()?;
            }
            return Ok(None);
        }
        loop {
            if !self.track.sound.contains(&self.track.position) {
                self.track.sound = sound_range(self.region, self.track).ok_or(self.broken())?;
                copied_head = None;
            }
            let head = self.check_head(copied_head.take())?;
            if head.kind() <= frame::FIELDS || self.is_entry_or_pass_over(head)? {
                self.track.head = head;
                return Ok(self.date_next_entry());
            }
        }
    }

    /// The head at the track's position, if it belongs there and its frame is published whole.
    #[inline(always)]
    fn check_head(&mut self, copied_head: Option<Head>) -> Result<Head, Stop> {
        let published = self.track.end - self.track.position;
        let head = match copied_head {
            Some(head) => head,
            None if published < HEAD as u64 => return Err(self.broken()),
            None => self.read(0).map(|[stamp, meta]| Head { stamp, meta })?,
        };
        let fits =
            head.len() <= self.region.geometry.max_record as usize && frame::size(head.len()) as u64 <= published;
        if fits && head.belongs_at(self.track.position) { Ok(head) } else { Err(self.broken()) }
    }

    /// For a frame that is no record. A report of new drops is an entry. An origin is put in force and passed
    /// over, like a report of known drops, and a record follows either in the same publication.
    #[inline(never)]
    fn is_entry_or_pass_over(&mut self, head: Head) -> Result<bool, Stop> {
        match (head.kind(), head.len()) {
            (frame::LOSS, 8) if self.read::<1>(HEAD)?[0] > self.track.reported => return Ok(true),
            (frame::LOSS, 8) => {}
            (frame::ORIGIN, Origin::SIZE) => {
                let words: [u64; Origin::SIZE / 8] = self.read(HEAD)?;
                let mut origin = Origin::UNKNOWN;
                origin.0.copy_from_slice(words.map(u64::to_ne_bytes).as_flattened());
                self.track.set_origin(origin);
            }
            _ => return Err(self.broken()),
        }
        self.track.position += frame::size(head.len()) as u64;
        Ok(false)
    }

    /// Notes which boot the track's next entry is of, and returns its key if it is due in this round.
    #[inline(always)]
    fn date_next_entry(&mut self) -> Option<Key> {
        let track = &mut *self.track;
        let stamp = track.head.stamp;
        if track.position < track.found_end
            && let Some(wall_offset) = self.times.earlier_boot(self.region, &track.origin, stamp)
        {
            track.age = Age::EarlierBoot(wall_offset);
            return Some(stamp.wrapping_add(wall_offset) & !THIS_BOOT);
        }
        // A stamp ties with the mark if a coarse clock has not moved, or if the mark is an inspector's.
        let is_overdue = track.position < track.overdue;
        let is_before_mark = stamp < self.times.mark || stamp == self.times.mark && is_overdue;
        if stamp < THIS_BOOT && is_before_mark {
            track.age = Age::ThisBoot;
            return (stamp < self.limit.before).then_some(stamp | THIS_BOOT);
        }
        // An append of this very moment waits for the next round. An overdue one has a false stamp, and goes first.
        track.age = Age::Unknown;
        is_overdue.then_some(0)
    }
}
