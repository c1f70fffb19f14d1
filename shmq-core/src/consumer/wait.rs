//! Waiting for records.
//!
//! While any lane is unparked the consumer *naps* on a timer with its bell disarmed, so producers
//! make no system call and batches grow. Once all are parked it *sleeps* with the bell armed. A
//! *rest* is either. A prompt wait parks every lane at once, and so never naps. `pace` has the
//! times, and says how a consumer *lingers* between the two.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::pace::Pace;
use super::round::Look;
use super::state::Consumer;
use super::sweep::SWEEP;
use crate::error::Error;
use crate::layout::bell::Bell;
use crate::ownership::Attachment;
use crate::sys::atomic::{Acquire, Relaxed, Release};
use crate::sys::clock::Deadline;
use crate::sys::fault;

/// A busy-polling consumer reads the clock, and looks for a waker's call, once for so many polls.
const POLLS: u32 = 1024;

/// A rest that has been prepared, with the token to sleep on the bell with. Any thread may take it.
#[derive(Clone, Copy)]
pub(crate) enum Rest {
    Nap {
        token: u32,
        duration: Duration,
    },
    /// A longer nap, with the bell armed.
    Linger {
        token: u32,
        duration: Duration,
    },
    Sleep {
        token: u32,
        until_sweep: Duration,
    },
}

impl Rest {
    /// Blocks until the rest is over or `deadline` has passed. It may return early.
    fn take(self, bell: &Bell, deadline: Deadline) {
        let (Self::Nap { token, duration }
        | Self::Linger { token, duration }
        | Self::Sleep { token, until_sweep: duration }) = self;
        bell.sleep(token, deadline.slice(duration).unwrap_or_default());
    }
}

/// Ends a consumer's wait from another thread or from a signal handler.
#[derive(Clone)]
pub struct Waker {
    attachment: Arc<Attachment>,
    is_woken: Arc<AtomicBool>,
}

impl Waker {
    /// Makes the current [`Consumer::wait`], [`Consumer::wait_promptly`] or [`Consumer::spin`]
    /// return, or else the next one.
    pub fn wake(&self) {
        self.is_woken.store(true, Release);
        self.interrupt();
    }

    /// Ends every rest that has been prepared.
    pub(crate) fn interrupt(&self) {
        self.bell().ring_anyway();
    }

    /// Takes a rest in the consumer's place.
    pub(crate) fn rest(&self, rest: Rest) {
        rest.take(self.bell(), Deadline::after(None));
    }

    pub(crate) fn bell(&self) -> &Bell {
        &self.attachment.region().header().bell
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
        // A consumer that has just caught up naps before it looks, so that the next batch can grow.
        let mut naps_first = std::mem::take(&mut self.owes_nap) && timeout != Some(Duration::ZERO);
        loop {
            if self.take_wake_call() {
                return Ok(false);
            }
            if !naps_first && self.look(Look::Glance)? {
                return Ok(true);
            }
            naps_first = false;
            if deadline.has_passed() {
                return self.look(Look::Glance);
            }
            self.rest(deadline);
        }
    }

    /// Has [`wait`](Self::wait) linger: for five seconds after a producer's record it goes on napping, for up to
    /// `max_delay` at a time, so that the producer's next append needs no system call to wake it. A flush, a wait
    /// for room and a burst still end a nap at once. With zero, as at first, it sleeps after 5 ms of silence.
    pub fn set_max_delay(&mut self, max_delay: Duration) {
        self.pace = Pace::with_max_delay(max_delay);
    }

    /// Like [`wait`](Self::wait), but it never naps: it sleeps at once, and the next append wakes
    /// it. That suits requests and replies. It uses no processor while it waits, but each append
    /// that finds it asleep makes a system call.
    pub fn wait_promptly(&mut self, timeout: Option<Duration>) -> Result<bool, Error> {
        let deadline = Deadline::after(timeout);
        loop {
            if let Some(has_entries) = self.end_of_wait(deadline)? {
                return Ok(has_entries);
            }
            if self.park_all() {
                self.rest(deadline);
            }
        }
    }

    /// After a look that found nothing: has the next rest be a sleep. False if a lane has had news since.
    pub(crate) fn park_all(&mut self) -> bool {
        self.roster.park_all(self.attachment.region());
        self.roster.tracks.is_empty()
    }

    /// What a wait returns, if it is over.
    #[inline]
    fn end_of_wait(&mut self, deadline: Deadline) -> Result<Option<bool>, Error> {
        if self.take_wake_call() {
            return Ok(Some(false));
        }
        if self.look(Look::Glance)? {
            return Ok(Some(true));
        }
        Ok(deadline.has_passed().then_some(false))
    }

    /// Like [`wait`](Self::wait), but busy-polls: the lowest latency, for a whole core.
    pub fn spin(&mut self, timeout: Option<Duration>) -> Result<bool, Error> {
        let deadline = Deadline::after(timeout);
        loop {
            if let Some(has_entries) = self.end_of_wait(deadline)? {
                return Ok(has_entries);
            }
            let region = self.attachment.region();
            if region.header().room.is_armed() {
                region.wake_for_room();
            }
            for _ in 0..POLLS {
                if self.roster.has_new_records(region) {
                    return Ok(true);
                }
                if !region.ready().is_empty() {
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

    /// Whether a waker has called. Each call counts once.
    pub(crate) fn take_wake_call(&mut self) -> bool {
        self.was_woken = self.is_woken.load(Relaxed) && self.is_woken.swap(false, Acquire);
        self.was_woken
    }

    /// Whether [`wait`](Self::wait) would return without a rest, for a caller that has others do the resting.
    pub(crate) fn should_end_wait(&mut self) -> bool {
        let naps_first = std::mem::take(&mut self.owes_nap);
        self.take_wake_call() || !naps_first && self.has_entries()
    }

    /// Whether a take would give entries, or fail.
    pub(crate) fn has_entries(&mut self) -> bool {
        self.look(Look::Glance).unwrap_or(true)
    }

    fn rest(&mut self, deadline: Deadline) {
        if let Some(rest) = self.prepare_rest() {
            fault::point("sleep");
            rest.take(&self.attachment.region().header().bell, deadline);
        }
        self.end_rest();
    }

    /// After a look that found nothing: how to rest, or `None` if there is news already.
    pub(crate) fn prepare_rest(&mut self) -> Option<Rest> {
        let region = self.attachment.region();
        let header = region.header();
        // An acknowledgement wakes one producer that waits for room. None is coming now, so wake the next here.
        region.wake_for_room();
        let rest = if self.roster.tracks.is_empty() {
            let since_sweep = self.times.now.wrapping_sub(self.swept_at);
            let until_sweep = Duration::from_nanos(SWEEP.saturating_sub(since_sweep));
            Rest::Sleep { token: header.bell.arm(), until_sweep }
        } else {
            let silence = self.times.now.saturating_sub(self.caught_up_at);
            let nap = self.pace.nap(region, &self.roster.tracks, self.times.now, silence);
            if nap.is_armed {
                header.blocks_since_arming.store(0, Relaxed);
                Rest::Linger { token: header.bell.arm(), duration: nap.duration }
            } else {
                Rest::Nap { token: header.bell.disarm(), duration: nap.duration }
            }
        };
        self.has_armed_bell = !matches!(rest, Rest::Nap { .. });
        // Read after the bell was armed, so news that is missed here rings it. So does a flush of a later record.
        let has_news = !region.ready().is_empty()
            || header.unplaced.load(Relaxed) > self.ledger.unplaced_reported
            || self.has_armed_bell && self.roster.has_new_records(region);
        (!has_news && !self.is_woken.load(Relaxed)).then_some(rest)
    }

    /// Disarms the bell after a rest, so that producers make no more system calls.
    pub(crate) fn end_rest(&mut self) {
        if std::mem::take(&mut self.has_armed_bell) {
            self.attachment.region().header().bell.disarm();
        }
    }
}
