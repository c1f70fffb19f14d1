//! Records that prove themselves: each is a line of text that its writer and its number determine.

use std::collections::BTreeMap;
use std::io::Write;

use shmq_core::{Batch, Entry};

const FILLER: &[u8; 61] = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ012345678";

/// The writers within one churning producer, as offsets from its first.
#[derive(Clone, Copy)]
pub enum Churner {
    /// Its main thread.
    Master,
    /// Its signal handler, on any thread.
    Handler,
    /// Its short-lived threads, one after another.
    Thread,
    /// The main threads of its children, one after another.
    Child,
    /// Their signal handlers.
    ChildHandler,
    /// Their second threads.
    ChildThread,
}

impl Churner {
    /// All of them, in order.
    pub const ALL: [Self; 6] =
        [Self::Master, Self::Handler, Self::Thread, Self::Child, Self::ChildHandler, Self::ChildThread];
}

/// Writes record `number` of `writer` into `out`. Most are short, and some span blocks.
pub fn compose(writer: u32, number: u64, out: &mut Vec<u8>) {
    let seed = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    let len = (seed % if number % 16 == 3 { 1500 } else { 90 }) as usize + if number % 256 == 6 { 9000 } else { 0 };
    out.clear();
    write!(out, "{writer} {number} ").unwrap();
    let end = out.len() + len;
    out.extend_from_slice(&FILLER[(seed as usize + writer as usize) % FILLER.len()..]);
    while out.len() < end {
        out.extend_from_slice(FILLER);
    }
    out.truncate(end);
}

/// Record `number` of `writer`.
pub fn record(writer: u32, number: u64) -> Vec<u8> {
    let mut record = Vec::new();
    compose(writer, number, &mut record);
    record
}

/// Checks that each writer's records come whole, once and in order.
#[derive(Debug, Default)]
pub struct Checker {
    counts: BTreeMap<u32, u64>,
    expected: Vec<u8>,
}

impl Checker {
    /// Takes the next record.
    pub fn see(&mut self, message: &[u8]) {
        let shown = || message[..message.len().min(60)].escape_ascii();
        let word = message.split(|&byte| byte == b' ').next().and_then(|word| str::from_utf8(word).ok());
        let writer = word.and_then(|word| word.parse().ok()).unwrap_or_else(|| panic!("torn record: {}", shown()));
        let count = self.counts.entry(writer).or_default();
        compose(writer, *count, &mut self.expected);
        assert!(message == self.expected, "lost, doubled or torn: expected record {count} of {writer}: {}", shown());
        *count += 1;
    }

    /// Takes a batch, which must report no loss.
    pub fn see_batch(&mut self, batch: &Batch<'_>) {
        for entry in batch {
            match entry {
                Entry::Record(record) => self.see(record.message()),
                Entry::Loss(loss) => panic!("a loss was reported: {loss:?}"),
            }
        }
    }

    /// The records seen of `writer`.
    pub fn count(&self, writer: u32) -> u64 {
        self.counts.get(&writer).copied().unwrap_or(0)
    }

    /// The state, as a consumer's checkpoint.
    pub fn save(&self) -> Vec<u8> {
        self.counts.iter().flat_map(|(&writer, &count)| [writer.into(), count]).flat_map(u64::to_le_bytes).collect()
    }

    /// The checker that gave `checkpoint`.
    pub fn restore(checkpoint: &[u8]) -> Self {
        let words: Vec<u64> = checkpoint.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).collect();
        Self { counts: words.chunks(2).map(|pair| (pair[0] as u32, pair[1])).collect(), expected: Vec::new() }
    }
}
