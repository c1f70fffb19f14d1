//! A descriptor that is readable while a consumer has entries.
//!
//! A futex cannot be polled, so a thread takes the consumer's rests, and makes an eventfd readable when one ends.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::JoinHandle;

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::thread::{ThreadOptions, lock, wait_while};
use crate::consumer::{Consumer, Rest, Waker};
use crate::error::Error;
use crate::ownership::Incarnation;
use crate::sys::guest::HeldSignals;

#[derive(Default)]
struct State {
    /// The rest to take next. The end of an earlier one then means nothing.
    next: Option<Rest>,
    is_resting: bool,
    is_closed: bool,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    event: EventFd,
    waker: Waker,
}

impl Shared {
    fn take_rests(&self) {
        let mut state = lock(&self.state);
        loop {
            state = wait_while(&self.changed, state, None, |state| state.next.is_none() && !state.is_closed);
            let Some(rest) = state.next.take().filter(|_| !state.is_closed) else { return };
            drop(state);
            self.waker.rest(rest);
            state = lock(&self.state);
            if state.next.is_none() {
                state.is_resting = false;
                let _ = self.event.write(1);
            }
        }
    }
}

/// The descriptor of one consumer. It is readable at first. It may change in any release.
pub struct Readiness {
    shared: Arc<Shared>,
    incarnation: Incarnation,
    /// `None` only during the drop.
    thread: Option<JoinHandle<()>>,
}

impl Readiness {
    /// Starts the thread, which gets none of the host's signals.
    pub fn new(consumer: &Consumer) -> Result<Self, Error> {
        let event = EventFd::from_value_and_flags(1, EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        let event = event.map_err(|errno| Error::system(errno).during("make an eventfd"))?;
        let (state, changed) = Default::default();
        let shared = Arc::new(Shared { state, changed, event, waker: consumer.waker() });
        let for_thread = Arc::clone(&shared);
        let _signals = HeldSignals::new();
        let thread = ThreadOptions::named("shmq-poll").spawn(move || for_thread.take_rests())?;
        Ok(Self { shared, incarnation: Incarnation::current(), thread: Some(thread) })
    }

    /// Has the descriptor readable if `consumer` has entries, and else when an append or a waker rings, or a sweep is
    /// due. The consumer never naps, so each append that finds it without entries makes a system call.
    pub fn update(&self, consumer: &mut Consumer) {
        let has_entries = consumer.has_entries() || !consumer.park_all();
        self.set(consumer, has_entries);
    }

    /// The same before a take, which answers a waker's call.
    pub fn update_for_take(&self, consumer: &mut Consumer) {
        consumer.take_wake_call();
        self.update(consumer);
    }

    /// Has the descriptor readable now, or else after the rest that `consumer` would take.
    pub(super) fn set(&self, consumer: &mut Consumer, is_readable: bool) {
        // A forked child shares the descriptor, and may find the mutex locked.
        if !self.incarnation.is_current() {
            return;
        }
        let shared = &*self.shared;
        let mut state = lock(&shared.state);
        let rest = (!is_readable).then(|| {
            // The rest that is under way was prepared for other lanes.
            if state.is_resting {
                shared.waker.interrupt();
            }
            consumer.prepare_rest()
        });
        let Some(rest) = rest.flatten() else {
            let _ = shared.event.write(1);
            return;
        };
        let _ = shared.event.read();
        (state.next, state.is_resting) = (Some(rest), true);
        shared.changed.notify_one();
    }
}

impl AsFd for Readiness {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.event.as_fd()
    }
}

impl Drop for Readiness {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        if !self.incarnation.is_current() {
            return std::mem::forget(thread);
        }
        lock(&self.shared.state).is_closed = true;
        self.shared.changed.notify_one();
        self.shared.waker.interrupt();
        let _ = thread.join();
        // For whoever waits on a duplicate.
        let _ = self.shared.event.write(1);
    }
}
