//! The least severe level that is appended: the queue's, and that of each tag which has its own.
//!
//! Each setting is one word. Whoever changes one then moves the generation, which is all that a
//! producer looks at until it changes. A word that is not well formed is no setting, so that damage
//! does not hide records.

use super::frame::Level;
use crate::sys::atomic::{AcqRel, Acquire, AtomicU64, Relaxed, Release, load_bytes, store_bytes};

/// This many tags can have a level of their own.
pub(crate) const TAG_LEVELS: usize = 16;
/// This many bytes of a tag are kept for people to read.
const SHOWN_BYTES: usize = 16;

/// In a cache line that is seldom written.
#[repr(C)]
pub(crate) struct QueueLevel {
    /// The low half counts changes. The high half and `removal_mark` belong to `standing`.
    pub(crate) generation: AtomicU64,
    /// A setting with the key `WHOLE_QUEUE`.
    word: AtomicU64,
    pub(super) removal_mark: AtomicU64,
}

#[repr(C)]
pub(crate) struct TagLevel {
    /// A setting with the tag's key.
    word: AtomicU64,
    start_of_tag: [AtomicU64; SHOWN_BYTES / 8],
}

/// A setting has the level in bits 0 to 2, its complement in bits 61 to 63, and a key between them.
const KEY: u64 = u64::MAX >> 6 << 3;
const WHOLE_QUEUE: u64 = u64::from_be_bytes(*b"\0levels\0");

/// In bits 3 to 9 the tag's length, and above them its FNV-1a hash.
fn key_of(tag: &[u8]) -> u64 {
    let hash = tag
        .iter()
        .fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    (hash << 10 | (tag.len() as u64 & 0x7f) << 3) & KEY
}

fn setting(key: u64, level: Level) -> u64 {
    !(level as u64) << 61 | key | level as u64
}

/// The level, if `word` is a setting with `key`.
fn level_in(word: u64, key: u64) -> Option<Level> {
    Level::from_syslog(word as u8 & 7).filter(|&level| word == setting(key, level))
}

#[derive(Clone, Copy)]
pub(crate) struct Levels<'a> {
    pub(crate) queue: &'a QueueLevel,
    pub(crate) tags: &'a [TagLevel; TAG_LEVELS],
}

impl Levels<'_> {
    pub(crate) fn of_queue(self) -> Level {
        level_in(self.queue.word.load(Relaxed), WHOLE_QUEUE).unwrap_or(Level::Debug)
    }

    /// The generation, and the level in force for `tag` as of that or a later one.
    #[cold]
    pub(crate) fn look_up(self, tag: &[u8]) -> (u64, Level) {
        // Acquire pairs with `bump_generation`.
        let generation = self.queue.generation.load(Acquire);
        let key = key_of(tag);
        let own = self.tags.iter().find_map(|slot| level_in(slot.word.load(Relaxed), key));
        (generation, own.unwrap_or_else(|| self.of_queue()))
    }

    /// Each tag that has its own level. A long tag is cut, and ends in `…`.
    pub(crate) fn of_tags(self) -> Vec<(Vec<u8>, Level)> {
        let read = |slot: &TagLevel| {
            let word = slot.word.load(Acquire);
            let level = level_in(word, word & KEY)?;
            let len = (word >> 3 & 0x7f) as usize;
            let mut tag = vec![0; len.min(SHOWN_BYTES)];
            load_bytes(&slot.start_of_tag, &mut tag);
            tag.extend(if len > SHOWN_BYTES { "…" } else { "" }.bytes());
            Some((tag, level))
        };
        self.tags.iter().filter_map(read).collect()
    }

    fn bump_generation(self) {
        self.queue.generation.fetch_add(1, Release);
    }

    pub(crate) fn set_for_queue(self, level: Level) {
        self.queue.word.store(setting(WHOLE_QUEUE, level), Relaxed);
        self.bump_generation();
    }

    /// With `None` the tag follows the queue's level again. False if there is no room for another tag.
    pub(crate) fn set_for_tag(self, tag: &[u8], level: Option<Level>) -> bool {
        let key = key_of(tag);
        let new = level.map_or(0, |level| setting(key, level));
        let mut is_set = level.is_none();
        // Two callers may each have taken a slot for the tag, so every one that it has is changed.
        for slot in self.tags {
            is_set |= slot.word.fetch_update(AcqRel, Acquire, |word| level_in(word, key).map(|_| new)).is_ok();
        }
        if !is_set {
            let if_free = |word| level_in(word, word & KEY).is_none().then_some(new);
            let taken = self.tags.iter().find(|slot| slot.word.fetch_update(AcqRel, Acquire, if_free).is_ok());
            let Some(slot) = taken else { return false };
            store_bytes(&slot.start_of_tag, tag);
        }
        self.bump_generation();
        true
    }
}
