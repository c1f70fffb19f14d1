//! What each writer has been promised, in a shared file that outlives it.

use std::fs::OpenOptions;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use memmap2::MmapRaw;
use shmq_core::{AppendError, Producer, WhenFull};

use crate::deferring::Deferred;
use crate::script;

const WRITERS: usize = 1 << 20;

/// For each writer: the records whose append has returned, and those whose append has begun.
pub struct Tally(MmapRaw);

impl Tally {
    /// The tally that goes with the queue at `queue`.
    pub fn beside(queue: &Path) -> Self {
        let path = queue.with_extension("tally");
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path).unwrap();
        file.set_len(16 * WRITERS as u64).unwrap();
        Self(MmapRaw::map_raw(&file).unwrap())
    }

    fn words(&self, writer: u32) -> &[AtomicU64; 2] {
        // SAFETY: the mapping has this many aligned words, and every process uses them as atomics.
        let all: &[[AtomicU64; 2]] = unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), WRITERS) };
        &all[writer as usize]
    }

    /// The records of `writer` that must arrive.
    pub fn accepted(&self, writer: u32) -> u64 {
        self.words(writer)[0].load(Acquire)
    }

    /// Checks that `delivered` is all that was accepted, with all or none of an unfinished append.
    pub fn check(&self, writer: u32, delivered: u64) {
        let accepted = self.accepted(writer);
        let begun = self.words(writer)[1].load(Acquire);
        let is_right = delivered == accepted || delivered == begun;
        assert!(is_right, "writer {writer}: {delivered} delivered, of {accepted} accepted and {begun} begun");
    }

    /// Runs `append`, which is to append the next `records` records of `writer`.
    #[inline]
    pub fn count(&self, writer: u32, records: u64, append: impl FnOnce() -> Result<(), AppendError>) -> bool {
        let [accepted, begun] = self.words(writer);
        let total = accepted.load(Acquire) + records;
        begun.store(total, Release);
        match append() {
            Ok(()) => accepted.store(total, Release),
            Err(AppendError::Full) => begun.store(total - records, Release),
            Err(error) => panic!("{error}"),
        }
        self.accepted(writer) == total
    }

    /// Appends the next of `writer`'s records, in one of the ways there are. False if the queue
    /// stayed full for a moment, which is not counted as a drop.
    pub fn append_next(&self, writer: u32, producer: &mut Producer) -> bool {
        let next = self.accepted(writer);
        let patience = WhenFull::KeepAfter(Duration::from_millis(5));
        if next % 4 == 2 {
            let record = script::record(writer, next);
            return self.count(writer, 1, || producer.append_all([&Deferred::new(writer, next, &record)], patience));
        }
        let records = if next % 8 == 5 { 3 } else { 1 };
        let messages: Vec<_> = (next..next + records).map(|number| script::record(writer, number)).collect();
        self.count(writer, records, || producer.append_all(&messages, patience))
    }
}
