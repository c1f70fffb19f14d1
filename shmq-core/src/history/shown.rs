//! The pending entries that a reader has given, so that it can leave them out once the history has them.
//!
//! They are known by their contents and not by their number or time: an append that was in flight may
//! come between them in the history, and in ticket order each reader dates a record for itself.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::page::Page;
use crate::reader::entry::Entry;

/// The same for an entry in a queue and in its history, and for entries that differ in time or count alone.
pub fn fingerprint(entry: &Entry<'_>) -> u64 {
    let mut hasher = DefaultHasher::new();
    let origin = entry.origin();
    (origin.pid(), origin.tid(), origin.tag()).hash(&mut hasher);
    match entry {
        Entry::Record(record) => (record.level(), record.payload).hash(&mut hasher),
        Entry::Loss(loss) => loss.cause().name().hash(&mut hasher),
    }
    hasher.finish()
}

/// The records that an entry stands for. A report of damage may not know, and counts for one.
fn weight(entry: &Entry<'_>) -> u64 {
    match entry {
        Entry::Record(_) => 1,
        Entry::Loss(loss) => loss.count().max(1),
    }
}

/// For each fingerprint, the weight that has been given.
#[derive(Default)]
pub(super) struct Shown(HashMap<u64, u64>);

impl Shown {
    pub(super) fn add(&mut self, page: &Page) {
        for entry in page.entries() {
            let given = self.0.entry(fingerprint(&entry)).or_default();
            *given = given.saturating_add(weight(&entry));
        }
    }

    pub(super) fn leave_out_of(&mut self, page: &mut Page) {
        if self.0.is_empty() {
            return;
        }
        page.reduce(|entry| {
            let key = fingerprint(&entry);
            let given = self.0.remove(&key).unwrap_or(0);
            if given > weight(&entry) {
                self.0.insert(key, given - weight(&entry));
            }
            weight(&entry).saturating_sub(given)
        });
    }

    pub(super) fn clear(&mut self) {
        self.0 = HashMap::new();
    }
}
