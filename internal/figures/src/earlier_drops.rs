//! The drops of the files that had a queue's path before it, which shmqd notes in the queue's annex.
//!
//! Producers keep a file that was removed or replaced, and nobody else can read its figures any more.

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use shmq_core::Inspector;
use shmq_core::internal::{Annex, read_annex_start};

/// Where they are in the annex, in words.
const RECORDS: usize = 2;
const LAST_AT: usize = 3;

/// Their total.
#[derive(Clone, Copy, Default)]
pub struct EarlierDrops {
    /// Records that those files refused.
    pub records: u64,
    /// When that last rose, in seconds since 1970.
    pub last_at: u64,
}

impl EarlierDrops {
    /// Those that a queue has noted.
    pub fn of(inspector: &Inspector) -> Self {
        let bytes = read_annex_start(inspector, 8 * (LAST_AT + 1));
        let word = |at: usize| bytes.as_chunks().0.get(at).copied().map_or(0, u64::from_ne_bytes);
        Self { records: word(RECORDS), last_at: word(LAST_AT) }
    }

    /// Notes `records` more.
    pub fn add(annex: &Annex, records: u64) {
        annex.words()[RECORDS].fetch_add(records, Relaxed);
        annex.words()[LAST_AT].store(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(), Relaxed);
    }
}
