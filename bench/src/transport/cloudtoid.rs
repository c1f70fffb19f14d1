//! cloudtoid-interprocess on tmpfs, read through its call that does not allocate.

use super::role::{Backoff, MEMORY, Receiver, Sender, Transport};
use crate::machine::scratch::Scratch;
use anyhow::Result;
use cloudtoid_interprocess::{Error, Options, Publisher, Subscriber};

pub struct Cloudtoid {
    options: Options,
    producers: usize,
}

impl<const N: usize> Transport<N> for Cloudtoid {
    fn create(scratch: &Scratch, producers: usize) -> Result<Self> {
        let options = Options::new(scratch.name(), MEMORY).with_path(scratch.path());
        Ok(Self { options, producers })
    }

    fn receiver(&self) -> Result<impl Receiver> {
        // One byte to spare, so that a record that is too long shows.
        Ok((Subscriber::open(&self.options)?, vec![0; N + 1]))
    }

    fn sender(&self) -> Result<impl Sender<N>> {
        Ok((Publisher::open(&self.options)?, Backoff::new(self.producers)))
    }
}

impl<const N: usize> Sender<N> for (Publisher, Backoff) {
    #[inline]
    fn send(&mut self, record: &[u8; N]) -> Result<()> {
        let (publisher, backoff) = self;
        loop {
            match publisher.try_send(record) {
                Err(Error::Full) => backoff.wait(),
                result => return Ok(result?),
            }
        }
    }
}

impl Receiver for (Subscriber, Vec<u8>) {
    #[inline]
    fn drain(&mut self, each: impl FnMut(&[u8])) -> Result<usize> {
        self.poll_repeatedly(each)
    }

    #[inline]
    fn poll(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        let (subscriber, buffer) = self;
        let Some(len) = subscriber.try_recv_into(buffer)? else {
            return Ok(0);
        };
        each(&buffer[..len]);
        Ok(1)
    }
}
