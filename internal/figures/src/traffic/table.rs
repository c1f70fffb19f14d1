//! The tag table at the start of a queue's annex. docs/format.md has the layout.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};
use std::time::SystemTime;

use shmq_core::Origin;
use shmq_core::internal::{Usage, Volume};

/// The bytes of the annex that the table takes.
pub const TABLE_SIZE: usize = 16 << 10;
/// How many tags have a row.
pub const MAX_TAGS: usize = 100;

/// Where things are, in words.
pub(super) const VERSION: usize = 0;
const MINUTE: usize = 1;
const LEVELS: usize = 16;
const OTHER: usize = 32;
const ROWS: usize = OTHER + ROW_WORDS;
const ROW_WORDS: usize = 16;
/// Within a row, whose first word is the tag's length.
const USAGE: usize = 1;
const TAG: usize = 8;
const _: () = assert!((ROWS + MAX_TAGS * ROW_WORDS) * 8 <= TABLE_SIZE);

/// The version modulo 4.
#[derive(Clone, Copy)]
pub(super) enum Phase {
    /// The table has all that its consumer has acknowledged.
    AtRest,
    /// It may lack one batch.
    Acknowledging,
    /// It is being changed.
    Writing,
}

impl Phase {
    pub(super) fn is_of(self, version: u64) -> bool {
        version % 4 == self as u64
    }
}

/// The present minute, since 1970.
pub(super) fn minute_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / 60
}

#[derive(Clone, Default)]
pub(super) struct Row {
    /// Empty in a free row.
    pub(super) tag: Vec<u8>,
    pub(super) usage: Usage,
}

/// A private copy.
pub(super) struct Table {
    /// The one that each usage has as its present minute.
    pub(super) minute: u64,
    pub(super) levels: [Volume; 8],
    /// What no row has.
    pub(super) other: Usage,
    /// `MAX_TAGS` of them, and no tag twice.
    pub(super) rows: Vec<Row>,
}

impl Table {
    /// `word` gives the annex's words, which may be anything.
    pub(super) fn read(word: impl Fn(usize) -> u64) -> Self {
        let usage_of = |row: usize| {
            let [records, bytes, dropped, last_drop_at, recent @ ..]: [u64; 6] =
                std::array::from_fn(|index| word(row + USAGE + index));
            Usage { records, bytes, dropped, last_drop_at, recent }
        };
        let mut rows = Vec::<Row>::with_capacity(MAX_TAGS);
        for row in (ROWS..).step_by(ROW_WORDS).take(MAX_TAGS) {
            let len = word(row).min(Origin::MAX_TAG as u64) as usize;
            let tag: Vec<u8> = (row + TAG..).flat_map(|at| word(at).to_ne_bytes()).take(len).collect();
            let is_free = tag.is_empty() || rows.iter().any(|earlier| earlier.tag == tag);
            rows.push(if is_free { Row::default() } else { Row { tag, usage: usage_of(row) } });
        }
        let volume_of =
            |level: usize| Volume { records: word(LEVELS + 2 * level), bytes: word(LEVELS + 2 * level + 1) };
        Self { minute: word(MINUTE), levels: std::array::from_fn(volume_of), other: usage_of(OTHER), rows }
    }

    /// Makes `minute` the present one.
    pub(super) fn age_to(&mut self, minute: u64) {
        let minutes_passed = minute.wrapping_sub(self.minute);
        self.minute = minute;
        for usage in self.rows.iter_mut().map(|row| &mut row.usage).chain([&mut self.other]) {
            usage.recent = match minutes_passed {
                0 => usage.recent,
                1 => [0, usage.recent[0]],
                _ => [0, 0],
            };
        }
    }

    pub(super) fn total(&self) -> Usage {
        let mut total = self.other;
        for row in &self.rows {
            total.add(&row.usage);
        }
        total
    }

    /// Stores a row's figures, under the tag that the annex has there.
    pub(super) fn store_usage(&self, index: usize, words: &[AtomicU64]) {
        store_usage(&self.rows[index].usage, &words[ROWS + index * ROW_WORDS..]);
    }

    /// Stores a row with its tag. It is free meanwhile, so that a kill leaves no tag with another's figures.
    pub(super) fn store_row(&self, index: usize, words: &[AtomicU64]) {
        let tag = &self.rows[index].tag;
        let row = &words[ROWS + index * ROW_WORDS..];
        let mut padded = [0; Origin::MAX_TAG];
        padded[..tag.len()].copy_from_slice(tag);
        row[0].store(0, Relaxed);
        compiler_fence(SeqCst);
        self.store_usage(index, words);
        for (word, bytes) in row[TAG..].iter().zip(padded.as_chunks().0) {
            word.store(u64::from_ne_bytes(*bytes), Relaxed);
        }
        row[0].store(tag.len() as u64, Release);
    }

    /// Stores all but the rows. It comes after them, so that a kill leaves nothing counted twice.
    pub(super) fn store_rest(&self, words: &[AtomicU64]) {
        compiler_fence(SeqCst);
        words[MINUTE].store(self.minute, Relaxed);
        store_usage(&self.other, &words[OTHER..]);
        for ([records, bytes], volume) in words[LEVELS..].as_chunks().0.iter().zip(self.levels) {
            records.store(volume.records, Relaxed);
            bytes.store(volume.bytes, Relaxed);
        }
    }
}

fn store_usage(usage: &Usage, row: &[AtomicU64]) {
    let values = [usage.records, usage.bytes, usage.dropped, usage.last_drop_at, usage.recent[0], usage.recent[1]];
    for (word, value) in row[USAGE..].iter().zip(values) {
        word.store(value, Relaxed);
    }
}
