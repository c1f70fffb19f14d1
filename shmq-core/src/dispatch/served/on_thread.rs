//! A consumer with a thread of its own, which waits and calls the handler in turn.

use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread::JoinHandle;

use super::handler::{Flow, Handler, call};
use crate::consumer::{Consumer, Waker};
use crate::dispatch::thread::{ThreadOptions, lock, wait_while};
use crate::dispatch::unwind::contain;
use crate::error::Error;

/// What other threads have asked of the consumer's thread.
#[derive(Default)]
struct Requests {
    wake: bool,
    stop: bool,
}

impl Requests {
    fn is_empty(&self) -> bool {
        !self.wake && !self.stop
    }
}

#[derive(Default)]
struct Shared {
    requests: Mutex<Requests>,
    requested: Condvar,
    /// The consumer, once the handler will not be called again.
    stopped: Mutex<Option<Consumer>>,
}

pub(super) struct OnThread {
    shared: Arc<Shared>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

impl OnThread {
    /// It takes `consumer` only if it succeeds.
    pub(super) fn start(
        options: &ThreadOptions,
        waker: Waker,
        consumer: &mut Option<Consumer>,
        handler: Handler,
    ) -> Result<Self, Error> {
        let shared = Arc::<Shared>::default();
        let for_thread = Arc::clone(&shared);
        let (hand_over, handed) = mpsc::channel();
        let thread = options.spawn(move || handed.recv().map_or((), |consumer| for_thread.serve(consumer, handler)))?;
        if let Some(consumer) = consumer.take() {
            let _ = hand_over.send(consumer);
        }
        Ok(Self { shared, waker, thread: Some(thread) })
    }

    pub(super) fn wake(&self) {
        lock(&self.shared.requests).wake = true;
        self.end_wait();
    }

    pub(super) fn has_stopped(&self) -> bool {
        lock(&self.shared.stopped).is_some()
    }

    /// Gives the consumer back the first time that it is called.
    pub(super) fn stop(&mut self) -> Option<Consumer> {
        let thread = self.thread.take()?;
        lock(&self.shared.requests).stop = true;
        self.end_wait();
        thread.join().ok()?;
        let mut consumer = lock(&self.shared.stopped).take()?;
        // The call of the waker above must not end the next owner's first wait.
        consumer.take_wake_call();
        Some(consumer)
    }

    fn end_wait(&self) {
        self.shared.requested.notify_one();
        self.waker.wake();
    }
}

impl Shared {
    fn serve(&self, mut consumer: Consumer, mut handler: Handler) {
        loop {
            let flow = call(&mut handler, &mut consumer);
            if !self.wait(&mut consumer, flow) {
                break;
            }
        }
        *lock(&self.stopped) = Some(consumer);
        // Dropping the handler's state may panic, and `stop` needs this thread to end well.
        contain(|| drop(handler));
    }

    /// Waits as `flow` asks, and tells whether the handler is to be called again.
    fn wait(&self, consumer: &mut Consumer, flow: Flow) -> bool {
        match flow {
            Flow::Stop => return false,
            Flow::Pause(pause) => {
                drop(wait_while(&self.requested, lock(&self.requests), Some(pause), |requests| requests.is_empty()));
            }
            _ if !lock(&self.requests).is_empty() => {}
            // If a wait fails, so does the handler's next take, which is where the error is reported.
            Flow::Continue => drop(consumer.wait(None)),
            Flow::Within(timeout) => drop(consumer.wait(Some(timeout))),
        }
        let mut requests = lock(&self.requests);
        requests.wake = false;
        !requests.stop
    }
}
