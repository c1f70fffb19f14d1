//! One thread that calls back at set times, for any number of alarms.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use super::thread::{ThreadOptions, lock, wait_while};
use crate::error::Error;

/// What a shared thread calls. It must not block, since others wait behind it.
pub(super) type Callback = Arc<dyn Fn() + Send + Sync>;

/// When an alarm is due, and a number that tells it from others that are due then.
type Key = (Instant, u64);

#[derive(Default)]
struct State {
    alarms: BTreeMap<Key, Callback>,
    is_closed: bool,
}

impl State {
    fn first_due(&self) -> Option<Instant> {
        self.alarms.first_key_value().map(|((due, _), _)| *due)
    }
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

/// Dropping it ends the thread.
pub(super) struct Timer {
    shared: Arc<Shared>,
    started_at: Instant,
}

impl Timer {
    pub(super) fn start(options: &ThreadOptions) -> Result<Arc<Self>, Error> {
        let shared = Arc::<Shared>::default();
        let for_thread = Arc::clone(&shared);
        options.spawn(move || {
            while let Some(callback) = for_thread.wait_for_alarm() {
                callback();
            }
        })?;
        Ok(Arc::new(Self { shared, started_at: Instant::now() }))
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        lock(&self.shared.state).is_closed = true;
        self.shared.changed.notify_one();
    }
}

impl Shared {
    /// Takes the first alarm once it is due. `None` once the timer has been dropped.
    fn wait_for_alarm(&self) -> Option<Callback> {
        let mut state = lock(&self.state);
        while !state.is_closed {
            let due = state.first_due();
            let time_left = due.map(|due| due.saturating_duration_since(Instant::now()));
            if time_left == Some(Duration::ZERO) {
                return state.alarms.pop_first().map(|(_, callback)| callback);
            }
            state = wait_while(&self.changed, state, time_left, |state| state.first_due() == due && !state.is_closed);
        }
        None
    }
}

/// Goes off once each time that it is set. A call that has begun may outlast a new setting or a drop.
pub(super) struct Alarm {
    timer: Arc<Timer>,
    callback: Callback,
    number: u64,
    due: Option<Instant>,
}

impl Alarm {
    pub(super) fn new(timer: Arc<Timer>, callback: Callback) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        Self { timer, callback, number: MADE.fetch_add(1, Relaxed), due: None }
    }

    /// Replaces the last setting. `None` means never.
    pub(super) fn set(&mut self, due: Option<Instant>) {
        let mut state = lock(&self.timer.shared.state);
        let first_before = state.first_due();
        if let Some(old) = std::mem::replace(&mut self.due, due) {
            state.alarms.remove(&(old, self.number));
        }
        let Some(due) = due else { return };
        state.alarms.insert((due, self.number), Arc::clone(&self.callback));
        drop(state);
        if first_before.is_none_or(|first| due < first) {
            self.timer.shared.changed.notify_one();
        }
    }

    /// Sets it to the next multiple of `period` since the timer started, so that all alarms with
    /// this period cost one wake-up together.
    pub(super) fn set_to_next_multiple(&mut self, period: Duration) {
        let periods = self.timer.started_at.elapsed().as_nanos() / period.as_nanos() + 1;
        self.set(Some(self.timer.started_at + period * periods as u32));
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        self.set(None);
    }
}
