//! A consumer that is waited on through a file descriptor.

use std::fmt;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use super::readiness::Readiness;
use crate::consumer::{Batch, Consumer};
use crate::error::Error;
use crate::reader::limit::Limit;

/// A consumer with a descriptor for poll, epoll or tokio's `AsyncFd`.
///
/// When the descriptor is readable, [`take`](Self::take) until a batch is empty. It stays readable
/// until then, and may also become readable with nothing to take. A thread of its own does the
/// sleeping, so producers pay nothing for it.
pub struct Pollable {
    readiness: Readiness,
    consumer: Consumer,
}

impl Pollable {
    /// Starts the sleeping thread. The descriptor is readable at first.
    pub fn new(consumer: Consumer) -> Result<Self, Error> {
        Ok(Self { readiness: Readiness::new(&consumer)?, consumer })
    }

    /// See [`Consumer::take`].
    pub fn take(&mut self, limit: Limit) -> Result<Batch<'_>, Error> {
        self.consumer.end_rest();
        if self.consumer.has_entries() {
            return self.consumer.take(limit);
        }
        self.readiness.set(&mut self.consumer, false);
        Ok(self.consumer.nothing())
    }
}

impl AsFd for Pollable {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.readiness.as_fd()
    }
}

impl AsRawFd for Pollable {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl fmt::Debug for Pollable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pollable").field(&self.consumer).finish()
    }
}
