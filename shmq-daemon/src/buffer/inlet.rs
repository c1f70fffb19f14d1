//! The sink that fills a relay.
//!
//! Its position is the number of entries that the relay has ever taken. That is committed to the
//! queue before each `send`, so after a crash the difference tells how many of the batch are there.

use std::sync::Arc;
use std::time::Duration;

use shmq_core::AppendError;
use shmq_figures::sink_table::State;

use super::file::RelayFile;
use crate::config::SinkConfig;
use crate::digest::digest;
use crate::queue::checkpoint::{IN_BUFFER, is_in_buffer};
use crate::sink::file_lock::Turn;
use crate::sink::{ExactlyOnce, Failure, Fault, LossLog, Position, Receipt, Sink};
use crate::transform::{Events, append_time_of};

const WAIT_FOR_TURN: Duration = Duration::from_secs(2);

/// What an inlet does when its relay has no room.
#[derive(Clone, Copy, PartialEq)]
enum WhenFull {
    /// The queue waits.
    Wait,
    /// The queue goes on without it.
    Miss,
    /// For a queue's only sink, which has no other to delay: as `Wait` while it is well and takes
    /// something each second, and otherwise as `Miss`.
    MissOnceStuck,
}

/// What the relay may have of the coming entries.
#[derive(Clone, Copy)]
enum Interrupted {
    /// All that it has taken beyond this many.
    After(u64),
    /// All of them, if it was made with them: see `hand_over`.
    HandedOver,
}

pub(super) struct Inlet {
    file: Arc<RelayFile>,
    when_full: WhenFull,
    /// Part of the position, since a count of entries means nothing under another filter.
    filter_digest: u64,
    turn: Option<Turn>,
    interrupted: Option<Interrupted>,
    /// Whether the last `send` found no room at all.
    is_stuck: bool,
    oversized: LossLog,
}

impl Inlet {
    pub(super) fn new(file: &Arc<RelayFile>, sink: &SinkConfig, is_only_sink: bool) -> Self {
        Self {
            file: Arc::clone(file),
            when_full: match (sink.is_best_effort, is_only_sink) {
                (false, _) => WhenFull::Wait,
                (true, false) => WhenFull::Miss,
                (true, true) => WhenFull::MissOnceStuck,
            },
            filter_digest: digest(sink.filter.describe().as_bytes()),
            turn: None,
            interrupted: None,
            is_stuck: false,
            oversized: LossLog::new(format!("{} has lost", file.subject)),
        }
    }

    fn damaged(&self) -> Failure {
        Failure::new(format_args!("its {} is damaged", self.file.noun()))
    }

    fn appended(&self) -> Result<u64, Failure> {
        self.file.totals().map(|totals| totals.appended).ok_or_else(|| self.damaged())
    }

    fn patience(&self) -> Duration {
        match self.when_full {
            _ if self.file.meter.state() != State::Ok => Duration::ZERO,
            WhenFull::MissOnceStuck if !self.is_stuck => Duration::from_secs(1),
            WhenFull::Wait => Duration::from_millis(250),
            _ => Duration::ZERO,
        }
    }

    fn fill(&mut self, mut events: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        let meter = Arc::clone(&self.file.meter);
        loop {
            let patience = if receipt.settled == 0 { self.patience() } else { Duration::ZERO };
            let outcome = self.file.relay.append(&mut events, patience);
            self.is_stuck = outcome == Err(AppendError::Full) && receipt.settled == 0;
            match outcome {
                Ok(0) => {
                    meter.set_fault(Fault::BufferFull, None);
                    return Ok(());
                }
                Ok(count) => receipt.accept(count),
                // After a crash, the relay's count of entries would not show a gap in the middle of a `send`.
                Err(AppendError::Full | AppendError::TooLarge { .. }) if receipt.settled > 0 => return Ok(()),
                Err(AppendError::Full) => {
                    let cause = format!("its {} is full", self.file.noun());
                    meter.set_fault(Fault::BufferFull, Some(&cause));
                    let is_for_long = self.when_full == WhenFull::Wait && meter.state() != State::Ok;
                    return if is_for_long { Err(Failure::new(cause)) } else { Ok(()) };
                }
                Err(AppendError::TooLarge { limit }) => {
                    let reason = format!("its {} is too small for a record of over {limit} bytes", self.file.noun());
                    meter.open_gap(1);
                    self.oversized.add(1, Some(reason));
                    receipt.accept(1);
                    return Ok(());
                }
                Err(_) => {
                    self.file.mark_broken();
                    return Err(self.damaged());
                }
            }
        }
    }
}

impl Sink for Inlet {
    fn send(&mut self, events: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        if let Some(interrupted) = self.interrupted.take() {
            let (appended, coming) = (self.appended()?, events.count() as u64);
            // When in doubt an entry is appended again, never left out.
            let there = match interrupted {
                Interrupted::After(before) => Some(appended.wrapping_sub(before)).filter(|&count| count <= coming),
                Interrupted::HandedOver => Some(appended).filter(|&count| count == coming),
            };
            receipt.accept(there.unwrap_or(0) as usize);
            return Ok(());
        }
        let first_at = events.clone().next().as_ref().map_or(0, append_time_of);
        let outcome = self.fill(events, receipt);
        if receipt.settled > 0 {
            self.file.note_appended(first_at);
        }
        outcome
    }

    fn give_up(&mut self) {
        self.batch_changed();
    }

    fn tend(&mut self) -> Option<Duration> {
        self.oversized.report_if_due()
    }

    fn exactly_once(&mut self) -> Option<&mut dyn ExactlyOnce> {
        Some(self)
    }
}

impl ExactlyOnce for Inlet {
    fn begin(&mut self) -> Result<Option<Position>, Failure> {
        self.appended()?;
        let turn = self.turn.take().or_else(|| self.file.lock.enter(WAIT_FOR_TURN));
        self.turn = Some(turn.ok_or_else(|| Failure::new("the queue's old file is still filling its relay"))?);
        let before = match self.interrupted {
            Some(Interrupted::After(before)) => before,
            Some(Interrupted::HandedOver) => 0,
            None => self.appended().inspect_err(|_| self.turn = None)?,
        };
        Ok(Some([IN_BUFFER, self.file.identity, self.filter_digest, before]))
    }

    fn end(&mut self) {
        self.turn = None;
    }

    fn resume(&mut self, position @ [_, identity, filter, before]: Position) {
        let is_ours = [identity, filter] == [self.file.identity, self.filter_digest];
        self.interrupted = match is_in_buffer(position) {
            true => is_ours.then_some(Interrupted::After(before)),
            false => Some(Interrupted::HandedOver),
        };
        self.turn = self.interrupted.map(|_| self.file.lock.inherit());
    }

    fn is_busy(&self) -> bool {
        self.is_stuck
    }

    fn batch_changed(&mut self) {
        self.interrupted = None;
        self.end();
    }
}

/// Stands in for the inlet of a buffer that holds records and cannot be filled, so that no later record overtakes them.
pub(super) struct ClosedInlet;

impl ClosedInlet {
    fn failure() -> Failure {
        Failure::new("its buffer cannot be opened")
    }
}

impl Sink for ClosedInlet {
    fn send(&mut self, _: Events<'_>, _: &mut Receipt) -> Result<(), Failure> {
        Err(Self::failure())
    }

    fn exactly_once(&mut self) -> Option<&mut dyn ExactlyOnce> {
        Some(self)
    }
}

/// It fails before a position is asked for, so that of an interrupted write stays in the checkpoint.
impl ExactlyOnce for ClosedInlet {
    fn begin(&mut self) -> Result<Option<Position>, Failure> {
        Err(Self::failure())
    }

    fn end(&mut self) {}

    fn resume(&mut self, _: Position) {}
}
