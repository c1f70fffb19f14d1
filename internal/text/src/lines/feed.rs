//! Appending lines in batches, and what to do when the queue has no room for them.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use shmq_core::internal::{Sender, count_drops_without_lane};
use shmq_core::{AppendError, ErrorKind, Queue, WhenFull};

use super::input::Input;
use super::outlet::{Destination, Outlet};
use crate::reading::Record;
use crate::wording::{Count, shown};

/// The bytes of a batch. Its records share one stamp and one atomic step.
const BATCH: usize = 16 << 10;
/// More than a record takes beyond its message.
const OVERHEAD: usize = 24;
/// A waiter looks this often at why it waits.
const RECHECK: Duration = Duration::from_millis(250);
/// Once the command has been told to stop, all further waits take this long at most.
const LAST_WAITS: Duration = Duration::from_secs(2);
/// A move to a new file waits this long for the old one's records to be delivered.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

/// What becomes of a line for which the queue has no room.
#[derive(Clone, Copy)]
pub enum OnFull {
    /// Drops and counts it.
    Drop,
    /// Waits this long for room before failing, or for ever.
    Wait(Option<Duration>),
}

/// A producer of lines.
pub struct Feed {
    outlet: Outlet,
    /// Hears of each file that takes the place of the first.
    on_move: Box<dyn FnMut(&Queue) + Send>,
    /// With these, a line's own pid makes its origin.
    tag: Vec<u8>,
    uid: u32,
    pid: Option<u32>,
    /// That of the first file, by which lines are split.
    limit: usize,
    on_full: OnFull,
    /// Tells the user something, in the program's own way.
    note: fn(fmt::Arguments),
    is_stopping: Arc<AtomicBool>,
    waited_while_stopping: Duration,
    /// The last reason given for waiting.
    wait_reason: String,
    /// Records appended.
    pub sent: u64,
    /// Lines that were longer than the record limit.
    split: u64,
    /// Records for which earlier files had no room.
    earlier_drops: u64,
}

impl Feed {
    /// Opens `queue`. Whatever the user should hear of goes to `note`.
    pub fn open(queue: Destination<'_>, tag: &[u8], on_full: OnFull, note: fn(fmt::Arguments)) -> Result<Self> {
        let outlet = Outlet::open(queue, tag)?;
        Ok(Self {
            limit: outlet.queue.max_record(),
            outlet,
            on_move: Box::new(|_| {}),
            pid: None,
            tag: tag.into(),
            uid: nix::unistd::geteuid().as_raw(),
            on_full,
            note,
            is_stopping: Arc::default(),
            waited_while_stopping: Duration::ZERO,
            wait_reason: String::new(),
            sent: 0,
            split: 0,
            earlier_drops: 0,
        })
    }

    /// Once another thread sets `is_stopping`, waiting soon ends for good: what does not fit is then
    /// dropped and counted.
    pub fn stop_waiting_on(&mut self, is_stopping: Arc<AtomicBool>) {
        self.is_stopping = is_stopping;
    }

    /// Has `on_move` called with each file that it moves to, after the queue has been replaced.
    pub fn on_move(&mut self, on_move: impl FnMut(&Queue) + Send + 'static) {
        self.on_move = Box::new(on_move);
    }

    /// The queue that it appends to.
    pub fn queue(&self) -> &Queue {
        &self.outlet.queue
    }

    /// The queue's record limit.
    pub fn max_record(&self) -> usize {
        self.limit
    }

    /// Sets the tag of the records that follow.
    pub fn set_tag(&mut self, tag: &[u8]) -> Result<()> {
        self.outlet.proxy.producer().set_tag(tag)?;
        self.tag = tag.into();
        Ok(())
    }

    /// Sets the pid of the lines that name none.
    pub fn set_pid(&mut self, pid: u32) {
        self.outlet.proxy.producer().set_pid(pid);
        self.pid = Some(pid);
    }

    /// Appends every record of `input` that is complete.
    pub fn append(&mut self, input: &mut Input) -> Result<()> {
        self.append_noting_waits(input, &mut || {})
    }

    /// The same, and calls `on_wait` now and then while the queue stays full.
    pub fn append_noting_waits(&mut self, input: &mut Input, on_wait: &mut dyn FnMut()) -> Result<()> {
        self.check_file()?;
        let most = BATCH.min(self.limit);
        let mut batch = Vec::<Record>::new();
        let mut size = 0;
        for record in input.records().iter() {
            let needed = record.size() + OVERHEAD;
            if batch.first().is_some_and(|first| first.pid() != record.pid() || size + needed > most) {
                self.append_batch(&batch, on_wait)?;
                batch.clear();
                size = 0;
            }
            self.split += u64::from(record.is_first_part());
            batch.push(record);
            size += needed;
        }
        self.append_batch(&batch, on_wait)?;
        self.check_file()
    }

    fn append_batch(&mut self, batch: &[Record], on_wait: &mut dyn FnMut()) -> Result<()> {
        let wait = match self.on_full {
            OnFull::Drop => Duration::ZERO,
            OnFull::Wait(timeout) => timeout.unwrap_or(RECHECK).min(RECHECK),
        };
        if self.try_append(batch, WhenFull::KeepAfter(wait)).is_ok() {
            self.sent += batch.len() as u64;
            return Ok(());
        }
        // Some of them may still fit.
        batch.iter().try_for_each(|&record| self.append_one(record, on_wait))
    }

    fn append_one(&mut self, record: Record, on_wait: &mut dyn FnMut()) -> Result<()> {
        let since = Instant::now();
        loop {
            let when_full = match self.on_full {
                OnFull::Drop => WhenFull::Drop,
                OnFull::Wait(timeout) => WhenFull::KeepAfter(timeout.unwrap_or(RECHECK).min(RECHECK)),
            };
            // Read before the append, which may change it: a record that was waited for has not been counted as a drop.
            let on_full = self.on_full;
            match (self.try_append(&[record], when_full), on_full) {
                (Ok(()), _) => self.sent += 1,
                (Err(AppendError::Full), OnFull::Drop) => {}
                (Err(AppendError::Full), OnFull::Wait(timeout)) => {
                    self.check_file()?;
                    if timeout.is_some_and(|timeout| since.elapsed() >= timeout) {
                        bail!("{}", self.failure("it stayed full for longer than --timeout; see `shmq check`"));
                    }
                    self.explain_wait()?;
                    on_wait();
                    continue;
                }
                (Err(AppendError::Removed), _) if !self.queue().is_at_path() => {
                    self.move_on(false)?;
                    // The old file has counted a drop, but the record goes to the new one.
                    self.earlier_drops = self.earlier_drops.saturating_sub((when_full == WhenFull::Drop).into());
                    continue;
                }
                (Err(error), _) => bail!("{}", self.failure(&format!("{error}; see `shmq check`"))),
            }
            return Ok(());
        }
    }

    /// Appends all of `records` or none, and gives up waiting for good when `LAST_WAITS` is spent.
    fn try_append(&mut self, records: &[Record], when_full: WhenFull) -> Result<(), AppendError> {
        if matches!(self.on_full, OnFull::Drop) || !self.is_stopping.load(Relaxed) {
            return self.append_all(records, when_full);
        }
        if self.append_all(records, WhenFull::KeepAfter(Duration::ZERO)).is_ok() {
            return Ok(());
        }
        let since = Instant::now();
        let outcome = self.append_all(records, when_full);
        self.waited_while_stopping += since.elapsed();
        if self.waited_while_stopping >= LAST_WAITS {
            self.on_full = OnFull::Drop;
        }
        outcome
    }

    /// All of `records` name the same pid, or none.
    fn append_all(&mut self, records: &[Record], when_full: WhenFull) -> Result<(), AppendError> {
        match records.first().and_then(Record::pid) {
            Some(pid) => {
                self.outlet.proxy.append_all(Sender { pid, uid: self.uid, tag: &self.tag }, records, when_full)
            }
            None => self.outlet.proxy.producer().append_all(records, when_full),
        }
    }

    fn explain_wait(&mut self) -> Result<()> {
        let status = self.outlet.inspector.status()?;
        let wait_reason = match (status.consumer, status.consumer_status.lines().next()) {
            (None, _) => "has no consumer; waiting until shmqd or `shmq drain` makes room".into(),
            (Some(pid), Some(error)) => format!("its consumer, process {pid}, cannot deliver ({error}); waiting"),
            (Some(_), None) => return Ok(()),
        };
        if wait_reason != self.wait_reason {
            (self.note)(format_args!("queue {} is full and {wait_reason}", shown(self.outlet.queue.path())));
            self.wait_reason = wait_reason;
        }
        Ok(())
    }

    /// Moves to the file that has the queue's path now. Unless the old one `is_drained`, there has to be one.
    fn move_on(&mut self, is_drained: bool) -> Result<()> {
        let new = match self.outlet.successor(&self.tag, is_drained) {
            Ok(new) => new,
            Err(_) if is_drained => return Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("{}", self.failure("it was removed, with the records that it held; create it again"))
            }
            Err(error) => bail!("{}", self.failure(&format!("it was replaced, and {error}"))),
        };
        let mut old = std::mem::replace(&mut self.outlet, new);
        self.pid.into_iter().for_each(|pid| self.set_pid(pid));
        (self.on_move)(&self.outlet.queue);
        self.earlier_drops += old.proxy.producer().dropped();
        // Later records must not overtake these.
        if old.has_consumer()? {
            old.proxy.producer().flush(Some(FLUSH_PATIENCE));
        }
        if let lost @ 1.. = if old.has_consumer()? { 0 } else { old.proxy.pending() } {
            count_drops_without_lane(self.queue(), lost);
            let (path, lost) = (shown(self.queue().path()), Count(lost, "record"));
            (self.note)(format_args!("queue {path} was replaced; nobody drains the old file, which holds {lost}"));
        }
        Ok(())
    }

    /// Follows the queue to a new file. Fails if appends go to memory that nobody will read.
    fn check_file(&mut self) -> Result<()> {
        if !self.outlet.queue.is_at_path() {
            self.move_on(self.outlet.has_consumer()?)?;
        } else if self.outlet.queue.path().metadata().is_ok_and(|file| file.len() < self.outlet.queue.size()) {
            bail!("{}", self.failure("it was truncated; move it away and create it again"));
        }
        Ok(())
    }

    fn failure(&self, cause: &str) -> String {
        format!(
            "cannot append to queue {} after {}: {cause}",
            shown(self.outlet.queue.path()),
            Count(self.sent, "record")
        )
    }

    /// Tells of what did not go into the queue as it came.
    pub fn report(&mut self) {
        if self.split != 0 {
            let lines = Count(self.split, "line");
            let limit = self.limit;
            (self.note)(format_args!(
                "split {lines} over the record limit of {limit} bytes; each part has a `part` field"
            ));
        }
        if let dropped @ 1.. = self.earlier_drops + self.outlet.proxy.producer().dropped() {
            (self.note)(format_args!(
                "dropped {}: queue {} was full",
                Count(dropped, "record"),
                shown(self.outlet.queue.path())
            ));
        }
    }
}
