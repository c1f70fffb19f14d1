//! Waiting for records.
//!
//! While any lane is unparked the consumer *naps* on a timer with its bell disarmed, so producers
//! make no system call and batches grow. Once all are parked it *sleeps* with the bell armed.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::state::{Consumer, Look, SWEEP};
use crate::error::Error;
use crate::ownership::Attachment;
use crate::sys::atomic::{Acquire, Relaxed, Release};
use crate::sys::clock::Deadline;
use crate::sys::fault;

/// The shortest and the longest nap, in nanoseconds.
const NAPS: [u64; 2] = [50_000, 1_000_000];
/// More bytes than producers append in a nanosecond. No nap is so long that they fill the queue.
const TOP_SPEED: u64 = 16;

/// A nap or a sleep that has been prepared. Any thread may take it.
#[derive(Clone, Copy)]
pub(crate) struct Rest {
    token: u32,
    duration: Duration,
}

/// Ends a consumer's wait from another thread or from a signal handler.
#[derive(Clone)]
pub struct Waker {
    attachment: Arc<Attachment>,
    is_woken: Arc<AtomicBool>,
}

impl Waker {
    /// Makes the current [`Consumer::wait`] or [`Consumer::spin`] return, or else the next one.
    pub fn wake(&self) {
        self.is_woken.store(true, Release);
        self.interrupt();
    }

    /// Ends every rest that has been prepared.
    pub(crate) fn interrupt(&self) {
        self.attachment.region().header().bell.ring_anyway();
    }

    pub(crate) fn rest(&self, rest: Rest) {
        self.attachment.region().header().bell.sleep(rest.token, rest.duration);
    }
}

impl fmt::Debug for Waker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Waker").field(&self.attachment.file.location.path).finish()
    }
}

impl Consumer {
    /// Waits until there are entries, and returns true; or until `timeout` has passed or a
    /// [`Waker`] calls, and returns false. While records are flowing it naps for up to a
    /// millisecond between looks, which spares producers every system call.
    pub fn wait(&mut self, timeout: Option<Duration>) -> Result<bool, Error> {
        let deadline = Deadline::after(timeout);
        let mut may_look = !std::mem::take(&mut self.owes_nap) || timeout == Some(Duration::ZERO);
        loop {
            if self.was_woken() {
                return Ok(false);
            }
            if std::mem::replace(&mut may_look, true) && self.look(Look::Glance)? {
                return Ok(true);
            }
            if deadline.slice(Duration::MAX).is_none() {
                return self.look(Look::Glance);
            }
            if let Some(rest) = self.prepare_rest() {
                let bell = &self.attachment.region().header().bell;
                fault::point("sleep");
                bell.sleep(rest.token, deadline.slice(rest.duration).unwrap_or_default());
            }
            self.end_rest();
        }
    }

    /// Like [`wait`](Self::wait), but busy-polls: the lowest latency, for a whole core.
    pub fn spin(&mut self, timeout: Option<Duration>) -> Result<bool, Error> {
        let deadline = Deadline::after(timeout);
        loop {
            if self.was_woken() {
                return Ok(false);
            }
            if self.look(Look::Glance)? {
                return Ok(true);
            }
            if deadline.slice(Duration::MAX).is_none() {
                return Ok(false);
            }
            let region = self.attachment.region();
            if region.header().room.is_armed() {
                region.header().room.ring_for(1);
            }
            for _ in 0..1024 {
                if self.roster.has_stirred(region) {
                    break;
                }
                std::hint::spin_loop();
            }
        }
    }

    /// A handle that ends this consumer's waits.
    pub fn waker(&self) -> Waker {
        Waker { attachment: Arc::clone(&self.attachment), is_woken: Arc::clone(&self.is_woken) }
    }

    /// Takes a waker's call, if there is one.
    pub(crate) fn was_woken(&self) -> bool {
        self.is_woken.load(Relaxed) && self.is_woken.swap(false, Acquire)
    }

    /// Whether a take should follow at once, with no wait between.
    pub(crate) fn has_backlog(&mut self) -> bool {
        !self.owes_nap && self.has_entries()
    }

    /// Whether a take would give entries, or fail.
    pub(crate) fn has_entries(&mut self) -> bool {
        self.look(Look::Glance).unwrap_or(true)
    }

    /// After a look that found nothing: how to wait, or `None` if there is news already.
    pub(crate) fn prepare_rest(&mut self) -> Option<Rest> {
        let (region, now) = (self.attachment.region(), self.times.now);
        let header = region.header();
        // No acknowledgement is coming that would wake the next of those who wait for room.
        header.room.ring_for(1);
        let (token, nanos) = if self.roster.tracks.is_empty() {
            (header.bell.arm(), SWEEP.saturating_sub(now.wrapping_sub(self.swept_at)))
        } else {
            let longest = (region.geometry.capacity() / TOP_SPEED).clamp(NAPS[0], NAPS[1]);
            (header.bell.disarm(), now.saturating_sub(self.caught_up_at).saturating_mul(2).clamp(NAPS[0], longest))
        };
        let has_news = !region.ready().is_empty() || header.unplaced.load(Relaxed) > self.ledger.unplaced_reported;
        (!has_news && !self.is_woken.load(Relaxed)).then_some(Rest { token, duration: Duration::from_nanos(nanos) })
    }

    pub(crate) fn end_rest(&mut self) {
        if self.roster.tracks.is_empty() {
            self.attachment.region().header().bell.disarm();
        }
    }
}
