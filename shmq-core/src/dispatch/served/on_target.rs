//! A consumer whose handler runs on a target, and whose waiting is done by shared threads.
//!
//! | The consumer is | It is looked at again by |
//! |---|---|
//! | napping or paused, or its handler's time is up | its pool's timer |
//! | lingering | that timer, and a watcher when its bell rings |
//! | asleep | a watcher of its pool's when its bell rings, and the process's sweeper every two seconds |
//!
//! Each of those calls [`Service::review`], which goes by the state alone. So a call that comes late
//! or for nothing does no harm. The state is never locked while the handler runs.

use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

use super::handler::{Flow, Handler, call};
use crate::consumer::{Consumer, Rest, SWEEP, Waker};
use crate::dispatch::queue::DaemonQueue;
use crate::dispatch::queue_core::ItemSize;
use crate::dispatch::target::Target;
use crate::dispatch::thread::{ThreadOptions, lock};
use crate::dispatch::timer::{Alarm, Callback, Timer};
use crate::dispatch::unwind::contain;
use crate::dispatch::watcher::{Slot, WaitThreads};
use crate::error::Error;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// A call of the handler waits for its turn on the target, or is running.
    Called,
    /// For entries, until the timer ends the nap.
    Napping,
    /// For entries, until the bell rings.
    Asleep,
    /// For `call_at`, whatever arrives.
    Paused,
    Stopped,
}

struct State {
    phase: Phase,
    /// `None` while the handler has it, and once it has been given back.
    consumer: Option<Consumer>,
    /// When the handler is to be called even without entries.
    call_at: Option<Instant>,
    is_wake_requested: bool,
    review_alarm: Alarm,
    sweep_alarm: Alarm,
}

pub(super) struct Service {
    state: Mutex<State>,
    /// Each item is one call of the handler.
    calls: DaemonQueue<()>,
    slot: Slot,
    on_ring: Callback,
    _wait_threads: Arc<WaitThreads>,
}

/// The process's one timer for sweeps, so that the consumers of all pools cost one wake-up together.
fn sweeper() -> Result<Arc<Timer>, Error> {
    static SWEEPER: Mutex<(u32, Weak<Timer>)> = Mutex::new((0, Weak::new()));
    let mut sweeper = lock(&SWEEPER);
    let (started_by, timer) = &*sweeper;
    // A forked child does not have its parent's thread.
    if let Some(timer) = timer.upgrade().filter(|_| *started_by == std::process::id()) {
        return Ok(timer);
    }
    let timer = Timer::start(&ThreadOptions::named("shmq-sweep"))?;
    *sweeper = (std::process::id(), Arc::downgrade(&timer));
    Ok(timer)
}

/// Calls `method` for as long as the service exists.
fn callback(service: &Weak<Service>, method: fn(&Service)) -> Callback {
    let service = service.clone();
    Arc::new(move || {
        if let Some(service) = service.upgrade() {
            method(&service);
        }
    })
}

impl Service {
    /// It takes `consumer` only if it succeeds.
    pub(super) fn start(
        target: &Target,
        waker: &Waker,
        consumer: &mut Option<Consumer>,
        handler: Handler,
    ) -> Result<Arc<Self>, Error> {
        let wait_threads = target.pool_beneath().wait_threads()?;
        let slot = wait_threads.reserve_slot(waker)?;
        let sweeper = sweeper()?;
        let service = Arc::new_cyclic(|this: &Weak<Self>| {
            let state = State {
                phase: Phase::Called,
                consumer: consumer.take(),
                call_at: None,
                is_wake_requested: false,
                review_alarm: Alarm::new(Arc::clone(&wait_threads.timer), callback(this, Self::review)),
                sweep_alarm: Alarm::new(sweeper, callback(this, Self::sweep)),
            };
            let on_ring = callback(this, Self::review);
            let this = this.clone();
            let mut handler = Some(handler);
            let run = move |()| {
                if let Some(service) = this.upgrade() {
                    service.run_handler(&mut handler);
                }
            };
            let calls = DaemonQueue::with_item_size(target, ItemSize::Batch, Box::new(run));
            Self { state: Mutex::new(state), calls, slot, on_ring, _wait_threads: wait_threads }
        });
        let mut state = lock(&service.state);
        state.sweep_alarm.set_to_next_multiple(Duration::from_nanos(SWEEP));
        service.queue_call(state);
        Ok(service)
    }

    pub(super) fn wake(&self) {
        lock(&self.state).is_wake_requested = true;
        self.review();
    }

    pub(super) fn has_stopped(&self) -> bool {
        let state = lock(&self.state);
        state.phase == Phase::Stopped || state.consumer.is_some() && self.calls.is_cancelled()
    }

    /// Drops the handler once it is not running, and gives the consumer back the first time that it is called.
    pub(super) fn stop(&self) -> Option<Consumer> {
        self.calls.cancel_and_wait().ok()?;
        let mut state = lock(&self.state);
        state.phase = Phase::Stopped;
        let mut consumer = state.consumer.take()?;
        consumer.end_rest();
        Some(consumer)
    }

    fn queue_call(&self, mut state: MutexGuard<'_, State>) {
        state.phase = Phase::Called;
        state.review_alarm.set(None);
        // A cancelled target may drop other queues' callbacks in the enqueue, and they may do anything.
        drop(state);
        let _ = self.calls.enqueue(());
    }

    /// On the target: calls the handler, and begins the wait that it asks for.
    fn run_handler(&self, handler: &mut Option<Handler>) {
        let mut state = lock(&self.state);
        state.is_wake_requested = false;
        let Some(mut consumer) = state.consumer.take() else { return };
        drop(state);

        let flow = handler.as_mut().map_or(Flow::Stop, |handler| call(handler, &mut consumer));
        let (phase, longest_wait) = match flow {
            Flow::Continue => (Phase::Napping, None),
            Flow::Within(timeout) => (Phase::Napping, Some(timeout)),
            Flow::Pause(pause) => (Phase::Paused, Some(pause)),
            Flow::Stop => (Phase::Stopped, None),
        };

        let mut state = lock(&self.state);
        state.consumer = Some(consumer);
        state.phase = phase;
        state.call_at = longest_wait.and_then(|wait| Instant::now().checked_add(wait));
        self.call_or_wait(state);
        if phase == Phase::Stopped {
            contain(|| drop(handler.take()));
        }
    }

    fn review(&self) {
        self.call_or_wait(lock(&self.state));
    }

    /// Has the handler called if that is due, and otherwise arranges the next review.
    fn call_or_wait(&self, mut guard: MutexGuard<'_, State>) {
        let state = &mut *guard;
        if matches!(state.phase, Phase::Called | Phase::Stopped) {
            return;
        }
        let Some(consumer) = &mut state.consumer else { return };
        consumer.end_rest();
        let is_due = state.is_wake_requested || state.call_at.is_some_and(|at| at <= Instant::now());
        if is_due || state.phase != Phase::Paused && consumer.should_end_wait() {
            return self.queue_call(guard);
        }
        if state.phase == Phase::Paused {
            return state.review_alarm.set(state.call_at);
        }
        state.phase = Phase::Napping;
        let nap = match consumer.prepare_rest() {
            Some(Rest::Sleep { token, .. }) => {
                state.phase = Phase::Asleep;
                self.slot.watch(token, &self.on_ring);
                return state.review_alarm.set(state.call_at);
            }
            Some(Rest::Linger { token, duration }) => {
                self.slot.watch(token, &self.on_ring);
                duration
            }
            Some(Rest::Nap { duration, .. }) => duration,
            // News has come since the look. Going by way of the timer lets other consumers go first.
            None => Duration::ZERO,
        };
        let nap_end = Instant::now() + nap;
        state.review_alarm.set(Some(state.call_at.map_or(nap_end, |at| at.min(nap_end))));
    }

    /// On the sweeper. A consumer that is not asleep sweeps by itself, when it looks for entries.
    fn sweep(&self) {
        let mut state = lock(&self.state);
        state.sweep_alarm.set_to_next_multiple(Duration::from_nanos(SWEEP));
        if state.phase != Phase::Asleep {
            return;
        }
        let janitor = state.consumer.as_mut().and_then(Consumer::sweep_without_janitor);
        self.call_or_wait(state);
        // With the state unlocked, so that no record waits for it, and here, so that no other thread is woken.
        if let Some(janitor) = janitor {
            janitor.round();
        }
    }
}
