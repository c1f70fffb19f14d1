//! A consumer that is waited on through a file descriptor.

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::thread::ThreadOptions;
use crate::consumer::{Batch, Consumer, Rest, Waker};
use crate::error::Error;
use crate::reader::limit::Limit;

/// A consumer with a descriptor for poll, epoll or tokio's `AsyncFd`.
///
/// When the descriptor is readable, [`take`](Self::take) until a batch is empty. It stays readable
/// until then, and may also become readable with nothing to take. A thread of its own does the
/// sleeping, so producers pay nothing for it.
pub struct Pollable {
    consumer: Consumer,
    event: Arc<EventFd>,
    waker: Waker,
    /// `None` only during the drop.
    sleeper: Option<Sleeper>,
}

/// The thread that takes the consumer's rests, and makes the descriptor readable after each.
struct Sleeper {
    rests: mpsc::SyncSender<Rest>,
    thread: JoinHandle<()>,
}

impl Pollable {
    /// Starts the sleeping thread. The descriptor is readable at first.
    pub fn new(consumer: Consumer) -> Result<Self, Error> {
        let event = EventFd::from_value_and_flags(1, EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        let event = Arc::new(event.map_err(|errno| Error::system(errno).during("make an eventfd"))?);
        let waker = consumer.waker();
        let rest_ended = Arc::clone(&event);
        let (rests, rests_to_take) = mpsc::sync_channel(1);
        let thread = ThreadOptions::named("shmq-poll").spawn(move || {
            for rest in rests_to_take {
                waker.rest(rest);
                let _ = rest_ended.write(1);
            }
        })?;
        Ok(Self { waker: consumer.waker(), consumer, event, sleeper: Some(Sleeper { rests, thread }) })
    }

    /// See [`Consumer::take`].
    pub fn take(&mut self, limit: Limit) -> Result<Batch<'_>, Error> {
        self.consumer.end_rest();
        if self.consumer.has_entries() {
            return self.consumer.take(limit);
        }
        // Each rest ends with one write. Until that has been read, the rest is under way; it was
        // prepared for other lanes, so it is cut short, and the next take prepares a new one.
        if self.event.read().is_err() {
            self.waker.interrupt();
        } else if !self.begin_rest() {
            let _ = self.event.write(1);
        }
        Ok(self.consumer.nothing())
    }

    /// Hands the sleeper a rest. False if there is news already, so that the caller must take again.
    fn begin_rest(&mut self) -> bool {
        let Some(rest) = self.consumer.prepare_rest() else { return false };
        self.sleeper.as_ref().is_some_and(|sleeper| sleeper.rests.send(rest).is_ok())
    }
}

impl AsFd for Pollable {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

impl AsRawFd for Pollable {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl Drop for Pollable {
    fn drop(&mut self) {
        if let Some(Sleeper { rests, thread }) = self.sleeper.take() {
            drop(rests);
            self.waker.wake();
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Pollable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pollable").field(&self.consumer).finish()
    }
}
