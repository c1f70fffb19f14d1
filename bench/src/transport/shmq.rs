//! shmq with its default options, in either order, through its public interface.

use super::role::{MEMORY, Receiver, Sender, Transport};
use crate::machine::scratch::Scratch;
use anyhow::{Result, ensure};
use shmq_core::{Consumer, Limit, Options, Order, Producer, Queue};
use std::path::PathBuf;
use std::time::Duration;

/// A wait ends after this long, so that its caller can give up.
const PATIENCE: Option<Duration> = Some(Duration::from_secs(1));

pub struct Shmq<const TICKET: bool>(PathBuf);

impl<const N: usize, const TICKET: bool> Transport<N> for Shmq<TICKET> {
    fn create(scratch: &Scratch, _: usize) -> Result<Self> {
        let path = scratch.join("queue");
        let order = if TICKET { Order::Ticket } else { Order::Clock };
        Queue::create(&path, &Options::new().size(MEMORY as u64).order(order))?;
        Ok(Self(path))
    }

    fn receiver(&self) -> Result<impl Receiver> {
        Ok(Queue::open(&self.0)?.consumer()?)
    }

    fn sender(&self) -> Result<impl Sender<N>> {
        Ok(Queue::open(&self.0)?.producer("bench")?)
    }
}

impl<const N: usize> Sender<N> for Producer {
    #[inline]
    fn send(&mut self, record: &[u8; N]) -> Result<()> {
        Ok(self.append_wait(record, None)?)
    }
}

impl Receiver for Consumer {
    #[inline]
    fn drain(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        let batch = self.take(Limit::default())?;
        let mut count = 0;
        batch.records().for_each(|record| {
            each(record.message());
            count += 1;
        });
        ensure!(count == batch.len(), "the queue reported a loss");
        batch.ack();
        Ok(count)
    }

    /// The consumer knows this itself: its wait returns at once while there is a backlog.
    fn has_caught_up(&self, _: usize) -> bool {
        true
    }

    fn rest(&mut self) -> Result<()> {
        self.wait(PATIENCE)?;
        Ok(())
    }

    #[inline]
    fn poll(&mut self, each: impl FnMut(&[u8])) -> Result<usize> {
        self.spin(None)?;
        self.drain(each)
    }
}

/// A queue in clock order, or its consumer, that waits with `wait_promptly`.
pub struct Prompt<T = Shmq<false>>(T);

impl<const N: usize> Transport<N> for Prompt {
    fn create(scratch: &Scratch, producers: usize) -> Result<Self> {
        Transport::<N>::create(scratch, producers).map(Self)
    }

    fn receiver(&self) -> Result<impl Receiver> {
        Ok(Prompt(Queue::open(&self.0.0)?.consumer()?))
    }

    fn sender(&self) -> Result<impl Sender<N>> {
        self.0.sender()
    }
}

impl Receiver for Prompt<Consumer> {
    /// It blocks, as a read from a pipe does.
    fn drain(&mut self, each: impl FnMut(&[u8])) -> Result<usize> {
        self.0.wait_promptly(None)?;
        self.0.drain(each)
    }
}
