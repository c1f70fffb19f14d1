//! What the hardware can do, with one producer and no promises: yardsticks rather than peers.

use super::role::{MEMORY, Receiver, Sender, Transport};
use crate::machine::scratch::Scratch;
use crate::machine::shared::{Counters, Pages};
use anyhow::{Result, ensure};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Counters this far apart share neither a cache line nor a prefetched pair of them.
const APART: usize = 16;
/// The consumer frees room at least this often.
const RELEASE_BYTES: usize = 256 << 10;

/// Lamport's ring with a cached head: the producer copies a record in, the consumer reads it in place.
/// Each side's release store of its position pairs with the other's acquire load.
pub struct Ring {
    slots: Pages,
    positions: Counters,
}

struct RingEnd<'a, const N: usize> {
    slots: *mut [u8; N],
    written: &'a AtomicU64,
    read: &'a AtomicU64,
    /// The producer's: it may write up to here without looking at `read`.
    limit: u64,
}

impl<'a, const N: usize> RingEnd<'a, N> {
    const SLOTS: u64 = (MEMORY / N) as u64;

    fn new(ring: &'a Ring) -> Self {
        Self { slots: ring.slots.start().cast(), written: &ring.positions[0], read: &ring.positions[APART], limit: 0 }
    }

    fn slot(&self, position: u64) -> *mut [u8; N] {
        self.slots.wrapping_add((position % Self::SLOTS) as usize)
    }
}

impl<const N: usize> Transport<N> for Ring {
    fn create(_: &Scratch, producers: usize) -> Result<Self> {
        ensure!(producers == 1, "the bare ring takes one producer");
        Ok(Self { slots: Pages::new(MEMORY)?, positions: Counters::new(2 * APART)? })
    }

    fn receiver(&self) -> Result<impl Receiver> {
        Ok(RingEnd::<N>::new(self))
    }

    fn sender(&self) -> Result<impl Sender<N>> {
        Ok(RingEnd::<N>::new(self))
    }
}

impl<const N: usize> Sender<N> for RingEnd<'_, N> {
    #[inline]
    fn send(&mut self, record: &[u8; N]) -> Result<()> {
        let position = self.written.load(Relaxed);
        while position == self.limit {
            self.limit = self.read.load(Acquire) + Self::SLOTS;
            if position == self.limit {
                std::hint::spin_loop();
            }
        }
        // SAFETY: the slot is inside the ring, and the consumer has released it.
        unsafe { self.slot(position).copy_from_nonoverlapping(record, 1) };
        self.written.store(position + 1, Release);
        Ok(())
    }
}

impl<const N: usize> Receiver for RingEnd<'_, N> {
    #[inline]
    fn drain(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        let start = self.read.load(Relaxed);
        let end = self.written.load(Acquire).min(start + (RELEASE_BYTES / N) as u64);
        for position in start..end {
            // SAFETY: the slot is inside the ring, published, and not yet released.
            each(unsafe { &*self.slot(position) });
        }
        self.read.store(end, Release);
        Ok((end - start) as usize)
    }
}

/// One record handed over in place, for ping-pong only: there is no flow control. A record's first
/// word differs from the last one's, so it is the flag too, and 64 bytes are one cache line.
pub struct CacheLine(Counters);

struct LineEnd<'a, const N: usize> {
    words: &'a [AtomicU64],
    seen: u64,
}

const NOTHING_YET: u64 = u64::MAX;

impl<const N: usize> Transport<N> for CacheLine {
    fn create(_: &Scratch, _: usize) -> Result<Self> {
        let words = Counters::new(N / 8)?;
        words[0].store(NOTHING_YET, Relaxed);
        Ok(Self(words))
    }

    fn receiver(&self) -> Result<impl Receiver> {
        Ok(LineEnd::<N> { words: &self.0, seen: NOTHING_YET })
    }

    fn sender(&self) -> Result<impl Sender<N>> {
        Ok(LineEnd::<N> { words: &self.0, seen: NOTHING_YET })
    }
}

impl<const N: usize> Sender<N> for LineEnd<'_, N> {
    #[inline]
    fn send(&mut self, record: &[u8; N]) -> Result<()> {
        for (word, bytes) in self.words[..N / 8].iter().zip(record.as_chunks().0).rev() {
            word.store(u64::from_ne_bytes(*bytes), Release);
        }
        Ok(())
    }
}

impl<const N: usize> Receiver for LineEnd<'_, N> {
    #[inline]
    fn drain(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        let first = self.words[0].load(Acquire);
        if first == self.seen {
            return Ok(0);
        }
        self.seen = first;
        let mut copy = [0; N];
        for (word, bytes) in self.words[..N / 8].iter().zip(copy.as_chunks_mut().0) {
            *bytes = word.load(Relaxed).to_ne_bytes();
        }
        each(&copy);
        Ok(1)
    }
}
