//! Counts of entries in bounded memory: the latest by their contents, older ones by their thread, and the rest in one sum.
//!
//! One thread's entries keep their order, so its count is nearly as good as their contents.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use crate::reader::entry::Entry;

/// The most keys in each of a tally's three tables. It fills a table of 32,768 places.
const MAX_KEYS: usize = 28_000;

/// Hashes of an entry that are the same in a queue and in its history.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key {
    thread: u64,
    /// Of the thread too, but not of the time or the count.
    pub(super) contents: u64,
}

impl Key {
    pub(super) fn of(entry: &Entry<'_>) -> Self {
        let mut hasher = DefaultHasher::new();
        let origin = entry.origin();
        (origin.pid(), origin.tid(), origin.tag()).hash(&mut hasher);
        let thread = hasher.finish();
        match entry {
            Entry::Record(record) => (record.level(), record.payload).hash(&mut hasher),
            Entry::Loss(loss) => loss.cause().name().hash(&mut hasher),
        }
        Self { thread, contents: hasher.finish() }
    }
}

#[derive(Default)]
pub(super) struct Tally {
    latest: HashMap<Key, u64>,
    /// What `latest` was when it was last full.
    earlier: HashMap<Key, u64>,
    by_thread: HashMap<u64, u64>,
    unnamed: u64,
}

impl Tally {
    pub(super) fn is_empty(&self) -> bool {
        self.latest.is_empty() && self.earlier.is_empty() && self.by_thread.is_empty() && self.unnamed == 0
    }

    pub(super) fn add(&mut self, key: Key, count: u64) {
        if self.latest.len() >= MAX_KEYS {
            self.make_room();
        }
        add_to(self.latest.entry(key).or_default(), count);
    }

    /// Adds entries of which nothing is known.
    pub(super) fn add_unnamed(&mut self, count: u64) {
        add_to(&mut self.unnamed, count);
    }

    pub(super) fn forget_unnamed(&mut self) {
        self.unnamed = 0;
    }

    fn make_room(&mut self) {
        for (key, count) in self.earlier.drain() {
            let has_place = self.by_thread.len() < MAX_KEYS || self.by_thread.contains_key(&key.thread);
            add_to(if has_place { self.by_thread.entry(key.thread).or_default() } else { &mut self.unnamed }, count);
        }
        std::mem::swap(&mut self.latest, &mut self.earlier);
    }

    /// Takes up to `most` from the counts that may be those of `key`, the most exact first. Tells how much that was.
    pub(super) fn take(&mut self, key: Key, most: u64) -> u64 {
        let mut left = most;
        take_from(&mut self.earlier, key, &mut left);
        take_from(&mut self.latest, key, &mut left);
        take_from(&mut self.by_thread, key.thread, &mut left);
        let unnamed = left.min(self.unnamed);
        self.unnamed -= unnamed;
        most - left + unnamed
    }
}

fn add_to(total: &mut u64, count: u64) {
    *total = total.saturating_add(count);
}

/// Lowers `left` and the count of `key` alike, until one of them is 0.
fn take_from<K: Hash + Eq>(counts: &mut HashMap<K, u64>, key: K, left: &mut u64) {
    if *left == 0 {
        return;
    }
    let Some(count) = counts.get_mut(&key) else { return };
    let taken = (*left).min(*count);
    *left -= taken;
    *count -= taken;
    if *count == 0 {
        counts.remove(&key);
    }
}
