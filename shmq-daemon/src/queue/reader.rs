//! One queue file being served.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shmq_core::dispatch::{Flow, Served, Target, ThreadOptions};
use shmq_core::{Consumer, Error, Limit, Mark, Queue};

use super::stranded::PathHandle;
use crate::delivery::{FanOut, Step};
use crate::mutex::lock;
use crate::relay::RelayFile;

/// How often an idle queue that has lost its file looks whether its producers have gone.
const LINGER_CHECK: Duration = Duration::from_secs(2);

/// Why a queue is no longer served.
#[derive(Debug)]
pub(super) enum Ending {
    /// It was asked to hand its consumer over.
    Yielded,
    /// It has delivered all that it was asked to.
    Drained,
    /// It was asked to drain, and a sink is failing.
    Failing,
    /// A sink will never take anything again.
    Closed,
    /// The queue cannot be read.
    Broken(Error),
    Panicked,
}

/// Where served queues report their id and their ending.
pub(super) type Report = Arc<dyn Fn(u64, Ending) + Send + Sync>;

/// What the main thread wants of the handler. Each is set once.
#[derive(Default)]
struct Requests {
    yields: AtomicBool,
    drains: AtomicBool,
    lingers: AtomicBool,
}

/// A queue file whose consumer this daemon is.
pub(super) struct HeldQueue {
    pub(super) queue: Queue,
    pub(super) file: PathHandle,
    pub(super) consumer: Consumer,
}

/// Keeps a relay from being closed while a queue fills it.
pub(super) type RelayClaim = Arc<()>;

/// A queue with its sinks, which no thread serves yet.
pub(super) struct OpenQueue {
    pub(super) held: HeldQueue,
    pub(super) fan_out: FanOut,
    pub(super) relay_claims: Vec<RelayClaim>,
    /// The queue itself, if it is a relay.
    pub(super) relay: Option<Arc<RelayFile>>,
}

impl OpenQueue {
    pub(super) fn of_relay(relay: &Arc<RelayFile>, consumer: Consumer, fan_out: FanOut) -> Self {
        let held = HeldQueue { queue: relay.queue.clone(), file: PathHandle::default(), consumer };
        Self { held, fan_out, relay_claims: Vec::new(), relay: Some(Arc::clone(relay)) }
    }
}

pub(super) struct ServedQueue {
    pub(super) id: u64,
    pub(super) name: String,
    /// Where the configuration has it.
    pub(super) path: PathBuf,
    pub(super) queue: Queue,
    pub(super) file: PathHandle,
    requests: Arc<Requests>,
    fan_out: Arc<Mutex<FanOut>>,
    served: Served,
    _relay_claims: Vec<RelayClaim>,
}

impl ServedQueue {
    /// Without a `target` it gets a thread of its own.
    pub(super) fn start(
        name: &str,
        path: &Path,
        target: Option<&Target>,
        open: OpenQueue,
        report: Report,
    ) -> Result<Self, Error> {
        static STARTED: AtomicU64 = AtomicU64::new(0);
        let OpenQueue { held: HeldQueue { queue, file, consumer }, fan_out, relay_claims, relay } = open;
        let id = STARTED.fetch_add(1, SeqCst);
        let requests = Arc::<Requests>::default();
        let fan_out = Arc::new(Mutex::new(fan_out));
        let mut handler = Handler { requests: Arc::clone(&requests), mark: None, relay };
        let shared = Arc::clone(&fan_out);
        let handle = move |consumer: &mut Consumer| {
            let mut fan_out = lock(&shared);
            let deliver = || {
                let outcome = handler.deliver_batch(&mut fan_out, consumer);
                if outcome.is_err() {
                    fan_out.close();
                }
                outcome
            };
            let outcome = catch_unwind(AssertUnwindSafe(deliver)).unwrap_or(Err(Ending::Panicked));
            outcome.unwrap_or_else(|ending| {
                report(id, ending);
                Flow::Stop
            })
        };
        let served = match target {
            Some(target) => Served::on(target, consumer, handle),
            None => Served::on_thread(&ThreadOptions::named(name.rsplit('/').next().unwrap_or(name)), consumer, handle),
        }?;
        let name = name.into();
        let path = path.into();
        Ok(Self { id, name, path, queue, file, requests, fan_out, served, _relay_claims: relay_claims })
    }

    fn request(&self, request: &AtomicBool) {
        if !request.swap(true, SeqCst) {
            self.served.wake();
        }
    }

    /// Has it stop after the batch in hand.
    pub(super) fn yield_consumer(&self) {
        self.request(&self.requests.yields);
    }

    /// Has it deliver what has been appended so far, and stop.
    pub(super) fn drain(&self) {
        self.request(&self.requests.drains);
    }

    /// Has it stop once the queue is empty and has no producers.
    pub(super) fn linger(&self) {
        self.request(&self.requests.lingers);
    }

    pub(super) fn is_yielding(&self) -> bool {
        self.requests.yields.load(SeqCst)
    }

    /// Whether its file is known to have been removed or replaced.
    pub(super) fn is_lingering(&self) -> bool {
        self.requests.lingers.load(SeqCst)
    }

    /// For a queue that has reported its ending. Its sinks stay open while the second value is held.
    pub(super) fn dismantle(self) -> (HeldQueue, Arc<Mutex<FanOut>>) {
        (HeldQueue { queue: self.queue, file: self.file, consumer: self.served.stop() }, self.fan_out)
    }
}

struct Handler {
    requests: Arc<Requests>,
    /// How far to drain.
    mark: Option<Mark>,
    relay: Option<Arc<RelayFile>>,
}

impl Handler {
    /// Tells when to call again, or why the queue is no longer served.
    fn deliver_batch(&mut self, fan_out: &mut FanOut, consumer: &mut Consumer) -> Result<Flow, Ending> {
        if self.requests.yields.load(SeqCst) {
            return Err(Ending::Yielded);
        }
        if self.mark.is_none() && self.requests.drains.load(SeqCst) {
            self.mark = Some(consumer.mark().map_err(Ending::Broken)?);
            fan_out.skip_back_off();
        }
        let limit = self.mark.map_or(Limit::default(), |mark| Limit::default().before(mark));
        let mut step = fan_out.step(consumer, limit).map_err(Ending::Broken)?;
        if let Some(relay) = &self.relay {
            relay.show_progress();
        }
        let lingers = self.requests.lingers.load(SeqCst);

        let has_no_producers_left = step == Step::Idle && lingers && !consumer.has_producers();
        if has_no_producers_left {
            // The last producer may have appended after that step, just before it went.
            step = fan_out.step(consumer, limit).map_err(Ending::Broken)?;
        }
        let due = fan_out.tend().into_iter().chain(lingers.then_some(LINGER_CHECK)).min();
        match (step, self.mark) {
            (Step::Closed, _) => Err(Ending::Closed),
            (Step::Idle, mark) if has_no_producers_left || mark.is_some() => Err(Ending::Drained),
            (Step::Failing(_), Some(_)) => Err(Ending::Failing),
            (Step::Failing(pause), None) => Ok(Flow::Pause(due.map_or(pause, |due| due.min(pause)))),
            // A drain must not wait for an append to wake it.
            (_, Some(_)) => Ok(Flow::Pause(Duration::ZERO)),
            (_, None) => Ok(due.map_or(Flow::Continue, Flow::Within)),
        }
    }
}
