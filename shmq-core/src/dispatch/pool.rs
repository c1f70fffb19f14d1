//! The threads at the bottom of every chain of targets.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use super::thread::{ThreadOptions, lock, wait_while};
use super::turn::Turn;
use crate::error::Error;

/// The items that a thread runs from one queue, nested ones included, before it turns to the next.
pub(super) const BUDGET: u32 = 64;
/// A pool in which work has waited this long while nothing started gets another thread.
const STALL: Duration = Duration::from_millis(20);
/// Such a thread ends when it has been idle this long.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Default)]
struct State {
    waiting: VecDeque<Turn>,
    idle: usize,
    started: u64,
    is_supervised: bool,
    is_closed: bool,
}

struct Shared {
    options: ThreadOptions,
    state: Mutex<State>,
    work: Condvar,
    saturation: Condvar,
}

/// Dropping it ends the threads, once nothing waits.
pub(super) struct Pool(Arc<Shared>);

impl Pool {
    /// An `elastic` pool adds threads while all that it has are blocked.
    pub(super) fn start(options: &ThreadOptions, threads: usize, elastic: bool) -> Result<Self, Error> {
        let (state, work, saturation) = Default::default();
        let pool = Self(Arc::new(Shared { options: options.clone(), state, work, saturation }));
        for _ in 0..threads.max(1) {
            pool.0.add_worker(None)?;
        }
        if elastic {
            let shared = Arc::clone(&pool.0);
            options.spawn(move || shared.supervise())?;
        }
        Ok(pool)
    }

    pub(super) fn options(&self) -> &ThreadOptions {
        &self.0.options
    }

    pub(super) fn schedule(&self, turn: Turn) {
        let mut state = lock(&self.0.state);
        state.waiting.push_back(turn);
        let has_idle = state.idle > 0;
        let needs_eye = state.waiting.len() > state.idle && !std::mem::replace(&mut state.is_supervised, true);
        drop(state);
        if has_idle {
            self.0.work.notify_one();
        }
        if needs_eye {
            self.0.saturation.notify_one();
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        lock(&self.0.state).is_closed = true;
        self.0.work.notify_all();
        self.0.saturation.notify_all();
    }
}

impl Shared {
    fn add_worker(self: &Arc<Self>, linger: Option<Duration>) -> Result<(), Error> {
        let shared = Arc::clone(self);
        let work = move || {
            while let Some(turn) = shared.next(linger) {
                turn.run(&mut { BUDGET });
            }
        };
        self.options.spawn(work).map(drop)
    }

    fn next(&self, linger: Option<Duration>) -> Option<Turn> {
        let mut state = lock(&self.state);
        state.idle += 1;
        state = wait_while(&self.work, state, linger, |state| state.waiting.is_empty() && !state.is_closed);
        state.idle -= 1;
        state.started += 1;
        state.waiting.pop_front()
    }

    fn supervise(self: Arc<Self>) {
        loop {
            let state = lock(&self.state);
            let state = wait_while(&self.saturation, state, None, |state| !state.is_supervised && !state.is_closed);
            let started = state.started;
            let mut state = wait_while(&self.saturation, state, Some(STALL), |state| !state.is_closed);
            if state.is_closed {
                return;
            }
            state.is_supervised = state.waiting.len() > state.idle;
            if state.is_supervised && state.started == started {
                drop(state);
                // If no thread is to be had, the next look tries again.
                let _ = self.add_worker(Some(LINGER));
            }
        }
    }
}
