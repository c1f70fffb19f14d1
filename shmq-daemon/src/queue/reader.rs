//! The consumer of one file, be it a queue or a relay, and the thread that drains it into its sinks.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shmq_core::dispatch::{Flow, Served, Target, ThreadOptions};
use shmq_core::internal::serve;
use shmq_core::{Consumer, Limit, Mark};

use super::fan_out::{FanOut, Step};
use crate::mutex::lock;
use crate::sink::Interrupt;
use crate::task::{Ending, Facts, Report};

/// How often an idle queue that has lost its file looks whether its producers have gone.
const LINGER_CHECK: Duration = Duration::from_secs(2);

/// Sinks that may hold the turn at a file, which ends in half a line of theirs.
pub type Sinks = Arc<Mutex<FanOut>>;

/// What the main thread and the handler tell each other during one run.
#[derive(Default)]
struct Shared {
    pauses: AtomicBool,
    drains: AtomicBool,
    is_hurried: AtomicBool,
    ends_when_empty: AtomicBool,
    ends_when_deserted: AtomicBool,
    interrupt: Interrupt,
    /// What held the latest batch up, if anything did.
    is_failing: AtomicBool,
    is_busy: AtomicBool,
}

pub struct Reader {
    /// `None` while it runs.
    consumer: Option<Consumer>,
    served: Option<Served>,
    shared: Arc<Shared>,
    /// They stay open after a run, until those of the next have claimed their unfinished lines.
    sinks: Option<Sinks>,
    progress: Arc<AtomicU64>,
}

impl Reader {
    pub fn new(consumer: Consumer) -> Self {
        Self { consumer: Some(consumer), served: None, shared: Arc::default(), sinks: None, progress: Arc::default() }
    }

    /// `None` while it runs.
    pub fn consumer(&mut self) -> Option<&mut Consumer> {
        self.consumer.as_mut()
    }

    /// Gives it the sinks for its next run, which go on from its checkpoint.
    pub fn connect(&mut self, mut fan_out: FanOut) {
        self.consumer.iter().for_each(|consumer| fan_out.resume(consumer, &self.progress));
        self.sinks = Some(Arc::new(Mutex::new(fan_out)));
        self.shared = Arc::default();
    }

    /// Runs it on `target`, or else on a thread of its own with this `name`.
    pub fn start(&mut self, target: Option<&Target>, name: &str, report: Report) -> Result<(), String> {
        let sinks = self.sinks.clone().ok_or("it has no sinks")?;
        let mut handler = Handler { shared: Arc::clone(&self.shared), mark: None };
        let interrupt = self.shared.interrupt.clone();
        let handle = move |consumer: &mut Consumer| {
            let mut fan_out = lock(&sinks);
            let deliver = || handler.deliver_batch(&mut fan_out, consumer).inspect_err(|_| fan_out.close());
            let outcome = interrupt.during(|| catch_unwind(AssertUnwindSafe(deliver)));
            outcome.unwrap_or_else(|_| Err(Ending::Failed("the daemon has a bug".into()))).unwrap_or_else(|ending| {
                report(ending);
                Flow::Stop
            })
        };
        let options = ThreadOptions::named(name.rsplit('/').next().unwrap_or(name));
        self.served = Some(serve(target, &options, &mut self.consumer, handle).map_err(|error| error.to_string())?);
        Ok(())
    }

    fn request(&self, request: &AtomicBool) {
        if let (false, Some(served)) = (request.swap(true, SeqCst), &self.served) {
            served.wake();
        }
    }

    /// Has it end after the batch in hand.
    pub fn pause(&self) {
        self.request(&self.shared.pauses);
    }

    /// Has it end now, even if a sink is waiting for its destination.
    pub fn interrupt(&self) {
        self.shared.interrupt.raise();
        self.pause();
    }

    /// Has it deliver what has been appended so far, and end. If it `is_hurried`, a failing sink is tried at once.
    pub fn drain(&self, is_hurried: bool) {
        self.shared.is_hurried.store(is_hurried, SeqCst);
        self.shared.is_failing.store(false, SeqCst);
        self.request(&self.shared.drains);
    }

    pub fn end_when_empty(&self) {
        self.request(&self.shared.ends_when_empty);
    }

    /// Has it end once the file is empty and has no producers.
    pub fn end_when_deserted(&self) {
        self.request(&self.shared.ends_when_deserted);
    }

    /// Takes the consumer back from a run that has reported its ending.
    pub fn join(&mut self) {
        if let Some(served) = self.served.take() {
            self.consumer = Some(served.stop());
        }
    }

    pub fn facts(&self) -> Facts {
        let is_failing = self.shared.is_failing.load(SeqCst);
        let is_stuck = is_failing || self.shared.is_busy.load(SeqCst);
        Facts { is_failing, is_stuck, progress: self.progress.load(SeqCst), ..Facts::default() }
    }

    /// Lets go of the file. One that still runs is left to the end of the process, which is as safe as a crash.
    pub fn close(mut self) -> Option<Sinks> {
        std::mem::forget(self.served.take());
        self.sinks
    }
}

struct Handler {
    shared: Arc<Shared>,
    /// How far to drain.
    mark: Option<Mark>,
}

impl Handler {
    /// Tells when to call again, or why the run ends.
    fn deliver_batch(&mut self, fan_out: &mut FanOut, consumer: &mut Consumer) -> Result<Flow, Ending> {
        let shared = &*self.shared;
        let broken = |error: shmq_core::Error| Ending::Broken(error.to_string());
        if shared.pauses.load(SeqCst) {
            return Err(Ending::Paused);
        }
        if self.mark.is_none() && shared.drains.load(SeqCst) {
            self.mark = Some(consumer.mark().map_err(broken)?);
            if shared.is_hurried.load(SeqCst) {
                fan_out.hurry();
            }
        }
        // These come before the batch, since the last producer may append just before it goes.
        let lingers = shared.ends_when_deserted.load(SeqCst);
        let is_deserted = lingers && !consumer.has_producers() && fan_out.finish_exit_reports();
        let is_last_batch = shared.ends_when_empty.load(SeqCst) || is_deserted;
        let limit = self.mark.map_or(Limit::default(), |mark| Limit::default().before(mark));
        let step = fan_out.step(consumer, limit).map_err(broken)?;
        shared.is_failing.store(matches!(step, Step::Failing(_)), SeqCst);
        shared.is_busy.store(step == Step::Busy, SeqCst);

        let due = fan_out.tend().into_iter().chain(lingers.then_some(LINGER_CHECK)).min();
        match step {
            Step::Closed => Err(Ending::OutputClosed),
            Step::Idle if self.mark.is_some() => Err(Ending::Drained),
            Step::Idle if is_last_batch => Err(Ending::Exhausted),
            Step::Failing(pause) => Ok(Flow::Pause(due.map_or(pause, |due| due.min(pause)))),
            // An end must not wait for an append to wake it.
            _ if self.mark.is_some() || is_last_batch => Ok(Flow::Pause(Duration::ZERO)),
            _ => Ok(due.map_or(Flow::Continue, Flow::Within)),
        }
    }
}
