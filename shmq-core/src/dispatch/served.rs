//! A shared-memory queue's consumer, run by a daemon queue.
//!
//! A futex has no descriptor, so each served consumer has a watcher thread that does its waiting.
//! The consumer goes to the target as an item when there is work, and comes back when there is none.

use std::fmt;
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use super::pool::BUDGET;
use super::queue::DaemonQueue;
use super::release::release_worker;
use super::target::Target;
use super::thread::{ThreadOptions, lock, wait_while};
use super::unwind::contain;
use crate::consumer::{Consumer, Janitor, Waker};
use crate::error::Error;

/// When a handler wants its next call. [`Served::wake`] brings any of these forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// When there are entries.
    Continue,
    /// When there are entries, and after this long at the latest.
    Within(Duration),
    /// After this long, and no sooner whatever arrives: for backing off.
    Pause(Duration),
    /// Never.
    Stop,
}

#[derive(Default)]
struct Requests {
    wake: bool,
    stop: bool,
}

#[derive(Default)]
struct Control {
    requests: Mutex<Requests>,
    changed: Condvar,
}

/// A consumer whose handler is called once at the start and then whenever there are entries.
///
/// The handler should take one batch and return, so that other queues get their turn. If it panics
/// it is not called again. Dead producers are cleared up on the [`release_worker`]. Dropping this
/// is like [`stop`](Self::stop).
///
/// ```
/// use shmq_core::dispatch::{Flow, Served, Target, ThreadOptions};
/// use shmq_core::{Limit, Options, Queue};
/// # let folder = tempfile::tempdir()?;
/// # let queue = Queue::create(folder.path().join("app"), &Options::new())?;
/// let pool = Target::pool(&ThreadOptions::named("drain"), 2)?;
/// let served = Served::on(&pool, queue.consumer()?, |consumer| {
///     let Ok(batch) = consumer.take(Limit::default()) else { return Flow::Stop };
///     batch.records().for_each(|record| println!("{}", record.message().escape_ascii()));
///     batch.ack();
///     Flow::Continue
/// })?;
///
/// let mut producer = queue.producer("web")?;
/// producer.append(b"hello")?;
/// assert!(producer.flush(None));
/// served.stop();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Served {
    control: Arc<Control>,
    waker: Waker,
    watcher: Option<JoinHandle<()>>,
    result: Arc<Mutex<Option<Consumer>>>,
}

fn call(handler: &mut impl FnMut(&mut Consumer) -> Flow, consumer: &mut Consumer) -> Flow {
    contain(|| handler(consumer)).unwrap_or(Flow::Stop)
}

/// A consumer on its way to the target. However the trip ends, the consumer goes home.
struct Visit {
    consumer: Option<Consumer>,
    flow: Flow,
    home: mpsc::Sender<(Consumer, Flow)>,
    queue: DaemonQueue<Visit>,
}

impl Drop for Visit {
    fn drop(&mut self) {
        if let Some(consumer) = self.consumer.take() {
            let _ = self.home.send((consumer, self.flow));
        }
    }
}

impl Served {
    /// Runs `handler` on a thread of its own, which also does the waiting.
    pub fn on_thread(
        options: &ThreadOptions,
        consumer: Consumer,
        mut handler: impl FnMut(&mut Consumer) -> Flow + Send + 'static,
    ) -> Result<Self, Error> {
        Self::start(options, Arc::default(), consumer, move |mut consumer| {
            let flow = call(&mut handler, &mut consumer);
            (consumer, flow)
        })
    }

    /// Runs `handler` on `target`, each call behind whatever else waits there.
    pub fn on(
        target: &Target,
        consumer: Consumer,
        mut handler: impl FnMut(&mut Consumer) -> Flow + Send + 'static,
    ) -> Result<Self, Error> {
        let control = Arc::<Control>::default();
        let (seen, asked) = (Arc::clone(&control), Arc::clone(&control));
        let callback = move |mut visit: Visit| {
            let Some(consumer) = visit.consumer.as_mut().filter(|_| !lock(&seen.requests).stop) else { return };
            visit.flow = call(&mut handler, consumer);
            if matches!(visit.flow, Flow::Continue | Flow::Within(_)) && consumer.has_backlog() {
                let _ = visit.queue.clone().enqueue(visit);
            }
        };
        let queue = Ending(DaemonQueue::with_cost(target, BUDGET, Box::new(callback)));
        let (home, arrivals) = mpsc::channel();
        Self::start(&target.thread_options(), control, consumer, move |consumer| {
            let visit = Visit { consumer: Some(consumer), flow: Flow::Stop, home: home.clone(), queue: queue.get() };
            let _ = queue.get().enqueue(visit);
            loop {
                match arrivals.recv_timeout(Duration::from_millis(50)) {
                    Ok(arrival) => return arrival,
                    // The visit may be waiting for a turn that never comes.
                    Err(_) if queue.get().is_cancelled() || lock(&asked.requests).stop => {
                        drop(queue.get().cancel_and_wait())
                    }
                    Err(_) => {}
                }
            }
        })
    }

    fn start(
        options: &ThreadOptions,
        control: Arc<Control>,
        mut consumer: Consumer,
        mut turn: impl FnMut(Consumer) -> (Consumer, Flow) + Send + 'static,
    ) -> Result<Self, Error> {
        let janitors = DaemonQueue::new(&release_worker()?, |janitor: Arc<Janitor>| janitor.round());
        consumer.delegate = Some(Box::new(move |janitor| janitors.enqueue(janitor).is_ok()));
        let (waker, result) = (consumer.waker(), Arc::new(Mutex::new(None)));
        let (seen, slot) = (Arc::clone(&control), Arc::clone(&result));
        let watcher = options.spawn(move || {
            let mut flow;
            (consumer, flow) = turn(consumer);
            while seen.wait(&mut consumer, flow) {
                (consumer, flow) = turn(consumer);
            }
            *lock(&slot) = Some(consumer);
            // The handler's state goes with it, and `stop` needs this thread to end well.
            contain(|| drop(turn));
        })?;
        Ok(Self { control, waker, watcher: Some(watcher), result })
    }

    /// Has the handler called soon, whether or not there are entries.
    pub fn wake(&self) {
        self.request(|requests| requests.wake = true);
    }

    /// Whether the handler has returned [`Flow::Stop`] or panicked, or its target was cancelled.
    pub fn has_stopped(&self) -> bool {
        lock(&self.result).is_some()
    }

    /// Waits for a call in progress, makes no more, and gives the consumer back. Not for the
    /// handler itself, which returns [`Flow::Stop`] instead.
    pub fn stop(mut self) -> Consumer {
        self.finish().expect("the watcher always leaves the consumer")
    }

    fn request(&self, change: impl FnOnce(&mut Requests)) {
        change(&mut lock(&self.control.requests));
        self.control.changed.notify_one();
        self.waker.wake();
    }

    fn finish(&mut self) -> Option<Consumer> {
        let watcher = self.watcher.take()?;
        self.request(|requests| requests.stop = true);
        watcher.join().ok()?;
        lock(&self.result).take().inspect(|consumer| _ = consumer.was_woken())
    }
}

impl Control {
    /// Waits as `flow` asks, and tells whether the handler is to be called again.
    fn wait(&self, consumer: &mut Consumer, flow: Flow) -> bool {
        let is_calm = |requests: &mut Requests| !requests.wake && !requests.stop;
        match flow {
            Flow::Stop => return false,
            Flow::Pause(pause) => drop(wait_while(&self.changed, lock(&self.requests), Some(pause), is_calm)),
            _ if !is_calm(&mut lock(&self.requests)) => {}
            // The handler meets a failure of the wait when it takes.
            Flow::Continue => drop(consumer.wait(None)),
            Flow::Within(timeout) => drop(consumer.wait(Some(timeout))),
        }
        let mut requests = lock(&self.requests);
        requests.wake = false;
        !requests.stop
    }
}

/// Cancels a daemon queue when the watcher ends, so that the handler is dropped before `stop` returns.
struct Ending(DaemonQueue<Visit>);

impl Ending {
    fn get(&self) -> DaemonQueue<Visit> {
        self.0.clone()
    }
}

impl Drop for Ending {
    fn drop(&mut self) {
        let _ = self.0.cancel_and_wait();
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        self.finish();
    }
}

impl fmt::Debug for Served {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Served").field(&self.waker).finish()
    }
}
