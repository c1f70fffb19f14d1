//! A shared-memory queue's consumer, run by a thread of its own or by a daemon queue.

mod handler;
mod on_target;
mod on_thread;

use std::fmt;
use std::sync::Arc;

pub use handler::Flow;
use handler::delegate_janitor;
use on_target::Service;
use on_thread::OnThread;

use super::target::Target;
use super::thread::ThreadOptions;
use crate::consumer::{Consumer, Waker};
use crate::error::Error;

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
        mut consumer: Consumer,
        handler: impl FnMut(&mut Consumer) -> Flow + Send + 'static,
    ) -> Result<Self, Error> {
        delegate_janitor(&mut consumer)?;
        let waker = consumer.waker();
        Ok(Self { runner: Runner::Thread(OnThread::start(options, consumer, Box::new(handler))?), waker })
    }

    /// Runs `handler` on `target`, each call behind whatever else waits there. The consumers of one
    /// pool share the threads that wait for them: one for every 127, or one each where the kernel
    /// refuses `futex_waitv`.
    pub fn on(
        target: &Target,
        mut consumer: Consumer,
        handler: impl FnMut(&mut Consumer) -> Flow + Send + 'static,
    ) -> Result<Self, Error> {
        delegate_janitor(&mut consumer)?;
        let waker = consumer.waker();
        Ok(Self { runner: Runner::Target(Service::start(target, consumer, Box::new(handler))?), waker })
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
