//! Appending lines in batches, and what to do when the queue has no room for them.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use shmq_core::{AppendError, Inspector, Level, Log, Producer, Queue, WhenFull};

use super::lines::{Lines, Piece};
use crate::wording::{Count, shown};

/// The bytes of a batch. Its records share one stamp and one atomic step.
const BATCH: usize = 16 << 10;
/// More than a record takes beyond its message.
const OVERHEAD: usize = 24;
/// A waiter looks this often at why it waits.
const SLICE: Duration = Duration::from_millis(250);
/// All the waits after the word to stop take this long at most. A consumer that works needs less.
const LAST_WAITS: Duration = Duration::from_secs(2);

/// What becomes of a line for which the queue has no room.
#[derive(Clone, Copy)]
pub enum Patience {
    /// Drops and counts it.
    Drop,
    /// Waits this long for room before failing, or for ever.
    Wait(Option<Duration>),
}

/// A producer of lines.
pub struct Feed {
    /// Its tag and pid may be set.
    pub producer: Producer,
    patience: Patience,
    /// Tells the user something, in the program's own way.
    note: fn(fmt::Arguments),
    is_stopping: Arc<AtomicBool>,
    waited_while_stopping: Duration,
    queue: Queue,
    inspector: Inspector,
    /// The last reason given for waiting.
    complaint: String,
    /// Records appended.
    pub sent: u64,
    /// Lines that were longer than the record limit.
    split: u64,
}

impl Feed {
    /// Opens `queue`. Whatever the user should hear of goes to `note`.
    pub fn open(queue: &Path, tag: &[u8], patience: Patience, note: fn(fmt::Arguments)) -> Result<Self> {
        let queue = Queue::open(queue)?;
        let (producer, inspector) = (queue.producer(tag)?, Inspector::open(queue.path())?);
        Ok(Self {
            producer,
            patience,
            note,
            is_stopping: Arc::default(),
            waited_while_stopping: Duration::ZERO,
            queue,
            inspector,
            complaint: String::new(),
            sent: 0,
            split: 0,
        })
    }

    /// Once another thread sets `is_stopping`, waiting soon ends for good: what does not fit is then
    /// dropped and counted.
    pub fn stop_waiting_on(&mut self, is_stopping: Arc<AtomicBool>) {
        self.is_stopping = is_stopping;
    }

    /// Appends every complete line.
    pub fn append(&mut self, lines: &mut Lines, level: Level) -> Result<()> {
        let (mut batch, mut size, most) = (Vec::new(), 0, BATCH.min(self.producer.max_record()));
        for piece in lines.pieces() {
            if !matches!(piece, Piece::Line(line) if size + line.len() + OVERHEAD <= most) {
                self.append_batch(&batch)?;
                batch.clear();
                size = 0;
            }
            match piece {
                Piece::Line(line) => {
                    batch.push(Log::new(level, line));
                    size += line.len() + OVERHEAD;
                }
                Piece::Part { text, number, is_last } => {
                    self.split += u64::from(number == 1);
                    let number = number.to_string();
                    let fields = [("part", number.as_bytes()), ("continued", b"true")];
                    self.append_one(Log::new(level, text).with_fields(&fields[..2 - usize::from(is_last)]))?;
                }
            }
        }
        self.append_batch(&batch)?;
        self.check_file()
    }

    fn append_batch(&mut self, batch: &[Log]) -> Result<()> {
        let wait = match self.patience {
            Patience::Drop => Duration::ZERO,
            Patience::Wait(timeout) => timeout.unwrap_or(SLICE).min(SLICE),
        };
        if self.offer(batch, WhenFull::KeepAfter(wait)).is_ok() {
            self.sent += batch.len() as u64;
            return Ok(());
        }
        // Some of them may still fit.
        batch.iter().try_for_each(|&log| self.append_one(log))
    }

    fn append_one(&mut self, log: Log) -> Result<()> {
        let since = Instant::now();
        loop {
            let when_full = match self.patience {
                Patience::Drop => WhenFull::Drop,
                Patience::Wait(timeout) => WhenFull::KeepAfter(timeout.unwrap_or(SLICE).min(SLICE)),
            };
            let patience = self.patience;
            match (self.offer(&[log], when_full), patience) {
                (Ok(()), _) => self.sent += 1,
                (Err(AppendError::Full), Patience::Drop) => {}
                (Err(AppendError::Full), Patience::Wait(timeout)) => {
                    self.check_file()?;
                    if timeout.is_some_and(|timeout| since.elapsed() >= timeout) {
                        bail!("{}", self.failure("it stayed full for longer than --timeout; see `shmq check`"));
                    }
                    self.explain_wait()?;
                    continue;
                }
                (Err(error), _) => bail!("{}", self.failure(&format!("{error}; see `shmq check`"))),
            }
            return Ok(());
        }
    }

    /// Appends all of `logs` or none, and gives up waiting for good when `LAST_WAITS` is spent.
    fn offer(&mut self, logs: &[Log], when_full: WhenFull) -> Result<(), AppendError> {
        let logs = logs.iter().copied();
        if matches!(self.patience, Patience::Drop) || !self.is_stopping.load(Relaxed) {
            return self.producer.append_all(logs, when_full);
        }
        if self.producer.append_all(logs.clone(), WhenFull::KeepAfter(Duration::ZERO)).is_ok() {
            return Ok(());
        }
        let since = Instant::now();
        let outcome = self.producer.append_all(logs, when_full);
        self.waited_while_stopping += since.elapsed();
        if self.waited_while_stopping >= LAST_WAITS {
            self.patience = Patience::Drop;
        }
        outcome
    }

    fn explain_wait(&mut self) -> Result<()> {
        let status = self.inspector.status()?;
        let complaint = match (status.consumer, status.consumer_status.lines().next()) {
            (None, _) => "has no consumer; waiting until shmqd or `shmq drain` makes room".into(),
            (Some(pid), Some(error)) => format!("its consumer, process {pid}, cannot deliver ({error}); waiting"),
            (Some(_), None) => return Ok(()),
        };
        if complaint != self.complaint {
            (self.note)(format_args!("queue {} is full and {complaint}", shown(self.queue.path())));
            self.complaint = complaint;
        }
        Ok(())
    }

    /// Fails if appends go to memory that nobody will read.
    fn check_file(&self) -> Result<()> {
        if !self.queue.is_at_path() {
            if self.inspector.status()?.consumer.is_none() {
                bail!("{}", self.failure("it was removed, with the records that it held; create it again"));
            }
        } else if self.queue.path().metadata().is_ok_and(|file| file.len() < self.queue.size()) {
            bail!("{}", self.failure("it was truncated; move it away and create it again"));
        }
        Ok(())
    }

    fn failure(&self, cause: &str) -> String {
        format!("cannot append to queue {} after {}: {cause}", shown(self.queue.path()), Count(self.sent, "record"))
    }

    /// Tells of what did not go into the queue as it came.
    pub fn report(&self) {
        if self.split != 0 {
            let (lines, limit) = (Count(self.split, "line"), self.producer.max_record());
            (self.note)(format_args!(
                "split {lines} over the record limit of {limit} bytes; each part has a `part` field"
            ));
        }
        if let dropped @ 1.. = self.producer.dropped() {
            (self.note)(format_args!(
                "dropped {}: queue {} was full",
                Count(dropped, "record"),
                shown(self.queue.path())
            ));
        }
    }
}
