//! Taking turns at a file that several queues write.
//!
//! A sink has the turn from noting the file's end until its write is committed, or for as long as a
//! line of its own may be unfinished. So nothing of this daemon's comes between a position and the
//! lines that belong to it, and no file is rotated while a position points into it.

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use crate::mutex::lock;

#[derive(Default)]
struct State {
    holders: usize,
    /// The tickets of those who wait, so that a flooded queue cannot keep the file to itself.
    waiting: VecDeque<u64>,
    issued: u64,
}

#[derive(Default)]
pub struct FileLock {
    state: Mutex<State>,
    changed: Condvar,
}

/// Dropping it lets the next sink in.
pub struct Turn(Arc<FileLock>);

impl FileLock {
    /// The process's one lock for `path`.
    pub fn of(path: PathBuf) -> Arc<Self> {
        static LOCKS: Mutex<BTreeMap<PathBuf, Weak<FileLock>>> = Mutex::new(BTreeMap::new());
        let mut locks = lock(&LOCKS);
        if let Some(lock) = locks.get(&path).and_then(Weak::upgrade) {
            return lock;
        }
        // Not for each new lock, of which a path with `{tag}` makes hundreds in a row.
        if locks.len().is_power_of_two() {
            locks.retain(|_, lock| lock.strong_count() > 0);
        }
        let lock = Arc::default();
        locks.insert(path, Arc::downgrade(&lock));
        lock
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Takes over the turn that an earlier sink had, without waiting.
    pub fn inherit(self: &Arc<Self>) -> Turn {
        self.state().holders += 1;
        Turn(Arc::clone(self))
    }

    /// Waits for the turn, for `patience` at most.
    pub fn enter(self: &Arc<Self>, patience: Duration) -> Option<Turn> {
        let mut state = self.state();
        let ticket = state.issued;
        state.issued += 1;
        state.waiting.push_back(ticket);
        let is_barred = |state: &mut State| state.holders > 0 || state.waiting.front() != Some(&ticket);
        let waited = self.changed.wait_timeout_while(state, patience, is_barred);
        let (mut state, outcome) = waited.unwrap_or_else(PoisonError::into_inner);
        state.waiting.retain(|&other| other != ticket);
        if outcome.timed_out() {
            self.changed.notify_all();
            return None;
        }
        state.holders += 1;
        Some(Turn(Arc::clone(self)))
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.holders -= 1;
        if !state.waiting.is_empty() {
            self.0.changed.notify_all();
        }
    }
}
