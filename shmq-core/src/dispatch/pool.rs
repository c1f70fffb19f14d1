//! The threads at the bottom of every chain of targets.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, Weak};
use std::time::Duration;

use super::thread::{ThreadOptions, lock, wait_while};
use super::turn::Turn;
use super::watcher::WaitThreads;
use crate::error::Error;

/// A pool is stalled when work has waited this long while no turn started.
const STALL: Duration = Duration::from_millis(20);

/// When a pool adds a thread to those that it started with.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Growth {
    Never,
    WhenStalled,
    /// Whenever a turn finds no idle thread.
    AtOnce,
}

impl Growth {
    /// An added thread ends when it has been idle this long.
    fn idle_timeout(self) -> Duration {
        Duration::from_secs(if self == Self::AtOnce { 1 } else { 10 })
    }
}

#[derive(Default)]
struct State {
    turns: VecDeque<Turn>,
    idle_threads: usize,
    /// It changes whenever a turn starts.
    progress: u64,
    /// Whether the supervisor is timing the pool, or has been asked to.
    is_supervised: bool,
    is_closed: bool,
}

impl State {
    fn lacks_threads(&self) -> bool {
        self.turns.len() > self.idle_threads
    }
}

struct Shared {
    options: ThreadOptions,
    growth: Growth,
    state: Mutex<State>,
    /// Whether `turns` has any, for a spinning drain to read without the lock.
    has_turns: AtomicBool,
    wake_worker: Condvar,
    wake_supervisor: Condvar,
}

/// Dropping it ends the threads, once nothing waits.
pub(super) struct Pool {
    shared: Arc<Shared>,
    wait_threads: Mutex<Weak<WaitThreads>>,
}

impl Pool {
    pub(super) fn start(options: &ThreadOptions, threads: usize, growth: Growth) -> Result<Self, Error> {
        let shared = Arc::new(Shared {
            options: options.clone(),
            growth,
            state: Mutex::default(),
            has_turns: AtomicBool::new(false),
            wake_worker: Condvar::new(),
            wake_supervisor: Condvar::new(),
        });
        // Made first, so that its drop ends the threads if a later one cannot start.
        let pool = Self { shared, wait_threads: Mutex::default() };
        for _ in 0..threads.max(1) {
            pool.shared.add_worker(None)?;
        }
        if growth == Growth::WhenStalled {
            let shared = Arc::clone(&pool.shared);
            options.spawn(move || shared.supervise())?;
        }
        Ok(pool)
    }

    pub(super) fn options(&self) -> &ThreadOptions {
        &self.shared.options
    }

    /// The threads that wait for the consumers which this pool serves. They have its priority.
    pub(super) fn wait_threads(&self) -> Result<Arc<WaitThreads>, Error> {
        let mut known = lock(&self.wait_threads);
        if let Some(threads) = known.upgrade() {
            return Ok(threads);
        }
        let threads = WaitThreads::start(self.options())?;
        *known = Arc::downgrade(&threads);
        Ok(threads)
    }

    pub(super) fn schedule(&self, turn: Turn) {
        let shared = &self.shared;
        let mut state = lock(&shared.state);
        state.turns.push_back(turn);
        shared.has_turns.store(true, Relaxed);
        let has_idle_thread = state.idle_threads > 0;
        let lacks_threads = state.lacks_threads();
        let needs_supervisor = lacks_threads && !state.is_supervised;
        state.is_supervised |= lacks_threads;
        drop(state);
        if has_idle_thread {
            shared.wake_worker.notify_one();
        }
        match shared.growth {
            Growth::WhenStalled if needs_supervisor => shared.wake_supervisor.notify_one(),
            Growth::AtOnce if lacks_threads => shared.grow(),
            _ => {}
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        lock(&self.shared.state).is_closed = true;
        self.shared.wake_worker.notify_all();
        self.shared.wake_supervisor.notify_all();
    }
}

impl Shared {
    fn add_worker(self: &Arc<Self>, idle_timeout: Option<Duration>) -> Result<(), Error> {
        let shared = Arc::clone(self);
        let work = move || {
            while let Some(turn) = shared.wait_for_turn(idle_timeout) {
                turn.run_on_pool(&shared.has_turns);
            }
        };
        self.options.spawn(work).map(drop)
    }

    fn grow(self: &Arc<Self>) {
        // If no thread is to be had, the turns wait for those that there are, or for the next try.
        let _ = self.add_worker(Some(self.growth.idle_timeout()));
    }

    /// `None` tells the worker to end: the pool is closed, or it has been idle for `idle_timeout`.
    fn wait_for_turn(&self, idle_timeout: Option<Duration>) -> Option<Turn> {
        let mut state = lock(&self.state);
        state.idle_threads += 1;
        state = wait_while(&self.wake_worker, state, idle_timeout, |state| state.turns.is_empty() && !state.is_closed);
        state.idle_threads -= 1;
        let turn = state.turns.pop_front()?;
        state.progress += 1;
        self.has_turns.store(!state.turns.is_empty(), Relaxed);
        Some(turn)
    }

    /// Sleeps until turns outnumber the idle threads, and then adds a thread for each stall.
    fn supervise(self: Arc<Self>) {
        loop {
            let mut state = lock(&self.state);
            state = wait_while(&self.wake_supervisor, state, None, |state| !state.is_supervised && !state.is_closed);
            let progress_before = state.progress;
            state = wait_while(&self.wake_supervisor, state, Some(STALL), |state| !state.is_closed);
            if state.is_closed {
                return;
            }
            state.is_supervised = state.lacks_threads();
            if state.is_supervised && state.progress == progress_before {
                drop(state);
                self.grow();
            }
        }
    }
}
