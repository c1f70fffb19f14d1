//! What a way of carrying records between processes must offer.

use crate::machine::scratch::Scratch;
use anyhow::Result;
use std::thread::sleep;
use std::time::Duration;

/// The memory that each shared-memory contender may use: shmq's default.
pub const MEMORY: usize = 32 << 20;
/// The most records that a peer's consumer takes in one call.
#[cfg(feature = "peers")]
pub const BATCH: usize = 1024;

/// Carries records of `N` bytes. It is made before the workers are forked; the receiver then
/// attaches before any sender, each in its own process.
pub trait Transport<const N: usize>: Sized {
    fn create(scratch: &Scratch, producers: usize) -> Result<Self>;
    fn receiver(&self) -> Result<impl Receiver>;
    fn sender(&self) -> Result<impl Sender<N>>;
}

pub trait Sender<const N: usize> {
    /// Copies one record in and publishes it, waiting for room if need be.
    fn send(&mut self, record: &[u8; N]) -> Result<()>;
}

pub trait Receiver {
    /// Finishes any set-up that had to wait for the senders.
    fn connect(&mut self) -> Result<()> {
        Ok(())
    }

    /// Passes on a batch of records, and says how many. Only the kernel's transports block.
    fn drain(&mut self, each: impl FnMut(&[u8])) -> Result<usize>;

    /// Whether a drain of `count` records means that the consumer has caught up.
    fn has_caught_up(&self, count: usize) -> bool {
        count < 32
    }

    /// Called on catching up. A nap lets a batch build, and keeps the consumer off the cache lines
    /// that the producers are writing.
    fn rest(&mut self) -> Result<()> {
        sleep(Duration::from_micros(20));
        Ok(())
    }

    /// Looks for one record as promptly as the transport can.
    fn poll(&mut self, each: impl FnMut(&[u8])) -> Result<usize> {
        self.drain(each)
    }

    /// A batch, for a transport that hands over one record at a time.
    #[cfg(feature = "peers")]
    #[inline]
    fn poll_repeatedly(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        for count in 0..BATCH {
            if self.poll(&mut each)? == 0 {
                return Ok(count);
            }
        }
        Ok(BATCH)
    }
}

/// Waiting for room, for peers that cannot block. Sleeping leaves the cores to the consumer, and
/// the more producers there are, the longer each may sleep.
#[cfg(feature = "peers")]
pub struct Backoff(Duration);

#[cfg(feature = "peers")]
impl Backoff {
    pub fn new(producers: usize) -> Self {
        Self(Duration::from_micros(50) * producers as u32)
    }

    #[cold]
    pub fn wait(&self) {
        sleep(self.0);
    }
}
