//! Threads that sleep on the bells of many consumers at once.
//!
//! A watcher arms a bell of its own, copies its table of sleeping consumers, and sleeps on its own
//! bell and theirs, each with the token from its arming. Whoever changes the table then rings the
//! watcher's bell. So a ring of any bell, or a new entry, either ends the sleep or prevents it.
//!
//! Without `futex_waitv` a watcher has room for one consumer, and sleeps on that one's bell alone.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::thread::{ThreadOptions, lock};
use super::timer::{Callback, Timer};
use crate::consumer::Waker;
use crate::error::Error;
use crate::layout::bell::Bell;
use crate::sys::futex;

/// A sleep on one bell lasts no longer. Nobody can ring a bell whose page a truncation has taken
/// away, and the thread would never end.
const LONGEST_SLEEP: Duration = Duration::from_secs(600);

/// The threads that wait for the consumers of one pool. They end with the last consumer.
pub(super) struct WaitThreads {
    options: ThreadOptions,
    /// Ends naps and pauses. A sleep on many bells takes too long to enter for the watchers to do that.
    pub(super) timer: Arc<Timer>,
    watchers: Mutex<Vec<Weak<Watcher>>>,
}

impl WaitThreads {
    pub(super) fn start(options: &ThreadOptions) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self { options: options.clone(), timer: Timer::start(options)?, watchers: Mutex::default() }))
    }

    /// A slot for the consumer of `waker`, at a new watcher if the others are full.
    pub(super) fn reserve_slot(&self, waker: &Waker) -> Result<Slot, Error> {
        let mut watchers = lock(&self.watchers);
        watchers.retain(|watcher| watcher.strong_count() > 0);
        if let Some(slot) = watchers.iter().find_map(|watcher| watcher.upgrade()?.reserve_slot(waker)) {
            return Ok(slot);
        }
        let watcher = Watcher::start(&self.options)?;
        watchers.push(Arc::downgrade(&watcher));
        Ok(watcher.reserve_slot(waker).expect("a new watcher has room"))
    }
}

/// A consumer that has armed its bell.
#[derive(Clone)]
struct Sleeper {
    /// Keeps the bell mapped while the watcher sleeps on it.
    waker: Waker,
    token: u32,
    on_ring: Callback,
}

#[derive(Clone)]
enum Entry {
    Free,
    /// The slot's consumer is not asleep.
    Reserved,
    Sleeping(Sleeper),
}

struct Shared {
    /// Empty once the thread is to end.
    table: Mutex<Vec<Entry>>,
    table_changed: Bell,
    has_waitv: bool,
}

/// Dropping it ends the thread.
struct Watcher(Arc<Shared>);

impl Watcher {
    fn start(options: &ThreadOptions) -> Result<Arc<Self>, Error> {
        let has_waitv = futex::can_wait_for_any();
        let slots = if has_waitv { futex::MOST_WORDS - 1 } else { 1 };
        let table = Mutex::new(vec![Entry::Free; slots]);
        let shared = Arc::new(Shared { table, table_changed: Bell::default(), has_waitv });
        let for_thread = Arc::clone(&shared);
        options.spawn(move || for_thread.watch())?;
        Ok(Arc::new(Self(shared)))
    }

    fn reserve_slot(self: Arc<Self>, waker: &Waker) -> Option<Slot> {
        let mut table = lock(&self.0.table);
        let index = table.iter().position(|entry| matches!(entry, Entry::Free))?;
        table[index] = Entry::Reserved;
        drop(table);
        Some(Slot { watcher: self, index, waker: waker.clone() })
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        lock(&self.0.table).clear();
        self.0.table_changed.ring();
    }
}

impl Shared {
    fn watch(&self) {
        loop {
            let own_token = self.table_changed.arm();
            let Some(sleepers) = self.sleepers() else { return };
            self.sleep(own_token, &sleepers);
            self.table_changed.disarm();
            // The kernel names one bell at most, so all are read. That also finds a truncated queue,
            // which makes the whole sleep fail: its bell reads as zero, and no token is zero.
            for (index, sleeper) in sleepers {
                if sleeper.waker.bell().has_changed(sleeper.token) {
                    // In this order, so that the callback's next `Slot::watch` is not undone.
                    self.stop_watching(index, sleeper.token);
                    (sleeper.on_ring)();
                }
            }
        }
    }

    /// A copy of the sleeping entries, with their indices. `None` once the thread is to end.
    fn sleepers(&self) -> Option<Vec<(usize, Sleeper)>> {
        let table = lock(&self.table);
        let sleepers = table.iter().enumerate().filter_map(|(index, entry)| match entry {
            Entry::Sleeping(sleeper) => Some((index, sleeper.clone())),
            Entry::Free | Entry::Reserved => None,
        });
        (!table.is_empty()).then(|| sleepers.collect())
    }

    fn sleep(&self, own_token: u32, sleepers: &[(usize, Sleeper)]) {
        let own_bell = (&self.table_changed, own_token);
        let mut bells = sleepers.iter().map(|(_, sleeper)| (sleeper.waker.bell(), sleeper.token));
        if self.has_waitv {
            Bell::sleep_on_all(std::iter::once(own_bell).chain(bells));
        } else {
            let (bell, token) = bells.next().unwrap_or(own_bell);
            bell.sleep(token, LONGEST_SLEEP);
        }
    }

    /// Leaves the entry alone if its consumer has gone to sleep anew.
    fn stop_watching(&self, index: usize, token: u32) {
        if let Some(entry) = lock(&self.table).get_mut(index)
            && matches!(entry, Entry::Sleeping(sleeper) if sleeper.token == token)
        {
            *entry = Entry::Reserved;
        }
    }
}

/// One consumer's place at a watcher.
pub(super) struct Slot {
    watcher: Arc<Watcher>,
    index: usize,
    waker: Waker,
}

impl Slot {
    /// Has `on_ring` called when the bell, which was armed with `token`, rings. It may also be called for nothing.
    pub(super) fn watch(&self, token: u32, on_ring: &Callback) {
        let shared = &self.watcher.0;
        let mut table = lock(&shared.table);
        // After a sweep that found nothing the token is the same, and the watcher can sleep on.
        if matches!(&table[self.index], Entry::Sleeping(sleeper) if sleeper.token == token) {
            return;
        }
        table[self.index] = Entry::Sleeping(Sleeper { waker: self.waker.clone(), token, on_ring: Arc::clone(on_ring) });
        drop(table);
        shared.table_changed.ring();
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let shared = &self.watcher.0;
        lock(&shared.table)[self.index] = Entry::Free;
        shared.table_changed.ring();
        if !shared.has_waitv {
            // The thread may be asleep on the consumer's bell, where it does not hear its own.
            self.waker.interrupt();
        }
    }
}
