//! The records that every contender carries, and the check that every consumer makes.
//!
//! A record is a row of 64-bit words. The first holds the producer's number and its sequence
//! number, the last makes the sum of all of them [`SEAL`], and the rest is noise.

use crate::machine::shared::Counters;
use anyhow::{Result, anyhow};
use std::sync::atomic::{AtomicU64, Ordering};

const SEAL: u64 = 0x5ea1_ed0f_f1c3_9b27;
const SEQUENCE_BITS: u32 = 48;
/// Records are numbered this many sends ahead, so that no copy stalls on a store still in flight.
const AHEAD: usize = 4;

/// The SplitMix64 finaliser (Steele, Lea and Flood).
pub fn scramble(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

#[inline(always)]
fn sum(bytes: &[u8]) -> u64 {
    let words = bytes.as_chunks().0.iter();
    words.fold(0, |sum, word| sum.wrapping_add(u64::from_ne_bytes(*word)))
}

/// One producer's records, in order.
#[repr(C, align(64))]
pub struct Source<const N: usize> {
    records: [[u8; N]; AHEAD],
    /// For each record, what its first and last words must add up to.
    balances: [u64; AHEAD],
    producer: u64,
    sent: u64,
}

impl<const N: usize> Source<N> {
    pub fn new(producer: usize) -> Self {
        let producer = (producer as u64) << SEQUENCE_BITS;
        let mut source = Self { records: [[0; N]; AHEAD], balances: [0; AHEAD], producer, sent: 0 };
        for slot in 0..AHEAD {
            let noise = &mut source.records[slot][8..N - 8];
            for (index, word) in noise.as_chunks_mut().0.iter_mut().enumerate() {
                *word = scramble(producer + (slot * N + index + 1) as u64).to_ne_bytes();
            }
            source.balances[slot] = SEAL.wrapping_sub(sum(noise));
            source.number(slot as u64);
        }
        source
    }

    #[inline(always)]
    fn number(&mut self, sequence: u64) {
        let slot = sequence as usize % AHEAD;
        let first = self.producer | sequence;
        let last = self.balances[slot].wrapping_sub(first);
        self.records[slot][..8].copy_from_slice(&first.to_ne_bytes());
        self.records[slot][N - 8..].copy_from_slice(&last.to_ne_bytes());
    }

    /// Hands the next record to `send`.
    #[inline(always)]
    pub fn next<R>(&mut self, send: impl FnOnce(&[u8; N]) -> R) -> R {
        let result = send(&self.records[self.sent as usize % AHEAD]);
        self.number(self.sent + AHEAD as u64);
        self.sent += 1;
        result
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }
}

/// Checks records, and counts them for each producer where the timing process can see.
pub struct Checker<'a, const N: usize> {
    received: &'a [AtomicU64],
    fault: Option<String>,
}

impl<'a, const N: usize> Checker<'a, N> {
    pub fn new(received: &'a Counters) -> Self {
        Self { received, fault: None }
    }

    #[inline(always)]
    pub fn check(&mut self, record: &[u8]) {
        let Ok(record) = <&[u8; N]>::try_from(record) else {
            return self.refuse("the wrong length", 0);
        };
        let first = sum(&record[..8]);
        if sum(record) != SEAL {
            return self.refuse("a damaged payload", first);
        }
        let Some(count) = self.received.get((first >> SEQUENCE_BITS) as usize) else {
            return self.refuse("an unknown producer", first);
        };
        let sequence = first & ((1 << SEQUENCE_BITS) - 1);
        if count.load(Ordering::Relaxed) != sequence {
            return self.refuse("a sequence number out of turn", first);
        }
        count.store(sequence + 1, Ordering::Relaxed);
    }

    #[cold]
    fn refuse(&mut self, fault: &str, first: u64) {
        self.fault.get_or_insert_with(|| format!("a record arrived with {fault} (first word {first:#018x})"));
    }

    /// Fails if any record so far was wrong.
    #[inline]
    pub fn verdict(&self) -> Result<()> {
        self.fault.as_ref().map_or(Ok(()), |fault| Err(anyhow!("{fault}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records(producer: usize) -> Vec<Vec<u8>> {
        let mut source = Source::<64>::new(producer);
        (0..10).map(|_| source.next(|record| record.to_vec())).collect()
    }

    fn count(records: &[Vec<u8>]) -> Result<u64> {
        let received = Counters::new(2)?;
        let mut checker = Checker::<64>::new(&received);
        records.iter().for_each(|record| checker.check(record));
        checker.verdict().map(|()| received.sum())
    }

    #[test]
    fn whole_records_in_order_are_counted() {
        assert_eq!(count(&[records(1), records(0)].concat()).unwrap(), 20);
    }

    #[test]
    fn a_change_to_any_byte_is_caught() {
        for byte in 0..64 {
            let mut records = records(0);
            records[5][byte] ^= 1;
            assert!(count(&records).is_err(), "byte {byte}");
        }
    }

    #[test]
    fn lost_repeated_short_and_foreign_records_are_caught() {
        let good = records(0);
        assert!(count(&good[1..]).is_err());
        assert!(count(&[good[0].clone(), good[0].clone()]).is_err());
        assert!(count(&[good[0][..56].to_vec()]).is_err());
        assert!(count(&records(2)).is_err());
    }
}
