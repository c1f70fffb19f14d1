//! How far each sink has got with the pinned batch, as it is kept in the queue.
//!
//! It is a row of little-endian 64-bit words: the batch's length and first time; for each sink the
//! digest of its name, the entries it has settled, 0 or else 1 + the version of the transforms that its
//! position was noted under, and the position; and last the digest of all that. Between batches it is empty.

use shmq_core::{Batch, Entries};

use crate::config::MAX_SINKS;
use crate::digest::digest;
use crate::sink::Position;
use crate::transform::time_of;

const SINK_WORDS: usize = 7;
/// How many sinks it has room for. Those that have left the configuration get what the others leave.
const ROOM: usize = (Batch::MAX_CHECKPOINT / 8 - 3) / SINK_WORDS;
const _: () = assert!(MAX_SINKS <= ROOM);

/// The first word of a position in a buffer. No file's begins with it.
pub const IN_BUFFER: u64 = u64::MAX;

pub fn is_in_buffer(position: Position) -> bool {
    position[0] == IN_BUFFER
}

/// A batch's length and first time. They change if another consumer takes part of a pinned batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint([u64; 2]);

impl Fingerprint {
    /// Of `batch` without its first `skipped` entries.
    pub fn of(batch: &Batch<'_>, skipped: usize) -> Self {
        let time = batch.iter().nth(skipped).as_ref().map_or(0, time_of);
        Self([(batch.len() - skipped) as u64, time])
    }
}

/// How far one sink has got with the batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The digest of the sink's name.
    pub sink: u64,
    /// How many of the batch's entries it is done with.
    pub settled: usize,
    /// Where it may have written some of the others.
    pub position: Option<Position>,
    /// The version of the transforms that those had.
    pub version: u64,
}

impl Progress {
    /// What is left of `entries`, which are the batch's.
    pub fn unsettled<'a>(&self, mut entries: Entries<'a>) -> Entries<'a> {
        if let Some(last) = self.settled.checked_sub(1) {
            entries.nth(last);
        }
        entries
    }

    /// Whether a sink that went on without it could get an entry twice.
    pub(super) fn has_begun(&self) -> bool {
        self.settled > 0 || self.position.is_some()
    }
}

pub fn encode(fingerprint: Fingerprint, sinks: impl Iterator<Item = Progress>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(Batch::MAX_CHECKPOINT);
    let mut add = |words: &[u64]| words.iter().for_each(|word| bytes.extend_from_slice(&word.to_le_bytes()));
    add(&fingerprint.0);
    for Progress { sink, settled, position, version } in sinks.filter(Progress::has_begun).take(ROOM) {
        add(&[sink, settled as u64, position.map_or(0, |_| version | 1)]);
        add(&position.unwrap_or_default());
    }
    bytes.extend(digest(&bytes).to_le_bytes());
    bytes
}

/// `None` for anything that `encode` did not make.
pub fn decode(bytes: &[u8]) -> Option<(Fingerprint, Vec<Progress>)> {
    let (body, checksum) = bytes.split_last_chunk()?;
    if digest(body).to_le_bytes() != *checksum {
        return None;
    }
    let words: Vec<_> = body.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
    let (fingerprint, sinks) = words.split_first_chunk()?;
    let sinks = sinks.as_chunks::<SINK_WORDS>().0.iter().map(|&[sink, settled, has_position, ref position @ ..]| {
        let position = (has_position != 0).then_some(*position);
        Progress { sink, settled: settled as usize, position, version: has_position & !1 }
    });
    Some((Fingerprint(*fingerprint), sinks.collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_reads_back_and_any_changed_byte_voids_it() {
        let sinks = vec![
            Progress { sink: 1, settled: 2, position: None, version: 0 },
            Progress { sink: 3, settled: 4, position: Some([5, 6, 7, 8]), version: 12 },
        ];
        let bytes = encode(Fingerprint([9, 10]), sinks.iter().copied());
        assert_eq!(decode(&bytes), Some((Fingerprint([9, 10]), sinks)));
        for index in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[index] ^= 1;
            assert_eq!((decode(&damaged), decode(&bytes[..index])), (None, None));
        }
    }
}
