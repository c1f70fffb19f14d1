//! The sink that fills a relay.
//!
//! Its position is the number of entries that the relay has ever taken. That is committed to the
//! queue before each `send`, so after a crash the difference tells how many of the batch are there.

use std::sync::Arc;
use std::time::Duration;

use shmq_core::AppendError;
use shmq_figures::sink_table::{Figure, State};

use super::file::RelayFile;
use crate::delivery::{LossLog, RelayFault};
use crate::digest::digest;
use crate::mutex::lock;
use crate::sink::file_lock::Turn;
use crate::sink::{ExactlyOnce, Failure, Position, Receipt, Sink};
use crate::transform::{Events, Filter, count_records};

/// No file sink's position begins with this.
const POSITION_TAG: u64 = u64::MAX;
const WAIT_FOR_TURN: Duration = Duration::from_secs(2);

/// What an inlet does when its relay has no room.
#[derive(Clone, Copy, PartialEq)]
pub enum WhenFull {
    /// The queue waits.
    Wait,
    /// The records are counted as missed.
    Miss,
    /// For a queue's only sink, which has no other to delay: as `Wait` while it is well and takes
    /// something each second, and otherwise as `Miss`.
    MissOnceStuck,
}

pub struct Inlet {
    relay: Arc<RelayFile>,
    when_full: WhenFull,
    /// Part of the position, since a count of entries means nothing under another filter.
    filter_digest: u64,
    turn: Option<Turn>,
    /// What the relay had taken before a `send` that was interrupted.
    interrupted_at: Option<u64>,
    /// Whether the last `send` found no room.
    is_stuck: bool,
    missed: LossLog,
    oversized: LossLog,
}

impl Inlet {
    pub fn new(relay: &Arc<RelayFile>, filter: &Filter, when_full: WhenFull) -> Self {
        Self {
            relay: Arc::clone(relay),
            when_full,
            filter_digest: digest(filter.describe().as_bytes()),
            turn: None,
            interrupted_at: None,
            is_stuck: false,
            missed: LossLog::of_missed(&relay.subject),
            oversized: LossLog::new(format!("{} has lost", relay.subject)),
        }
    }

    /// Whether `position` is an inlet's, and not that of a file.
    pub fn owns(position: Position) -> bool {
        position[0] == POSITION_TAG
    }

    fn timeout_for_room(&self) -> Duration {
        match self.when_full {
            _ if self.relay.meter.state() != State::Ok => Duration::ZERO,
            WhenFull::MissOnceStuck if !self.is_stuck => Duration::from_secs(1),
            WhenFull::Wait => Duration::from_millis(250),
            _ => Duration::ZERO,
        }
    }

    fn on_full(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        let cause = format!("its {} is full", self.relay.noun());
        self.is_stuck = true;
        if self.when_full != WhenFull::Wait {
            let all = entries.clone().count();
            let records = count_records(entries);
            self.relay.meter.set_relay_fault(RelayFault::Full, Some(&cause));
            self.relay.meter.count_lost(Figure::Missed, records as u64);
            self.missed.add(records, None);
            receipt.accept(all);
            return Ok(());
        }
        if receipt.settled > 0 {
            return Ok(());
        }
        self.relay.meter.set_relay_fault(RelayFault::Full, Some(&cause));
        if self.relay.meter.state() == State::Ok { Ok(()) } else { Err(Failure::new(cause)) }
    }

    fn fill(&mut self, mut entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        loop {
            let may_wait = receipt.settled == 0 || self.when_full != WhenFull::Wait;
            let timeout = if may_wait { self.timeout_for_room() } else { Duration::ZERO };
            let outcome = lock(&self.relay.writer).append_within(&mut entries, timeout);
            match outcome {
                Ok(0) => {
                    self.is_stuck = false;
                    self.relay.meter.set_relay_fault(RelayFault::Full, None);
                    return Ok(());
                }
                Ok(count) => receipt.accept(count),
                Err(AppendError::Full) => return self.on_full(entries, receipt),
                // It is skipped only as the first entry of a `send`. After a crash, the relay's count of
                // entries would not show a gap in the middle.
                Err(AppendError::TooLarge { .. }) if receipt.settled > 0 => return Ok(()),
                Err(AppendError::TooLarge { limit }) => {
                    let reason = format!("its {} is too small for a record of over {limit} bytes", self.relay.noun());
                    self.relay.meter.count_lost(Figure::Missed, 1);
                    self.oversized.add(1, Some(reason));
                    receipt.accept(1);
                    return Ok(());
                }
                Err(_) => {
                    self.relay.mark_broken();
                    return Err(Failure::new(format_args!("its {} is damaged", self.relay.noun())));
                }
            }
        }
    }
}

impl Sink for Inlet {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        if let Some(before) = self.interrupted_at.take() {
            let appended = lock(&self.relay.writer).appended().wrapping_sub(before);
            let plausible = usize::try_from(appended).ok().filter(|&count| count <= entries.count());
            // When in doubt an entry is appended again, never left out.
            receipt.accept(plausible.unwrap_or(0));
            return Ok(());
        }
        let outcome = self.fill(entries, receipt);
        self.relay.note_movement();
        outcome
    }

    fn give_up(&mut self) {
        self.interrupted_at = None;
        self.end();
    }

    fn tend(&mut self) -> Option<Duration> {
        self.missed.report_if_due().into_iter().chain(self.oversized.report_if_due()).min()
    }

    fn exactly_once(&mut self) -> Option<&mut dyn ExactlyOnce> {
        Some(self)
    }
}

impl ExactlyOnce for Inlet {
    fn begin(&mut self) -> Result<Option<Position>, Failure> {
        if self.relay.is_broken() {
            return Err(Failure::new(format_args!("its {} is damaged", self.relay.noun())));
        }
        let turn = self.turn.take().or_else(|| self.relay.lock.enter(WAIT_FOR_TURN));
        self.turn = Some(turn.ok_or_else(|| Failure::new("the queue's old file is still filling its relay"))?);
        let appended = self.interrupted_at.unwrap_or_else(|| lock(&self.relay.writer).appended());
        Ok(Some([POSITION_TAG, self.relay.identity, self.filter_digest, appended]))
    }

    fn end(&mut self) {
        self.turn = None;
    }

    fn resume(&mut self, [mark, relay, filter, appended]: Position) {
        if [mark, relay, filter] == [POSITION_TAG, self.relay.identity, self.filter_digest] {
            self.interrupted_at = Some(appended);
            self.turn = Some(self.relay.lock.inherit());
        }
    }

    fn is_busy(&self) -> bool {
        self.is_stuck
    }

    fn batch_changed(&mut self) {
        self.give_up();
    }
}
