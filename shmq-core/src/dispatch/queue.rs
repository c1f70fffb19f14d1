//! The daemon queue and its states.
//!
//! Every enqueue sets WAKEUP after its link, and schedules the queue only if it found neither
//! WAKEUP nor DRAINING. A drain goes idle only if WAKEUP is clear. So a drain that meets an append
//! in flight simply ends: that append's own WAKEUP is still to come.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::ThreadId;
use std::time::Duration;

use super::mailbox::Mailbox;
use super::target::{Host, Kind, Target};
use super::thread::lock;
use super::turn::{Drain, Turn, Turns};
use super::unwind::contain;
use crate::error::{Error, ErrorKind};

const WAKEUP: u64 = 1;
const DRAINING: u64 = 2;
const CANCELLED: u64 = 4;
/// The bits above the states count the enqueues in progress.
const ENQUEUER: u64 = 8;

/// The item that a cancelled queue refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cancelled<T>(pub T);

impl<T> fmt::Debug for Cancelled<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Cancelled(..)")
    }
}

impl<T> fmt::Display for Cancelled<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the daemon queue has been cancelled")
    }
}

impl<T> std::error::Error for Cancelled<T> {}

enum Work<T> {
    Item(T),
    Nested(Turn),
}

type Callback<T> = Box<dyn FnMut(T) + Send>;

/// Where a queue runs. Under one lock, so the turn that counts is always for the present target.
struct Route {
    target: Target,
    turns: Turns,
    /// The thread that is draining the queue.
    drainer: Option<ThreadId>,
}

struct Core<T> {
    state: AtomicU64,
    mailbox: Mailbox<Work<T>>,
    /// Locked for the length of a drain.
    callback: Mutex<Option<Callback<T>>>,
    /// Once cancelled: the items that did not run.
    left: Mutex<Vec<T>>,
    route: Mutex<Route>,
    /// What one item takes from a drain's budget.
    cost: u32,
    panics: AtomicU64,
}

/// A queue that runs a callback for each item, in order and one at a time. Clones are the same
/// queue. Dropping the last one lets the items that wait run.
pub struct DaemonQueue<T>(Arc<Core<T>>);

impl<T: Send + 'static> DaemonQueue<T> {
    /// A queue whose `callback` runs on `target`. If the callback panics, that item is lost, the
    /// panic is [counted](Self::panics), and the queue goes on with the next.
    pub fn new(target: &Target, callback: impl FnMut(T) + Send + 'static) -> Self {
        Self::with_cost(target, 1, Box::new(callback))
    }

    pub(super) fn with_cost(target: &Target, cost: u32, callback: Callback<T>) -> Self {
        Self(Arc::new(Core {
            state: AtomicU64::new(0),
            mailbox: Mailbox::new(),
            callback: Mutex::new(Some(callback)),
            left: Mutex::default(),
            route: Mutex::new(Route { target: target.clone(), turns: Turns::default(), drainer: None }),
            cost,
            panics: AtomicU64::new(0),
        }))
    }

    /// Appends an item. Only an enqueue that finds the queue idle wakes anybody. An item that is
    /// accepted is either run or returned by [`cancel_and_wait`](Self::cancel_and_wait).
    pub fn enqueue(&self, item: T) -> Result<(), Cancelled<T>> {
        if !self.0.enter() {
            return Err(Cancelled(item));
        }
        self.0.push(Work::Item(item));
        Ok(())
    }

    /// This queue as the target of others, whose callbacks then never run beside its own or each
    /// other's. Each drain has a budget and then goes to the back. If this queue is cancelled, they
    /// are too, as soon as they have work.
    pub fn as_target(&self) -> Target {
        Target(Kind::Queue(self.0.clone()))
    }

    /// Has later drains run on `target`. A drain in progress finishes on the old target, and a
    /// queue that waits for its turn moves at once. It refuses, with [`ErrorKind::InvalidInput`], a
    /// target that leads back to this queue.
    pub fn set_target(&self, target: &Target) -> Result<(), Error> {
        static TOPOLOGY: Mutex<()> = Mutex::new(());
        let topology = lock(&TOPOLOGY);
        let is_this = |link: Target| matches!(&link.0, Kind::Queue(host) if std::ptr::addr_eq(&**host, &*self.0));
        if target.chain().any(is_this) {
            let cause = "cannot set the target: it leads back to this daemon queue; targets must end in a thread";
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        let mut route = lock(&self.0.route);
        let old_target = std::mem::replace(&mut route.target, target.clone());
        drop(topology);
        if route.turns.is_waiting() {
            self.0.schedule(route);
        } else {
            drop(route);
        }
        // With no lock held, since the last reference to a queue drops its callback's state.
        drop(old_target);
        Ok(())
    }

    /// Cancels the queue, and returns once no callback of its own, or of a queue that targets it,
    /// is running or will run. It gives back the items that did not run; a second call finds none.
    ///
    /// Called from one of those callbacks it would wait for itself, so there it fails with
    /// [`ErrorKind::InvalidInput`] and changes nothing.
    pub fn cancel_and_wait(&self) -> Result<Vec<T>, Error> {
        let core = &*self.0;
        if lock(&core.route).drainer == Some(std::thread::current().id()) {
            let cause = "cannot cancel a daemon queue from its own callback; cancel it from another thread";
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        core.state.fetch_or(CANCELLED, AcqRel);
        let callback = lock(&core.callback).take();
        core.cancel();
        core.count_panic(|| drop(callback));
        Ok(std::mem::take(&mut lock(&core.left)))
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.0.state.load(Relaxed) & CANCELLED != 0
    }

    /// How many times the callback has panicked, in a call or when its state was dropped.
    pub fn panics(&self) -> u64 {
        self.0.panics.load(Relaxed)
    }
}

impl<T: Send + 'static> Core<T> {
    /// Begins an enqueue, which `push` then ends, unless the queue is cancelled.
    fn enter(&self) -> bool {
        if self.state.load(Relaxed) & CANCELLED != 0 {
            return false;
        }
        let is_open = self.state.fetch_add(ENQUEUER, Acquire) & CANCELLED == 0;
        if !is_open {
            self.state.fetch_sub(ENQUEUER, Release);
        }
        is_open
    }

    fn push(self: &Arc<Self>, work: Work<T>) {
        self.mailbox.push(work);
        // Release pairs with the drain's clearing of WAKEUP: it then finds the link.
        let before = self.state.fetch_or(WAKEUP, AcqRel);
        self.state.fetch_sub(ENQUEUER, Release);
        if before & (WAKEUP | DRAINING) == 0 {
            self.schedule(lock(&self.route));
        }
    }

    /// Asks the present target for a turn, in place of any that the queue waits for.
    fn schedule(self: &Arc<Self>, mut route: MutexGuard<'_, Route>) {
        let turn = route.turns.issue(self.clone());
        let target = route.target.clone();
        drop(route);
        target.schedule(turn);
    }

    fn count_panic(&self, work: impl FnOnce()) {
        if contain(work).is_none() {
            self.panics.fetch_add(1, Relaxed);
        }
    }

    /// Runs work until none can be reached, and returns true, or until it must stop.
    fn run(&self, callback: &mut Callback<T>, budget: &mut u32) -> bool {
        let mut mailbox = self.mailbox.open();
        while *budget > 0 && self.state.load(Relaxed) & CANCELLED == 0 {
            match mailbox.next() {
                Some(Work::Item(item)) => {
                    *budget = budget.saturating_sub(self.cost);
                    self.count_panic(|| callback(item));
                }
                Some(Work::Nested(turn)) => turn.run(budget),
                None => return true,
            }
        }
        false
    }

    /// Refuses further work, keeps the items that wait, and cancels the nested queues that do.
    fn cancel(&self) {
        self.state.fetch_or(CANCELLED, AcqRel);
        // Acquire pairs with the end of `push`. Sleeping lets a thread of lower priority get there.
        while self.state.load(Acquire) >= ENQUEUER {
            std::thread::sleep(Duration::from_micros(50));
        }
        let mut nested = Vec::new();
        for work in self.mailbox.open() {
            match work {
                Work::Item(item) => lock(&self.left).push(item),
                Work::Nested(turn) => nested.push(turn),
            }
        }
        // With the mailbox closed: this may drop a callback's state, which may cancel this queue.
        nested.into_iter().for_each(Turn::refuse);
    }
}

impl<T: Send + 'static> Drain for Core<T> {
    fn drain(self: Arc<Self>, turn: u64, budget: &mut u32) {
        let mut route = lock(&self.route);
        if !route.turns.claim(turn) {
            return;
        }
        route.drainer = Some(std::thread::current().id());
        drop(route);
        // Whoever scheduled the queue left WAKEUP set and DRAINING clear.
        self.state.fetch_xor(WAKEUP | DRAINING, AcqRel);
        let is_done = lock(&self.callback).as_mut().is_none_or(|callback| self.run(callback, budget));
        if !is_done {
            self.state.fetch_or(WAKEUP, Relaxed);
        }
        lock(&self.route).drainer = None;
        if self.state.fetch_and(!DRAINING, AcqRel) & (WAKEUP | CANCELLED) == WAKEUP {
            self.schedule(lock(&self.route));
        }
    }

    fn orphan(&self, turn: u64) {
        let counts = lock(&self.route).turns.claim(turn);
        if counts {
            self.cancel();
        }
    }
}

impl<T: Send + 'static> Host for Core<T> {
    fn admit(self: Arc<Self>, turn: Turn) {
        if self.enter() { self.push(Work::Nested(turn)) } else { turn.refuse() }
    }

    fn target(&self) -> Target {
        lock(&self.route).target.clone()
    }
}

/// The last reference may be a worker's, which must outlive whatever the user's drops do.
impl<T> Drop for Core<T> {
    fn drop(&mut self) {
        let callback = lock(&self.callback).take();
        contain(|| drop(callback));
        // One by one: a second panic in the drop of a vector would abort the process.
        for item in lock(&self.left).drain(..) {
            contain(|| drop(item));
        }
    }
}

impl<T> Clone for DaemonQueue<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> fmt::Debug for DaemonQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DaemonQueue").field("cancelled", &(self.0.state.load(Relaxed) & CANCELLED != 0)).finish()
    }
}
