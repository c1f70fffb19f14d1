//! Publishing how each sink is doing, for `shmq stat` and the metrics.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use shmq_core::Queue;
use shmq_core::internal::{Annex, set_consumer_status};
use shmq_program::escape::Escaped;
use shmq_program::sink_table::{Figure, MAX_ROWS, Row, State, Text, annex_size};

use crate::digest::digest;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What stands for a sink in checkpoints, in the sink table and in the names of relays.
pub fn sink_id(name: &str) -> u64 {
    digest(name.as_bytes())
}

/// The places in one queue file where its sinks' figures go: the sink table and the consumer's status.
pub struct Board {
    queue: Queue,
    annex: Annex,
    /// A line for each sink that is not well, by its order.
    complaints: Mutex<BTreeMap<usize, String>>,
}

impl Board {
    /// Shows `meters`, in this order, and nothing else. A sink that had a row keeps its totals.
    pub fn show(name: &str, queue: &Queue, meters: &[Arc<Meter>]) -> Result<(), String> {
        let len = annex_size(meters.len().clamp(1, MAX_ROWS));
        let annex = Annex::of(queue, len).or_else(|error| {
            if queue.is_at_path() {
                tracing::warn!("queue {name:?}: `shmq stat` and the metrics will not show its sinks and tags: {error}");
            }
            Annex::private(len).map_err(|error| format!("queue {name:?}: cannot map memory: {error}"))
        })?;
        let board = Arc::new(Self { queue: queue.clone(), annex, complaints: Mutex::default() });
        let mut ids: Vec<_> = meters.iter().map(|meter| meter.id).collect();
        for row in Row::all(&board.annex) {
            match ids.iter().position(|&id| id == row.get(Figure::Id)) {
                Some(at) => drop(ids.swap_remove(at)),
                None => row.clear(),
            }
        }
        set_consumer_status(queue, "");
        for (order, meter) in meters.iter().enumerate() {
            let place_of = |id| Row::all(&board.annex).position(|row| row.get(Figure::Id) == id);
            if let Some(row) = place_of(meter.id).or_else(|| place_of(0)) {
                meter.attach(Place { board: Arc::clone(&board), row, order });
            }
        }
        Ok(())
    }

    fn set_complaint(&self, order: usize, complaint: Option<String>) {
        let mut complaints = lock(&self.complaints);
        if complaints.get(&order) == complaint.as_ref() {
            return;
        }
        match complaint {
            Some(complaint) => complaints.insert(order, complaint),
            None => complaints.remove(&order),
        };
        set_consumer_status(&self.queue, &complaints.values().cloned().collect::<Vec<_>>().join("\n"));
    }
}

struct Place {
    board: Arc<Board>,
    row: usize,
    order: usize,
}

#[derive(Default)]
struct Readings {
    place: Option<Place>,
    state: State,
    cause: String,
    /// What is wrong with the way to the sink, by whoever says so.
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
    readings: Mutex<Readings>,
}

impl Meter {
    pub fn new(name: &str) -> Arc<Self> {
        Arc::new(Self { id: sink_id(name), name: name.into(), readings: Mutex::default() })
    }

    /// For a sink that has left the configuration, whose row may still have its name.
    pub fn of_unknown(id: u64) -> Arc<Self> {
        Arc::new(Self { id, name: String::new(), readings: Mutex::default() })
    }

    fn attach(&self, place: Place) {
        let mut readings = lock(&self.readings);
        let Some(row) = Row::all(&place.board.annex).nth(place.row) else { return };
        if !self.name.is_empty() {
            row.set_text(Text::Name, &self.name);
        } else if row.get(Figure::Id) == 0 {
            row.set_text(Text::Name, &format!("unknown {:016x}", self.id));
        }
        row.set_text(Text::Relay, &readings.relay_path);
        row.set(Figure::Order, place.order as u64);
        row.set(Figure::Id, self.id);
        if std::mem::take(&mut readings.has_lost_relay) {
            count_loss(row, Figure::Missed, row.get(Figure::Relayed));
        }
        row.set(Figure::Relayed, 0);
        readings.place = Some(place);
        self.publish(&readings);
    }

    /// `None` if it has no row, or a later configuration has given that to another sink.
    fn row<'a>(&self, readings: &'a Readings) -> Option<Row<'a>> {
        let place = readings.place.as_ref()?;
        Row::all(&place.board.annex).nth(place.row).filter(|row| row.get(Figure::Id) == self.id)
    }

    fn publish(&self, readings: &Readings) {
        let (Some(row), Some(place)) = (self.row(readings), &readings.place) else { return };
        let own_cause = Some(&readings.cause).filter(|_| readings.state != State::Ok);
        let causes =
            own_cause.into_iter().chain(readings.relay_faults.values()).cloned().collect::<Vec<_>>().join("; ");
        let state = match readings.state {
            _ if readings.is_removed => State::Removed,
            State::Ok if !causes.is_empty() => State::Failing,
            state => state,
        };
        row.set_text(Text::Error, &causes);
        row.set(Figure::State, state as u64);
        let missed = row.get(Figure::Missed);
        let lost = if missed > 0 { format!(" ({missed} lost)") } else { String::new() };
        let complaint = || Escaped(format!("{}: {causes}{lost}", self.name).as_bytes()).to_string();
        place.board.set_complaint(place.order, matches!(state, State::Blocked | State::Failing).then(complaint));
    }

    pub fn state(&self) -> State {
        lock(&self.readings).state
    }

    pub fn set_state(&self, state: State, cause: &str) {
        let mut readings = lock(&self.readings);
        if readings.state != state || readings.cause != cause {
            readings.state = state;
            readings.cause = cause.into();
            self.publish(&readings);
        }
    }

    pub fn set_relay_fault(&self, fault: RelayFault, cause: Option<&str>) {
        let mut readings = lock(&self.readings);
        if readings.relay_faults.get(&fault).map(String::as_str) != cause {
            match cause {
                Some(cause) => readings.relay_faults.insert(fault, cause.into()),
                None => readings.relay_faults.remove(&fault),
            };
            self.publish(&readings);
        }
    }

    /// It shows from the next [`Board::show`] on.
    pub fn set_relay(&self, path: &std::path::Path, is_removed: bool) {
        let mut readings = lock(&self.readings);
        readings.relay_path = path.to_string_lossy().into();
        readings.is_removed = is_removed;
    }

    /// Has the next [`Board::show`] count what the sink's last relay held as missed.
    pub fn lose_relay(&self) {
        lock(&self.readings).has_lost_relay = true;
    }

    /// Sets the entries in its relay to what `read` gives. It reads under the lock, so that the latest reading stands.
    pub fn set_relayed(&self, read: impl FnOnce() -> Option<u64>) {
        let readings = lock(&self.readings);
        if let (Some(row), Some(entries)) = (self.row(&readings), read()) {
            row.set(Figure::Relayed, entries);
        }
    }

    pub fn count_delivered(&self, records: u64) {
        if let Some(row) = self.row(&lock(&self.readings)) {
            row.add(Figure::Delivered, records);
        }
    }

    /// `how` is `Rejected` or `Missed`.
    pub fn count_lost(&self, how: Figure, records: u64) {
        let readings = lock(&self.readings);
        if let Some(row) = self.row(&readings) {
            count_loss(row, how, records);
            self.publish(&readings);
        }
    }
}

fn count_loss(row: Row<'_>, how: Figure, records: u64) {
    if records > 0 {
        row.add(how, records);
        row.set(Figure::LastLossAt, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
    }
}
