//! Publishing how each sink is doing, for `shmq stat` and the metrics.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use shmq_core::Queue;

use shmq_figures::sink_table::{Figure, Row, State, Text};
use shmq_text::escape::Escaped;

use super::status_board::StatusBoard;
use crate::digest::digest;
use crate::mutex::lock;

/// What stands for a sink in checkpoints, in the sink table and in the names of relays.
pub fn sink_id(name: &str) -> u64 {
    digest(name.as_bytes())
}

/// Shows `meters` in `queue`'s file, in this order, and nothing else. A sink that had a row keeps its totals.
pub fn publish_meters(name: &str, queue: &Queue, meters: &[Arc<Meter>]) -> Result<(), String> {
    let board = Arc::new(StatusBoard::open(name, queue, meters.len())?);
    board.keep_only(meters.iter().map(|meter| meter.id).collect());
    for (order, meter) in meters.iter().enumerate() {
        if let Some(row) = board.row_for(meter.id) {
            meter.attach(Slot { board: Arc::clone(&board), row, order });
        }
    }
    Ok(())
}

/// Where a meter is published.
struct Slot {
    board: Arc<StatusBoard>,
    row: usize,
    /// The sink's position in the configuration.
    order: usize,
}

#[derive(Default)]
struct MeterState {
    slot: Option<Slot>,
    state: State,
    cause: String,
    /// What is wrong with its relay: a cause for each kind of fault.
    relay_faults: BTreeMap<RelayFault, String>,
    relay_path: String,
    is_removed: bool,
    /// Whether the entries that the row counts in the relay are gone, and are to be counted as missed.
    has_lost_relay: bool,
}

/// Ways in which a relay can be at fault.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RelayFault {
    Full,
    /// It is not the spool that the configuration asks for, which cannot be made.
    StandIn,
}

/// One sink's figures. Both ends of a relay write to the same meter.
pub struct Meter {
    id: u64,
    /// Empty for a sink that is known only by its relay's file.
    name: String,
    current: Mutex<MeterState>,
}

impl Meter {
    pub fn new(name: &str) -> Arc<Self> {
        Arc::new(Self { id: sink_id(name), name: name.into(), current: Mutex::default() })
    }

    /// For a sink that has left the configuration, whose row may still have its name.
    pub fn of_unknown(id: u64) -> Arc<Self> {
        Arc::new(Self { id, name: String::new(), current: Mutex::default() })
    }

    fn attach(&self, slot: Slot) {
        let mut current = lock(&self.current);
        let Some(row) = slot.board.rows().nth(slot.row) else { return };
        if !self.name.is_empty() {
            row.set_text(Text::Name, &self.name);
        } else if row.get(Figure::Id) == 0 {
            row.set_text(Text::Name, &format!("unknown {:016x}", self.id));
        }
        row.set_text(Text::Relay, &current.relay_path);
        row.set(Figure::Order, slot.order as u64);
        row.set(Figure::Id, self.id);
        if std::mem::take(&mut current.has_lost_relay) {
            count_loss(row, Figure::Missed, row.get(Figure::Relayed));
        }
        row.set(Figure::Relayed, 0);
        current.slot = Some(slot);
        self.publish(&current);
    }

    /// `None` if it has no row, or a later configuration has given that to another sink.
    fn row<'a>(&self, current: &'a MeterState) -> Option<Row<'a>> {
        let slot = current.slot.as_ref()?;
        slot.board.rows().nth(slot.row).filter(|row| row.get(Figure::Id) == self.id)
    }

    fn publish(&self, current: &MeterState) {
        let (Some(row), Some(slot)) = (self.row(current), &current.slot) else { return };
        let mut causes = Vec::new();
        if current.state != State::Ok {
            causes.push(current.cause.as_str());
        }
        causes.extend(current.relay_faults.values().map(String::as_str));
        let causes = causes.join("; ");
        let state = match current.state {
            _ if current.is_removed => State::Removed,
            State::Ok if !causes.is_empty() => State::Failing,
            state => state,
        };
        row.set_text(Text::Error, &causes);
        row.set(Figure::State, state as u64);
        let missed = row.get(Figure::Missed);
        let lost = if missed > 0 { format!(" ({missed} lost)") } else { String::new() };
        let complaint = || Escaped(format!("{}: {causes}{lost}", self.name).as_bytes()).to_string();
        slot.board.set_complaint(slot.order, matches!(state, State::Blocked | State::Failing).then(complaint));
    }

    pub fn state(&self) -> State {
        lock(&self.current).state
    }

    pub fn set_state(&self, state: State, cause: &str) {
        let mut current = lock(&self.current);
        if current.state != state || current.cause != cause {
            current.state = state;
            current.cause = cause.into();
            self.publish(&current);
        }
    }

    pub fn set_relay_fault(&self, fault: RelayFault, cause: Option<&str>) {
        let mut current = lock(&self.current);
        if current.relay_faults.get(&fault).map(String::as_str) != cause {
            match cause {
                Some(cause) => current.relay_faults.insert(fault, cause.into()),
                None => current.relay_faults.remove(&fault),
            };
            self.publish(&current);
        }
    }

    /// The path, and whether the sink has left the configuration, show from the next [`publish_meters`] on.
    pub fn set_relay(&self, path: &std::path::Path, is_removed: bool) {
        let mut current = lock(&self.current);
        current.relay_path = path.to_string_lossy().into();
        current.is_removed = is_removed;
    }

    /// Has the next [`publish_meters`] count what the sink's last relay held as missed.
    pub fn lose_relay(&self) {
        lock(&self.current).has_lost_relay = true;
    }

    /// Sets the entries in its relay to what `read` gives. It reads under the lock, so that the latest reading stands.
    pub fn set_relayed(&self, read: impl FnOnce() -> Option<u64>) {
        let current = lock(&self.current);
        if let (Some(row), Some(entries)) = (self.row(&current), read()) {
            row.set(Figure::Relayed, entries);
        }
    }

    pub fn count_delivered(&self, records: u64) {
        if let Some(row) = self.row(&lock(&self.current)) {
            row.add(Figure::Delivered, records);
        }
    }

    /// `how` is `Rejected` or `Missed`.
    pub fn count_lost(&self, how: Figure, records: u64) {
        let current = lock(&self.current);
        if let Some(row) = self.row(&current) {
            count_loss(row, how, records);
            self.publish(&current);
        }
    }
}

fn count_loss(row: Row<'_>, how: Figure, records: u64) {
    if records > 0 {
        row.add(how, records);
        row.set(Figure::LastLossAt, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
    }
}
