//! Publishing how one sink is doing, for `shmq stat` and the metrics.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::SystemTime;

use shmq_figures::sink_table::{Figure, INPUT_FILES, Row, State, Text, is_recent};
use shmq_text::escape::Escaped;

use super::status_board::StatusBoard;
use crate::digest::digest;
use crate::mutex::lock;
use crate::secrets;

/// What stands for a sink in checkpoints, in the sink table and in the names of relays.
pub fn sink_id(name: &str) -> u64 {
    digest(name.as_bytes())
}

/// A sink's name without its secrets. The start of its id then tells it from others that differ only in those.
fn public_name(id: u64, name: &str) -> String {
    let masked = secrets::mask(name);
    if masked == name { masked } else { format!("{masked} #{:08x}", id >> 32) }
}

/// `queue "app": file /var/log/app.log`
pub fn subject(queue: &str, sink: &str) -> String {
    format!("queue {queue:?}: {sink}")
}

/// What can be wrong for a sink, besides its destination. Any of these shows it as failing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// The task that drains its queue does not run.
    QueueUnserved,
    /// Nor does the one that drains its buffer, or writes its dumps.
    Unserved,
    BufferFull,
    NoSpool,
    Unsynced,
}

/// What a sink's row says of its buffer. The next daemon starts from it.
#[derive(Clone, Default)]
pub struct Backlog {
    /// Empty if it has none.
    pub path: PathBuf,
    pub entries: u64,
    pub bytes: u64,
    pub capacity: u64,
    /// The time of the oldest entry, in nanoseconds since 1970.
    pub oldest_at: u64,
    /// The file that is being filled, and the entries that it has ever taken.
    pub identity: u64,
    pub appended: u64,
}

impl Backlog {
    fn figures(&mut self) -> [(Figure, &mut u64); 6] {
        [
            (Figure::Relayed, &mut self.entries),
            (Figure::RelayedBytes, &mut self.bytes),
            (Figure::RelayCapacity, &mut self.capacity),
            (Figure::OldestRelayedAt, &mut self.oldest_at),
            (Figure::RelayIdentity, &mut self.identity),
            (Figure::RelayAppended, &mut self.appended),
        ]
    }
}

/// While a feed holds this, no other feed of the sink can show it as well.
pub type Trouble = Arc<()>;

/// Where a meter is published.
struct Slot {
    board: Arc<StatusBoard>,
    row: usize,
    /// The sink's position in the configuration.
    order: usize,
}

#[derive(Default)]
struct Current {
    name: String,
    slot: Option<Slot>,
    is_removed: bool,
    state: State,
    cause: String,
    /// Alive while the feed that has reported `cause` stands by it.
    trouble: Weak<()>,
    faults: BTreeMap<Fault, String>,
    backlog: Backlog,
    /// Missed records that the destination has not been told of. With 0 their number is unknown.
    gap: Option<u64>,
    /// Losses that came while it had no row.
    uncounted: Vec<(Figure, u64)>,
}

/// One sink's figures. They outlive reloads, and both ends of its buffer write to them.
pub struct Meter {
    pub id: u64,
    current: Mutex<Current>,
}

impl Meter {
    pub fn new(name: &str) -> Arc<Self> {
        Self::with_id(sink_id(name), name)
    }

    pub fn with_id(id: u64, name: &str) -> Arc<Self> {
        Arc::new(Self { id, current: Mutex::new(Current { name: public_name(id, name), ..Current::default() }) })
    }

    /// Goes on from what an earlier daemon has left in `row`. Returns the records that were lost with it.
    pub(super) fn resume(&self, row: Row<'_>) -> u64 {
        let mut current = lock(&self.current);
        current.backlog.path = row.text(Text::Relay).into();
        for (figure, value) in current.backlog.figures() {
            *value = row.get(figure);
        }
        current.gap = row.get(Figure::Gap).checked_sub(1);
        let lost = row.get(Figure::InOldQueues).saturating_add(row.get(Figure::InRemovedRelays));
        [Figure::InOldQueues, Figure::InRemovedRelays].into_iter().for_each(|figure| row.set(figure, 0));
        lost
    }

    pub fn rename(&self, name: &str) {
        lock(&self.current).name = public_name(self.id, name);
    }

    /// Shows it in the row with the index `row`, whose totals it goes on from.
    pub(super) fn attach(&self, board: &Arc<StatusBoard>, row: usize, order: usize, is_removed: bool) {
        let Some(words) = board.rows().nth(row) else { return };
        let mut current = lock(&self.current);
        words.set_text(Text::Name, &current.name);
        words.set_text(Text::Relay, &current.backlog.path.to_string_lossy());
        words.set(Figure::Order, order as u64);
        words.set(Figure::Id, self.id);
        for (how, records) in current.uncounted.drain(..) {
            count_loss(words, how, records);
        }
        for (figure, value) in current.backlog.figures() {
            words.set(figure, *value);
        }
        current.slot = Some(Slot { board: Arc::clone(board), row, order });
        current.is_removed = is_removed;
        self.publish(&current);
    }

    pub(super) fn detach(&self) {
        lock(&self.current).slot = None;
    }

    /// `None` if it has no row, or a later configuration has given that to another sink.
    fn row<'a>(&self, slot: &'a Option<Slot>) -> Option<Row<'a>> {
        let slot = slot.as_ref()?;
        slot.board.rows().nth(slot.row).filter(|row| row.get(Figure::Id) == self.id)
    }

    fn publish(&self, current: &Current) {
        let (Some(row), Some(slot)) = (self.row(&current.slot), &current.slot) else { return };
        let own = (current.state != State::Ok).then_some(&current.cause);
        let causes = own.into_iter().chain(current.faults.values()).map(String::as_str).collect::<Vec<_>>().join("; ");
        let causes = secrets::mask(&causes);
        let state = match current.state {
            _ if current.is_removed => State::Removed,
            State::Ok if !causes.is_empty() => State::Failing,
            state => state,
        };
        row.set_text(Text::Error, &causes);
        row.set(Figure::State, state as u64);
        row.set(Figure::Gap, current.gap.map_or(0, |records| records.saturating_add(1)));
        let missed = row.get(Figure::Missed);
        let lost = if missed > 0 { format!(" ({missed} lost)") } else { String::new() };
        let holds_up = matches!(state, State::Blocked | State::Failing) && self.id != sink_id(INPUT_FILES);
        let complaint = || Escaped(format!("{}: {causes}{lost}", current.name).as_bytes()).to_string();
        slot.board.set_complaint(slot.order, holds_up.then(complaint));
    }

    /// That of the destination, whatever its faults.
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

    pub fn report_trouble(&self, state: State, cause: &str) -> Trouble {
        let trouble = Trouble::default();
        lock(&self.current).trouble = Arc::downgrade(&trouble);
        self.set_state(state, cause);
        trouble
    }

    pub fn report_no_trouble(&self) {
        if lock(&self.current).trouble.strong_count() == 0 {
            self.set_state(State::Ok, "");
        }
    }

    /// Notes the entries that no later daemon could find, so that it can count them as missed.
    pub fn set_nameless(&self, in_old_queues: u64, in_removed_relays: u64) {
        if let Some(row) = self.row(&lock(&self.current).slot) {
            row.set(Figure::InOldQueues, in_old_queues);
            row.set(Figure::InRemovedRelays, in_removed_relays);
        }
    }

    pub fn has_fault(&self, fault: Fault) -> bool {
        lock(&self.current).faults.contains_key(&fault)
    }

    /// Tells whether that has changed anything.
    pub fn set_fault(&self, fault: Fault, cause: Option<&str>) -> bool {
        let mut current = lock(&self.current);
        let is_news = current.faults.get(&fault).map(String::as_str) != cause;
        if is_news {
            match cause {
                Some(cause) => current.faults.insert(fault, cause.into()),
                None => current.faults.remove(&fault),
            };
            self.publish(&current);
        }
        is_news
    }

    pub fn backlog(&self) -> Backlog {
        lock(&self.current).backlog.clone()
    }

    /// `change` runs under the lock, so that the latest reading of the buffer stands.
    pub fn update_backlog(&self, change: impl FnOnce(&mut Backlog)) {
        let Current { backlog, slot, .. } = &mut *lock(&self.current);
        change(backlog);
        if let Some(row) = self.row(slot) {
            for (figure, value) in backlog.figures() {
                row.set(figure, *value);
            }
        }
    }

    /// For a backlog that has been delivered, or is no longer this queue's.
    pub fn forget_backlog(&self) {
        self.update_backlog(|backlog| (backlog.entries, backlog.bytes, backlog.oldest_at) = (0, 0, 0));
    }

    pub fn set_buffer_path(&self, path: PathBuf) {
        let mut current = lock(&self.current);
        if let Some(row) = self.row(&current.slot) {
            row.set_text(Text::Relay, &path.to_string_lossy());
        }
        current.backlog.path = path;
    }

    pub fn count_delivered(&self, records: u64) {
        if let Some(row) = self.row(&lock(&self.current).slot) {
            row.add(Figure::Delivered, records);
        }
    }

    /// `how` is `Rejected` or `Missed`.
    pub fn count_lost(&self, how: Figure, records: u64) {
        let mut current = lock(&self.current);
        let is_same = |(known, _): &&mut (Figure, u64)| *known as usize == how as usize;
        if let Some(row) = self.row(&current.slot) {
            count_loss(row, how, records);
            self.publish(&current);
        } else if let Some((_, sum)) = current.uncounted.iter_mut().find(is_same) {
            *sum += records;
        } else {
            current.uncounted.push((how, records));
        }
    }

    /// Counts missed records that its destination is to be told of. With 0 their number is unknown.
    pub fn open_gap(&self, records: u64) {
        let mut current = lock(&self.current);
        current.gap = Some(current.gap.unwrap_or(0).saturating_add(records));
        drop(current);
        self.count_lost(Figure::Missed, records);
    }

    pub fn gap(&self) -> Option<u64> {
        lock(&self.current).gap
    }

    /// The destination has been told of `records`.
    pub fn close_gap(&self, records: u64) {
        let mut current = lock(&self.current);
        current.gap = current.gap.map(|gap| gap.saturating_sub(records)).filter(|&rest| rest != 0);
        self.publish(&current);
    }

    pub fn has_lost_recently(&self) -> bool {
        let current = lock(&self.current);
        !current.uncounted.is_empty()
            || self.row(&current.slot).is_some_and(|row| is_recent(row.get(Figure::LastLossAt)))
    }
}

fn count_loss(row: Row<'_>, how: Figure, records: u64) {
    row.add(how, records);
    row.set(Figure::LastLossAt, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
}
