//! What the clones of a daemon queue share: its states, and its drains.
//!
//! Every enqueue sets WAKEUP after its link, and schedules the queue only if it found neither
//! WAKEUP nor DRAINING. A drain goes idle only if WAKEUP is clear. So a drain that meets an append
//! in flight simply ends: that append's own WAKEUP is still to come. A drain that spins for more
//! items is DRAINING all the while, so the spin adds no state.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::ThreadId;
use std::time::Duration;

use super::mailbox::{Mailbox, Receiver};
use super::spin::{Cpu, Spinner};
use super::target::{Host, Target};
use super::thread::lock;
use super::turn::{BUDGET, Drain, Turn, Turns};
use super::unwind::contain;

const WAKEUP: u64 = 1;
const DRAINING: u64 = 2;
const CANCELLED: u64 = 4;
/// The bits above the states count the enqueues in progress.
const ENQUEUER: u64 = 8;

/// The states above, on a cache line that stays with those who enqueue while a drain goes on.
#[repr(align(64))]
#[derive(Default)]
struct State(AtomicU64);

enum Work<T> {
    Item(T),
    Nested(Turn),
}

pub(super) type Callback<T> = Box<dyn FnMut(T) + Send>;

/// How much work one item is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ItemSize {
    /// A drain runs many, and may spin for the next.
    Small,
    /// One takes a drain's whole budget.
    Batch,
}

/// Where a queue runs. Under one lock, so the turn that counts is always for the present target.
struct Route {
    target: Target,
    turns: Turns,
    /// The thread that is draining the queue.
    drainer: Option<ThreadId>,
    /// Where the last enqueue that found the queue idle ran.
    woken_from: Cpu,
}

/// What only a drain uses.
struct Runner<T> {
    callback: Callback<T>,
    spinner: Spinner,
}

pub(super) struct Core<T> {
    state: State,
    /// A copy of CANCELLED, which a drain can read for each item without disturbing `state`.
    is_cancelled: AtomicBool,
    /// Whether the target has changed since the drain in progress began.
    has_moved: AtomicBool,
    mailbox: Mailbox<Work<T>>,
    /// Locked for the length of a drain. `None` after `cancel_and_wait`.
    runner: Mutex<Option<Runner<T>>>,
    /// Once cancelled: the items that did not run.
    unrun_items: Mutex<Vec<T>>,
    route: Mutex<Route>,
    item_size: ItemSize,
    panics: AtomicU64,
}

impl<T> Core<T> {
    pub(super) fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    pub(super) fn panics(&self) -> u64 {
        self.panics.load(Relaxed)
    }
}

impl<T: Send + 'static> Core<T> {
    pub(super) fn new(target: &Target, item_size: ItemSize, callback: Callback<T>) -> Self {
        let route =
            Route { target: target.clone(), turns: Turns::default(), drainer: None, woken_from: Cpu::default() };
        Self {
            state: State::default(),
            is_cancelled: AtomicBool::new(false),
            has_moved: AtomicBool::new(false),
            mailbox: Mailbox::new(),
            runner: Mutex::new(Some(Runner { callback, spinner: Spinner::default() })),
            unrun_items: Mutex::default(),
            route: Mutex::new(route),
            item_size,
            panics: AtomicU64::new(0),
        }
    }

    /// Gives the item back if the queue is cancelled.
    pub(super) fn enqueue(self: &Arc<Self>, item: T) -> Result<(), T> {
        if !self.begin_enqueue() {
            return Err(item);
        }
        self.finish_enqueue(Work::Item(item));
        Ok(())
    }

    /// False if the queue is cancelled. Otherwise a cancellation waits for `finish_enqueue`.
    fn begin_enqueue(&self) -> bool {
        // Without this look, refused enqueues could keep a cancellation waiting for ever.
        if self.is_cancelled() {
            return false;
        }
        let is_open = self.state.0.fetch_add(ENQUEUER, Acquire) & CANCELLED == 0;
        if !is_open {
            self.state.0.fetch_sub(ENQUEUER, Release);
        }
        is_open
    }

    fn finish_enqueue(self: &Arc<Self>, work: Work<T>) {
        self.mailbox.push(work);
        // Release pairs with the drain's clearing of WAKEUP: it then finds the link.
        let before = self.state.0.fetch_or(WAKEUP, AcqRel);
        self.state.0.fetch_sub(ENQUEUER, Release);
        if before & (WAKEUP | DRAINING) == 0 {
            let mut route = lock(&self.route);
            route.woken_from = Cpu::current();
            self.schedule(route);
        }
    }

    /// Asks the present target for a turn, in place of any that the queue waits for.
    fn schedule(self: &Arc<Self>, mut route: MutexGuard<'_, Route>) {
        let turn = route.turns.issue(self.clone());
        let target = route.target.clone();
        drop(route);
        target.schedule(turn);
    }

    /// Changes the target, lets go of `topology`, and moves a turn that waits. Returns the old target.
    pub(super) fn move_to(self: &Arc<Self>, target: &Target, topology: MutexGuard<'_, ()>) -> Target {
        let mut route = lock(&self.route);
        let old_target = std::mem::replace(&mut route.target, target.clone());
        self.has_moved.store(true, Relaxed);
        drop(topology);
        if route.turns.is_waiting() {
            self.schedule(route);
        }
        old_target
    }

    pub(super) fn is_drained_by_this_thread(&self) -> bool {
        lock(&self.route).drainer == Some(std::thread::current().id())
    }

    fn count_panic(&self, work: impl FnOnce()) {
        if contain(work).is_none() {
            self.panics.fetch_add(1, Relaxed);
        }
    }

    /// Runs work until none can be reached, and returns true, or until it must stop. It spins for
    /// more only if it is given the pool's flag `others_wait`.
    fn run_work(&self, runner: &mut Runner<T>, budget: &mut u32, others_wait: Option<&AtomicBool>) -> bool {
        let cost = match self.item_size {
            ItemSize::Small => 1,
            ItemSize::Batch => BUDGET,
        };
        let mut receiver = self.mailbox.receiver();
        while *budget > 0 && !self.is_cancelled() {
            let mut work = receiver.next();
            if let (None, Some(others_wait)) = (&work, others_wait) {
                work = runner.spinner.spin(|| self.poll(&mut receiver, others_wait));
            }
            match work {
                Some(Work::Item(item)) => {
                    *budget = budget.saturating_sub(cost);
                    self.count_panic(|| (runner.callback)(item));
                }
                Some(Work::Nested(turn)) => turn.run_nested(budget),
                None => return true,
            }
        }
        // A queue that may spin asks for another turn even without work, in which to go on spinning.
        others_wait.is_none() && self.mailbox.is_empty()
    }

    /// One look for work during a spin.
    fn poll(&self, receiver: &mut Receiver<'_, Work<T>>, others_wait: &AtomicBool) -> ControlFlow<Option<Work<T>>> {
        // The Acquire in `is_empty` pairs with the push, so an item that was enqueued after a move
        // is seen only together with `has_moved`, and is left to the new target.
        let is_empty = self.mailbox.is_empty();
        if self.has_moved.load(Relaxed) || self.is_cancelled() || others_wait.load(Relaxed) {
            return ControlFlow::Break(None);
        }
        if !is_empty && let Some(work) = receiver.next() {
            return ControlFlow::Break(Some(work));
        }
        ControlFlow::Continue(())
    }

    fn refuse_further_work(&self) {
        // The copy first, so that no item starts once an enqueue has been refused.
        self.is_cancelled.store(true, Relaxed);
        self.state.0.fetch_or(CANCELLED, AcqRel);
    }

    /// Refuses further work, keeps the items that wait, and cancels the nested queues that do.
    fn cancel(&self) {
        self.refuse_further_work();
        // Acquire pairs with the end of `finish_enqueue`. Sleeping lets a thread of lower priority get there.
        while self.state.0.load(Acquire) >= ENQUEUER {
            std::thread::sleep(Duration::from_micros(50));
        }
        let mut nested = Vec::new();
        for work in self.mailbox.receiver() {
            match work {
                Work::Item(item) => lock(&self.unrun_items).push(item),
                Work::Nested(turn) => nested.push(turn),
            }
        }
        // The mailbox is unlocked by now. A refusal may drop a callback's state, which may cancel this queue.
        nested.into_iter().for_each(Turn::refuse);
    }

    /// Cancels, waits for a drain in progress, drops the callback, and returns the items that did not run.
    pub(super) fn cancel_and_wait(&self) -> Vec<T> {
        self.refuse_further_work();
        let runner = lock(&self.runner).take();
        self.cancel();
        self.count_panic(|| drop(runner));
        std::mem::take(&mut lock(&self.unrun_items))
    }
}

impl<T: Send + 'static> Drain for Core<T> {
    fn drain(self: Arc<Self>, turn: u64, budget: &mut u32, others_wait: Option<&AtomicBool>) {
        let mut route = lock(&self.route);
        if !route.turns.claim(turn) {
            return;
        }
        route.drainer = Some(std::thread::current().id());
        self.has_moved.store(false, Relaxed);
        let may_spin = self.item_size == ItemSize::Small && route.woken_from.is_another();
        drop(route);
        // Whoever scheduled the queue left WAKEUP set and DRAINING clear, so this swaps the two.
        self.state.0.fetch_xor(WAKEUP | DRAINING, AcqRel);
        let others_wait = others_wait.filter(|_| may_spin);
        let is_done = lock(&self.runner).as_mut().is_none_or(|runner| self.run_work(runner, budget, others_wait));
        if !is_done {
            self.state.0.fetch_or(WAKEUP, Relaxed);
        }
        lock(&self.route).drainer = None;
        let before = self.state.0.fetch_and(!DRAINING, AcqRel);
        if before & (WAKEUP | CANCELLED) == WAKEUP {
            self.schedule(lock(&self.route));
        }
    }

    fn orphan(&self, turn: u64) {
        let is_latest = lock(&self.route).turns.claim(turn);
        if is_latest {
            self.cancel();
        }
    }
}

impl<T: Send + 'static> Host for Core<T> {
    fn admit(self: Arc<Self>, turn: Turn) {
        if self.begin_enqueue() { self.finish_enqueue(Work::Nested(turn)) } else { turn.refuse() }
    }

    fn target(&self) -> Target {
        lock(&self.route).target.clone()
    }
}

/// The last reference may be a worker's, which must outlive whatever the user's drops do.
impl<T> Drop for Core<T> {
    fn drop(&mut self) {
        let runner = lock(&self.runner).take();
        contain(|| drop(runner));
        // One by one: a second panic in the drop of a vector would abort the process.
        for item in lock(&self.unrun_items).drain(..) {
            contain(|| drop(item));
        }
    }
}
