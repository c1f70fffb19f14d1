//! Counting a batch's entries by origin and by level, a run at a time.

use super::contents::{Body, Entries, split_frame};
use super::entry::Cause;
use crate::layout::origin::Origin;

const SECOND: u64 = 1_000_000_000;
const MINUTE: u64 = 60 * SECOND;

/// What somebody has appended and dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Records.
    pub records: u64,
    /// Their payloads, as stored.
    pub bytes: u64,
    /// Records that the queue refused.
    pub dropped: u64,
    /// When the last of those was noted, in seconds since 1970.
    pub last_drop_at: u64,
    /// Records and drops of the present minute of the wall clock, and of the one before.
    pub recent: [u64; 2],
}

impl Usage {
    /// Adds `more`, which must have the same present minute.
    pub fn add(&mut self, more: &Self) {
        self.records = self.records.saturating_add(more.records);
        self.bytes = self.bytes.saturating_add(more.bytes);
        self.dropped = self.dropped.saturating_add(more.dropped);
        self.last_drop_at = self.last_drop_at.max(more.last_drop_at);
        self.recent = [0, 1].map(|age| self.recent[age].saturating_add(more.recent[age]));
    }

    /// Records and drops together.
    pub fn attempts(&self) -> u64 {
        self.records.saturating_add(self.dropped)
    }
}

/// The records of one level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    /// How many.
    pub records: u64,
    /// Their payloads, as stored.
    pub bytes: u64,
}

/// Counts batches, and keeps its memory from one to the next.
#[derive(Default)]
pub struct Census {
    /// One for each of the batch's origins.
    by_origin: Vec<Usage>,
    /// Whether damaged and missed records count as records, of no level and no bytes.
    counts_unreadable: bool,
}

impl Census {
    /// One that also counts the records that it is only told of, because they are damaged or were missed.
    pub fn with_unreadable() -> Self {
        Self { counts_unreadable: true, ..Self::default() }
    }

    /// Adds the first `most` entries of a whole batch to `levels`, and gives each origin's part of them. An
    /// origin may come more than once. `minute` is the present one, since 1970.
    pub fn count<'a>(
        &'a mut self,
        batch: &Entries<'a>,
        mut most: usize,
        minute: u64,
        levels: &mut [Volume; 8],
    ) -> impl Iterator<Item = (&'a Origin, &'a Usage)> + use<'a> {
        let contents = batch.contents;
        let this_minute = minute.saturating_mul(MINUTE);
        let last_minute = this_minute.saturating_sub(MINUTE);
        self.by_origin.clear();
        self.by_origin.resize(contents.origins.len(), Usage::default());
        for run in &contents.runs {
            let taken = run.entries().min(most);
            if taken == 0 {
                break;
            }
            most -= taken;
            match run.body {
                Body::Records { start, len, dating, .. } => {
                    let mut frames = &contents.bytes[start..start + len];
                    let mut bytes = 0;
                    let mut since_this = 0;
                    let mut since_last = 0;
                    for _ in 0..taken {
                        let Some((head, payload)) = split_frame(&mut frames) else { break };
                        let level = &mut levels[head.level() as usize];
                        let time = dating.time(head.stamp);
                        level.records = level.records.wrapping_add(1);
                        level.bytes = level.bytes.wrapping_add(payload.len() as u64);
                        bytes += payload.len() as u64;
                        since_this += u64::from(time >= this_minute);
                        since_last += u64::from(time >= last_minute);
                    }
                    let usage = &mut self.by_origin[run.origin as usize];
                    usage.records = usage.records.wrapping_add(taken as u64);
                    usage.bytes += bytes;
                    usage.recent[0] = usage.recent[0].wrapping_add(since_this);
                    usage.recent[1] = usage.recent[1].wrapping_add(since_last - since_this);
                }
                Body::Loss { cause: Cause::Dropped, count, time, likely_whose, .. } => {
                    let is_in = [time >= this_minute, (last_minute..this_minute).contains(&time)];
                    let recent = is_in.map(|is_in| if is_in { count } else { 0 });
                    let drops = Usage { dropped: count, last_drop_at: time / SECOND, recent, ..Usage::default() };
                    self.by_origin[likely_whose as usize].add(&drops);
                }
                Body::Loss { count, whose, .. } if self.counts_unreadable => {
                    self.by_origin[whose as usize].add(&Usage { records: count, ..Usage::default() });
                }
                Body::Loss { .. } => {}
            }
        }
        contents.origins.iter().zip(&self.by_origin).filter(|(_, usage)| usage.attempts() != 0)
    }
}
