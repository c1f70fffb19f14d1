//! shaq's multi-producer ring, read in batches and in place as in its own example.

use super::role::{BATCH, Backoff, MEMORY, Receiver, Sender, Transport};
use crate::machine::scratch::Scratch;
use anyhow::Result;
use shaq::mpmc::{Consumer, Producer, minimum_file_size};
use std::fs::File;
use std::num::NonZeroUsize;

pub struct Shaq {
    file: File,
    producers: usize,
}

impl<const N: usize> Transport<N> for Shaq {
    fn create(scratch: &Scratch, producers: usize) -> Result<Self> {
        let file = File::create_new(scratch.join("shaq"))?;
        // SAFETY: the file is new and initialised only here, and bytes are valid in any process.
        unsafe { Consumer::<[u8; N]>::create(&file, minimum_file_size::<[u8; N]>(MEMORY / N)) }?;
        Ok(Self { file, producers })
    }

    fn receiver(&self) -> Result<impl Receiver> {
        // SAFETY: every party uses `[u8; N]`, which is valid in any process.
        Ok(unsafe { Consumer::<[u8; N]>::join(&self.file) }?)
    }

    fn sender(&self) -> Result<impl Sender<N>> {
        // SAFETY: as for the receiver.
        let producer = unsafe { Producer::<[u8; N]>::join(&self.file) }?;
        Ok((producer, Backoff::new(self.producers)))
    }
}

impl<const N: usize> Sender<N> for (Producer<[u8; N]>, Backoff) {
    #[inline]
    fn send(&mut self, record: &[u8; N]) -> Result<()> {
        let (producer, backoff) = self;
        loop {
            // SAFETY: the slot is written before its guard is dropped.
            if let Some(mut slot) = unsafe { producer.try_reserve_write() } {
                slot.as_mut().write(*record);
                return Ok(());
            }
            backoff.wait();
        }
    }
}

impl<const N: usize> Receiver for Consumer<[u8; N]> {
    #[inline]
    fn drain(&mut self, mut each: impl FnMut(&[u8])) -> Result<usize> {
        let Some(batch) = self.try_reserve_read_batch(const { NonZeroUsize::new(BATCH).unwrap() }) else {
            return Ok(0);
        };
        let (first, second) = batch.as_slices();
        first.iter().chain(second).for_each(|record| each(record));
        Ok(batch.len())
    }
}
