//! A shared-memory queue's consumer, run by a thread of its own or by a daemon queue.

mod handler;
mod on_target;
mod on_thread;

use std::fmt;
use std::sync::Arc;

pub use handler::Flow;
use handler::{Handler, delegate_janitor};
use on_target::Service;
use on_thread::OnThread;

use super::target::Target;
use super::thread::ThreadOptions;
use crate::consumer::{Consumer, Waker};
use crate::error::Error;

/// Where a handler is to run.
pub(crate) enum Place<'a> {
    Thread(&'a ThreadOptions),
    Target(&'a Target),
}

enum Runner {
    Thread(OnThread),
    Target(Arc<Service>),
}

/// A consumer whose handler is called once at the start and then whenever there are entries.
///
/// The handler should take one batch and return, so that other queues get their turn. If it panics
/// it is not called again. Dead producers are cleared up in the background. Dropping this is like
/// [`stop`](Self::stop).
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
    runner: Runner,
    /// Names the queue in `Debug`.
    waker: Waker,
}

impl Served {
    /// Runs `handler` on a thread of its own, which also does the waiting.
    pub fn on_thread(
        options: &ThreadOptions,
        consumer: Consumer,
        handler: impl FnMut(&mut Consumer) -> Flow + Send + 'static,
    ) -> Result<Self, Error> {
        Self::start(Place::Thread(options), &mut Some(consumer), Box::new(handler))
    }

    /// Runs `handler` on `target`, each call behind whatever else waits there. The consumers of one
    /// pool share the threads that wait for them: one for every 127, or one each where the kernel
    /// refuses `futex_waitv`.
    pub fn on(
        target: &Target,
        consumer: Consumer,
        handler: impl FnMut(&mut Consumer) -> Flow + Send + 'static,
    ) -> Result<Self, Error> {
        Self::start(Place::Target(target), &mut Some(consumer), Box::new(handler))
    }

    /// It takes the consumer out of `slot` only if it succeeds.
    pub(crate) fn start(place: Place<'_>, slot: &mut Option<Consumer>, handler: Handler) -> Result<Self, Error> {
        let consumer = slot.as_mut().expect("there is a consumer to serve");
        delegate_janitor(consumer)?;
        let waker = consumer.waker();
        let runner = match place {
            Place::Thread(options) => Runner::Thread(OnThread::start(options, waker.clone(), slot, handler)?),
            Place::Target(target) => Runner::Target(Service::start(target, &waker, slot, handler)?),
        };
        Ok(Self { runner, waker })
    }

    /// Has the handler called soon, whether or not there are entries.
    pub fn wake(&self) {
        match &self.runner {
            Runner::Thread(thread) => thread.wake(),
            Runner::Target(service) => service.wake(),
        }
    }

    /// Whether the handler has returned [`Flow::Stop`] or panicked, or its target was cancelled.
    pub fn has_stopped(&self) -> bool {
        match &self.runner {
            Runner::Thread(thread) => thread.has_stopped(),
            Runner::Target(service) => service.has_stopped(),
        }
    }

    /// Waits for a call in progress, makes no more, and gives the consumer back. Not for the
    /// handler itself, which returns [`Flow::Stop`] instead.
    pub fn stop(mut self) -> Consumer {
        self.stop_runner().expect("a handler cannot stop itself; it returns Flow::Stop")
    }

    fn stop_runner(&mut self) -> Option<Consumer> {
        match &mut self.runner {
            Runner::Thread(thread) => thread.stop(),
            Runner::Target(service) => service.stop(),
        }
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        self.stop_runner();
    }
}

impl fmt::Debug for Served {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Served").field(&self.waker).finish()
    }
}
