//! Sleeping until another process has news.
//!
//! The sleeper arms the bell, looks for news once more, and sleeps only if the word is unchanged.
//! The ringer makes its news, then rings. Both are acquire-release read-modify-writes on the one
//! word, so either the sleeper sees the news or the ringer sees the sleeper.

use std::time::Duration;

use crate::sys::atomic::{AcqRel, AtomicU32, Relaxed};
use crate::sys::{fault, futex};

/// Bit 0: somebody may be asleep. The other bits count rings.
#[repr(transparent)]
#[derive(Default)]
pub(crate) struct Bell(AtomicU32);

const ARMED: u32 = 1;
const RING: u32 = 2;

impl Bell {
    /// Returns the token to sleep on.
    pub(crate) fn arm(&self) -> u32 {
        self.0.fetch_or(ARMED, AcqRel) | ARMED
    }

    /// Returns a token for a nap that only `ring_anyway` cuts short.
    pub(crate) fn disarm(&self) -> u32 {
        self.0.fetch_and(!ARMED, AcqRel) & !ARMED
    }

    pub(crate) fn sleep(&self, token: u32, timeout: Duration) {
        futex::wait(&self.0, token, timeout);
    }

    /// Sleeps until one of the bells rings, each with its token. It may return early.
    pub(crate) fn sleep_on_all<'a>(bells: impl Iterator<Item = (&'a Self, u32)>) {
        futex::wait_for_any(bells.map(|(bell, token)| (&bell.0, token)));
    }

    /// Whether a sleep with `token` would end at once.
    pub(crate) fn has_changed(&self, token: u32) -> bool {
        self.0.load(Relaxed) != token
    }

    /// Changes the word, and tells whether a wake is due. The bell stays armed, so that a ringer that is
    /// stopped before its wake does not keep the next one from waking the sleeper.
    pub(crate) fn count_ring(&self) -> bool {
        self.0.fetch_add(RING, AcqRel) & ARMED != 0
    }

    /// For many ringers and one sleeper.
    pub(crate) fn ring(&self) {
        if self.count_ring() {
            fault::point("wake");
            futex::wake(&self.0, i32::MAX);
        }
    }

    /// Wakes every sleeper even if the bell is not armed, and so ends a nap too.
    pub(crate) fn ring_anyway(&self) {
        self.count_ring();
        futex::wake(&self.0, i32::MAX);
    }

    pub(crate) fn is_armed(&self) -> bool {
        self.0.load(Relaxed) & ARMED != 0
    }

    /// For one ringer and many sleepers, each of whom arms the bell again: wakes `most` of them.
    #[inline]
    pub(crate) fn ring_for(&self, most: i32) {
        if self.count_ring() && futex::wake(&self.0, most) < most {
            self.0.fetch_and(!ARMED, Relaxed);
            // For a sleeper that came in between, and whose arming has just been undone.
            self.ring_anyway();
        }
    }

    #[cfg(all(test, shmq_loom))]
    pub(crate) fn would_sleep(&self, token: u32) -> bool {
        self.0.fetch_add(0, Relaxed) == token
    }
}
