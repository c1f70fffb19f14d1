//! Telling a queue's file, and each of its entries, from all others on any machine.

use std::hash::{BuildHasher, RandomState};

use crate::layout::region::Region;
use crate::reader::provenance::EntryId;
use crate::sys::atomic::Relaxed;
use crate::{Consumer, Entries, Entry, Queue};

/// The first to ask chooses it, so a queue that a release has made gets one too.
fn identity_in(region: &Region) -> u64 {
    // The keys of a `RandomState` come from the kernel.
    let chosen = RandomState::new().hash_one(0) | 1;
    region.header().identity.compare_exchange(0, chosen, Relaxed, Relaxed).err().unwrap_or(chosen)
}

/// A number that the file of `queue` keeps for good, and that no other has.
pub fn identity_of(queue: &Queue) -> u64 {
    identity_in(queue.attachment().region())
}

/// The same for the file of `consumer`.
pub fn identity_of_consumed(consumer: &Consumer) -> u64 {
    identity_in(consumer.attachment().region())
}

/// The id of `entry`, which `entries` has given last. `identity` is that of the file which they were taken from.
///
/// A record has the same id whenever it is taken. A report of loss has while its batch is pinned.
pub fn id_of_last(entries: &Entries<'_>, entry: &Entry<'_>, identity: u64) -> EntryId {
    entries.id_of_last(entry, identity)
}
