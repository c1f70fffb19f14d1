//! Filling a relay with the entries of another queue.
//!
//! A stamp there is the entry's time of day, and each change of origin is written ahead of its record.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use super::refusals::attach_error;
use super::waiting::wait_on;
use super::writer::{Writer, origin_of};
use crate::consumer::Consumer;
use crate::error::{AppendError, Error, ErrorKind};
use crate::layout::frame::{self, Head, Level};
use crate::layout::origin::Origin;
use crate::layout::seal::{self, Checksum, Sealing};
use crate::ownership::{Effort, Purpose, ThreadIds};
use crate::reader::entry::Entry;
use crate::sys::clock::Deadline;

/// One publication takes the entries that begin within this many bytes.
const CHUNK: usize = 32 << 10;

/// The one producer of a relay.
pub(crate) struct RelayWriter {
    writer: Writer,
    sealing: Option<Sealing>,
}

/// Passes `put` the head and the payload of the frame that stands for `entry`.
#[inline]
fn with_frame<T>(entry: &Entry<'_>, put: impl FnOnce(Head, &[u8]) -> T) -> T {
    match entry {
        Entry::Record(record) => put(Head { stamp: record.unix_nanos(), ..record.head }, record.payload),
        Entry::Loss(loss) => {
            let mut text = std::io::Cursor::new([0; 32]);
            let _ = write!(text, "{} {}", loss.count(), loss.cause().name());
            let head = Head::new(loss.unix_nanos(), 0, 0, frame::PLAIN, Level::Warning).with_flag(frame::REPORT);
            put(head, &text.get_ref()[..text.position() as usize])
        }
    }
}

/// Tells, for each origin in turn, whether it differs from the one before.
#[derive(Default)]
struct OriginChanges<'a>(Option<&'a Origin>);

impl<'a> OriginChanges<'a> {
    #[inline]
    fn see(&mut self, entry: &Entry<'a>) -> Option<&'a Origin> {
        let origin = entry.origin();
        let is_same = self.0.replace(origin).is_some_and(|last| std::ptr::eq(last, origin) || last == origin);
        (!is_same).then_some(origin)
    }
}

impl RelayWriter {
    /// A relay is filled and drained by one process, so being its `consumer` proves that it has no other writer.
    pub(crate) fn new(consumer: &Consumer) -> Result<Self, Error> {
        Self::claim(consumer, false)
    }

    /// The same, with a seal on each publication.
    pub(crate) fn sealing(consumer: &Consumer) -> Result<Self, Error> {
        Self::claim(consumer, true)
    }

    fn claim(consumer: &Consumer, is_sealing: bool) -> Result<Self, Error> {
        let attachment = consumer.attachment();
        if !attachment.region().geometry.is_relay {
            let error = Error::new(ErrorKind::NotAQueue, "it is a queue for producers, not a relay");
            return Err(error.during(format_args!("fill {}", attachment.file.location)));
        }
        attachment.release_lane(0);
        let sealing = is_sealing.then(|| Sealing::next(attachment.region().lane(0)));
        let origin = || {
            let mut origin = origin_of(attachment, ThreadIds::ask_kernel(), b"shmqd");
            if let Some(sealing) = sealing {
                sealing.note_in(&mut origin);
            }
            origin
        };
        let writer = Writer::claim(attachment, Purpose::Producer, Effort::Full, origin);
        Ok(Self { writer: writer.map_err(|error| attach_error(attachment, error))?, sealing })
    }

    /// For a writer that seals: notes in the relay that it has ended in order.
    pub(crate) fn close(mut self) {
        if let Some(mut sealing) = self.sealing {
            sealing.is_open = false;
            sealing.note_in(&mut self.writer.tenant.origin);
            self.writer.publish_tenant();
        }
    }

    /// The entries that the relay has ever taken.
    pub(crate) fn appended(&self) -> u64 {
        self.writer.appended
    }

    /// Where the next publication will begin.
    pub(crate) fn position(&self) -> u64 {
        self.writer.position()
    }

    /// The block with that position, if the lane has one.
    pub(crate) fn tail(&self) -> u32 {
        self.writer.tail
    }

    /// How many of `entries` begin within `chunk` bytes, and the bytes of their frames.
    fn measure<'a>(
        &self,
        entries: impl Iterator<Item = Entry<'a>>,
        chunk: usize,
    ) -> Result<(usize, usize), AppendError> {
        let limit = self.writer.region().geometry.max_record as usize;
        let mut count = 0;
        let mut size = if self.sealing.is_some() { seal::END - seal::OFFSET } else { 0 };
        let mut changes = OriginChanges::default();
        for entry in entries {
            let len = with_frame(&entry, |_, payload| payload.len());
            if len > limit {
                return if count == 0 { Err(AppendError::TooLarge { limit }) } else { Ok((count, size)) };
            }
            count += 1;
            size += frame::size(len) + changes.see(&entry).map_or(0, |_| frame::size(Origin::SIZE));
            if size >= chunk {
                break;
            }
        }
        Ok((count, size))
    }

    /// Appends the next few of `entries` in one step, and returns how many: 0 only if there are none.
    /// After a failure `entries` is where it was.
    fn append<'a, I: Iterator<Item = Entry<'a>> + Clone>(&mut self, entries: &mut I) -> Result<usize, AppendError> {
        match self.append_chunk(entries, CHUNK) {
            Err(AppendError::Full) => self.append_chunk(entries, 1),
            outcome => outcome,
        }
    }

    /// The same for exactly those entries that begin within `chunk` bytes.
    pub(crate) fn append_chunk<'a, I>(&mut self, entries: &mut I, chunk: usize) -> Result<usize, AppendError>
    where
        I: Iterator<Item = Entry<'a>> + Clone,
    {
        let block_size = self.writer.region().geometry.block_size();
        let left_in_block = (block_size - self.position() % block_size) as usize;
        let chunk = if self.sealing.is_some() { chunk.min(left_in_block) } else { chunk };
        let (count, size) = self.measure(entries.clone(), chunk)?;
        if count == 0 {
            return Ok(0);
        }
        if !self.writer.make_room(size) {
            return Err(AppendError::Full);
        }
        let mut rest = entries.clone();
        let frames = self.frames(rest.by_ref().take(count), size);
        self.writer.write(size, count as u64, |stream| stream.put(&frames))?;
        // Pages beyond the end of a truncated file have been replaced by private ones.
        if self.writer.region().was_truncated() {
            return Err(AppendError::Inconsistent);
        }
        *entries = rest;
        Ok(count)
    }

    /// Like `append`, but waits for room for `patience` at most.
    pub(crate) fn append_within<'a, I>(&mut self, entries: &mut I, patience: Duration) -> Result<usize, AppendError>
    where
        I: Iterator<Item = Entry<'a>> + Clone,
    {
        let mut outcome = self.append(entries);
        if outcome == Err(AppendError::Full) && !patience.is_zero() {
            let attachment = Arc::clone(&self.writer.attachment);
            let region = attachment.region();
            wait_on(region, &region.header().room, Deadline::after(Some(patience)), || {
                outcome = self.append(entries);
                outcome != Err(AppendError::Full)
            });
        }
        outcome
    }

    /// The `size` bytes of the next publication. An origin's frame has the number of entries ahead of it for a
    /// stamp, so that a reader can go on from there after damage and still tell how many it has lost.
    fn frames<'a>(&self, entries: impl Iterator<Item = Entry<'a>>, size: usize) -> Vec<u8> {
        let start = self.position();
        let mut bytes = Vec::with_capacity(size);
        let mut changes = OriginChanges::default();
        for (number, entry) in (self.appended()..).zip(entries) {
            if let Some(&(mut origin)) = changes.see(&entry) {
                origin.set_clock(Origin::RELAYED, 0);
                add_frame(&mut bytes, start, Head::new(number, 0, 0, frame::ORIGIN, Level::Info), &origin.0);
                if self.sealing.is_some() && bytes.len() == seal::OFFSET {
                    bytes.resize(seal::END, 0);
                }
            }
            with_frame(&entry, |head, payload| add_frame(&mut bytes, start, head, payload));
        }
        if let Some(Sealing { generation, .. }) = self.sealing {
            let mut checksum = Checksum::default();
            checksum.add(start, &bytes[..seal::OFFSET]);
            checksum.add(start + seal::END as u64, &bytes[seal::END..]);
            bytes[seal::OFFSET..][..frame::HEAD].copy_from_slice(&checksum.seal(start, size, generation).to_bytes());
        }
        bytes
    }
}

/// Adds a frame with the stamp, the kind, the level and the flags of `head` to `bytes`, which will lie at `start`.
#[inline]
fn add_frame(bytes: &mut Vec<u8>, start: u64, head: Head, payload: &[u8]) {
    let end = bytes.len() + frame::size(payload.len());
    bytes.extend_from_slice(&head.moved_to(start + bytes.len() as u64, payload.len()).to_bytes());
    bytes.extend_from_slice(payload);
    bytes.resize(end, 0);
}
