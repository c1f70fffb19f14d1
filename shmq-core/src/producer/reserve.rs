//! Writing a record in place.

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use super::single::Producer;
use super::waiting::WhenFull;
use crate::error::AppendError;
use crate::layout::frame::{self, Level};

/// Room for one record, to be filled through `&mut [u8]` and then committed. Dropping it abandons
/// the record. Its bytes start out as whatever was there before.
///
/// It holds nobody up, and takes its place in the order when it is committed. A record that would
/// cross the end of a block is written to private memory, and copied at the commit. A block has 16 KiB in a queue
/// of the default size, so a reservation of that much or more is always copied, and gains nothing over an append.
/// A forked child must not write to a reservation of its parent's.
#[derive(Debug)]
#[must_use = "commit it, or the record is abandoned"]
pub struct Reservation<'a> {
    producer: &'a mut Producer,
    /// In a block or in the producer's staging area, with room for `len` bytes.
    bytes: NonNull<u8>,
    len: usize,
    is_staged: bool,
    level: Level,
}

impl Producer {
    /// Reserves room for a record of `len` bytes, or counts it as dropped if the queue is full.
    /// Its level is not known yet, so ask [`enabled`](Self::enabled) first if it may be below the queue's.
    pub fn reserve(&mut self, len: usize) -> Result<Reservation<'_>, AppendError> {
        if len > self.max_record() {
            return Err(AppendError::TooLarge { limit: self.max_record() });
        }
        if !self.writer.has_room(frame::size(len)) || self.writer.is_abandoned() {
            self.prepare(frame::size(len), 1, WhenFull::Drop)?;
        }
        let in_place = self.writer.contiguous(len);
        if in_place.is_none() && self.staging.is_none() {
            self.map_staging();
        }
        let Some(bytes) = in_place.or_else(|| NonNull::new(self.staging.as_mut()?.as_mut_ptr())) else {
            self.writer.release_unused_blocks();
            self.writer.count_drops(1);
            return Err(AppendError::Full);
        };
        Ok(Reservation { producer: self, bytes, len, is_staged: in_place.is_none(), level: Level::Info })
    }
}

impl Reservation<'_> {
    /// Keeps only the first `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Sets the record's level, which is `Info` otherwise.
    pub fn set_level(&mut self, level: Level) {
        self.level = level;
    }

    /// Publishes the record. The room is there, so this fails only with
    /// [`Inconsistent`](AppendError::Inconsistent), after a fork or in a damaged lane, or with
    /// [`Removed`](AppendError::Removed).
    pub fn commit(self) -> Result<(), AppendError> {
        let len = self.len;
        let level = self.level;
        let size = frame::size(self.len);
        let Producer { writer, staging, .. } = &mut *self.producer;
        if !writer.incarnation.is_current() {
            return Err(AppendError::Inconsistent);
        }
        if level > writer.min_level() {
            return Ok(());
        }
        if writer.is_abandoned() {
            return Err(writer.refuse(1));
        }
        match staging.as_ref().filter(|_| self.is_staged) {
            Some(staging) => writer.write(size, 1, |stream| stream.frame(frame::PLAIN, level, &staging[..len])),
            None => writer.write(size, 1, |stream| stream.frame_in_place(level, len)),
        }
    }

    /// Gives the room back. Nothing is appended, and nothing counts as dropped.
    pub fn abandon(self) {}
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.producer.writer.release_unused_blocks();
    }
}

impl Deref for Reservation<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are mapped and ours while the producer is borrowed; see `region`.
        unsafe { std::slice::from_raw_parts(self.bytes.as_ptr(), self.len) }
    }
}

impl DerefMut for Reservation<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.bytes.as_ptr(), self.len) }
    }
}
