//! Each sink's figures, which shmqd keeps in its queue's annex after the tag table. docs/format.md has the layout.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use shmq_core::internal::{Annex, read_annex};
use shmq_core::{Inspector, Status};

use crate::traffic::TABLE_SIZE;
use shmq_text::utf8::start_of;

const ROW_WORDS: usize = 256;
/// A table has no more rows than this.
pub const MAX_ROWS: usize = 64;

/// The name of the row that shows a queue's file inputs among its sinks.
pub const INPUT_FILES: &str = "input files";

/// How long an annex must be for this many rows.
pub fn annex_size(rows: usize) -> usize {
    TABLE_SIZE + rows * 8 * ROW_WORDS
}

/// A word of a row.
#[derive(Clone, Copy)]
pub enum Figure {
    /// The digest of the sink's name, or 0 in a row that is free.
    Id,
    /// Its place in the configuration.
    Order,
    /// A [`State`].
    State,
    /// Records that the destination has taken.
    Delivered,
    /// Records that it will never take.
    Rejected,
    /// Records that were never offered to it.
    Missed,
    /// When either of those last rose, in seconds since 1970.
    LastLossAt,
    /// The entries in its relay.
    Relayed,
    /// Their bytes.
    RelayedBytes,
    /// The bytes that its relay has for entries.
    RelayCapacity,
    /// The time of the oldest of them, in nanoseconds since 1970.
    OldestRelayedAt,
    /// What tells the relay that is being filled from any other file, and the entries that it has ever taken.
    RelayIdentity,
    /// See `RelayIdentity`.
    RelayAppended,
    /// 1 more than the missed records that the destination has not been told of, or 0 if there is nothing to tell.
    Gap,
    /// The entries that are held up in files of the queue that were removed or replaced.
    InOldQueues,
    /// The part of `Relayed` that is in relays which were removed.
    InRemovedRelays,
}

/// Whether a time in seconds since 1970 is so recent that a loss then is still worth a warning.
pub fn is_recent(seconds: u64) -> bool {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().saturating_sub(seconds) < 3600
}

/// A text of a row: UTF-8, padded with zeros.
#[derive(Clone, Copy)]
pub enum Text {
    /// The sink's type and destination.
    Name,
    /// Why it is not well.
    Error,
    /// The path of its relay.
    Relay,
}

impl Text {
    fn words(self) -> Range<usize> {
        match self {
            Self::Name => 16..64,
            Self::Error => 64..128,
            Self::Relay => 128..256,
        }
    }
}

/// How a sink is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// Its last attempt succeeded, or it has made none.
    #[default]
    Ok,
    /// It takes nothing, and gives no error.
    Blocked,
    /// Its last attempt failed, or its relay did.
    Failing,
    /// It is no longer configured, and its relay still holds records or it has just lost some.
    Removed,
    /// The queue has no consumer. Never stored.
    Stopped,
    /// It is unknown whether the queue has one. Never stored.
    Unknown,
}

impl State {
    /// Its word in tables and in JSON.
    pub fn name(self) -> &'static str {
        ["ok", "blocked", "failing", "removed", "stopped", "unknown"][self as usize]
    }
}

impl Serialize for State {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// One row, in shared memory or in a copy.
#[derive(Clone, Copy)]
pub struct Row<'a>(&'a [AtomicU64; ROW_WORDS]);

impl<'a> Row<'a> {
    /// Every row of a mapped table, used or free.
    pub fn all(annex: &'a Annex) -> impl Iterator<Item = Self> {
        Self::within(annex.words())
    }

    fn within(words: &'a [AtomicU64]) -> impl Iterator<Item = Self> {
        words.get(TABLE_SIZE / 8..).unwrap_or_default().as_chunks().0.iter().take(MAX_ROWS).map(Self)
    }

    /// Reads a word.
    pub fn get(self, figure: Figure) -> u64 {
        self.0[figure as usize].load(Acquire)
    }

    /// Writes a word.
    pub fn set(self, figure: Figure, value: u64) {
        self.0[figure as usize].store(value, Release);
    }

    /// Adds to a word.
    pub fn add(self, figure: Figure, more: u64) {
        self.0[figure as usize].fetch_add(more, Relaxed);
    }

    /// Reads a text, which may be mixed from two if it is just being written.
    pub fn text(self, text: Text) -> String {
        let bytes: Vec<u8> = self.0[text.words()].iter().flat_map(|word| word.load(Relaxed).to_ne_bytes()).collect();
        String::from_utf8_lossy(&bytes).trim_end_matches('\0').into()
    }

    /// Writes as much of `value` as fits.
    pub fn set_text(self, text: Text, value: &str) {
        let words = &self.0[text.words()];
        let mut bytes = start_of(value.as_bytes(), 8 * words.len()).to_vec();
        bytes.resize(8 * words.len(), 0);
        for (word, chunk) in words.iter().zip(bytes.as_chunks().0) {
            word.store(u64::from_ne_bytes(*chunk), Relaxed);
        }
    }

    /// Makes the row free.
    pub fn clear(self) {
        for word in self.0 {
            word.store(0, Relaxed);
        }
    }
}

/// One sink at one moment. The names of the fields are JSON keys, and are promised for good.
#[derive(Clone, Debug, Serialize)]
pub struct SinkFigures {
    /// Its type and destination.
    pub name: String,
    /// How it is doing.
    pub state: State,
    /// The records that wait for it, in its relay and in the queue, before any filter of the queue's.
    pub backlog: u64,
    /// See [`Figure`].
    pub delivered: u64,
    /// See [`Figure`].
    pub rejected: u64,
    /// See [`Figure`].
    pub missed: u64,
    /// Why it is not well.
    pub error: Option<String>,
    /// The path of its spool or other relay.
    pub relay: Option<String>,
    /// How full that is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub buffer: Option<BufferFigures>,
    /// See [`Figure`].
    #[serde(skip)]
    pub last_loss_at: u64,
}

/// A sink's spool or other relay. The names of the fields are JSON keys, and are promised for good.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct BufferFigures {
    /// The bytes of the records that wait there.
    pub used_bytes: u64,
    /// Its room. It takes no more at about 85% of this.
    pub capacity_bytes: u64,
    /// The age of the oldest, or 0 if none waits.
    pub oldest_age_seconds: f64,
}

impl BufferFigures {
    /// `None` if shmqd has not said, as release 0.2.0 does not.
    fn of(row: Row<'_>) -> Option<Self> {
        let if_any_waits = |figure| if row.get(Figure::Relayed) == 0 { 0 } else { row.get(figure) };
        let age = |nanos| (SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)).elapsed().unwrap_or_default();
        Some(Self {
            used_bytes: if_any_waits(Figure::RelayedBytes),
            capacity_bytes: Some(row.get(Figure::RelayCapacity)).filter(|&bytes| bytes != 0)?,
            oldest_age_seconds: match if_any_waits(Figure::OldestRelayedAt) {
                0 => 0.0,
                nanos => age(nanos).as_secs_f64(),
            },
        })
    }

    /// From 0 to 1.
    pub fn fill(&self) -> f64 {
        (self.used_bytes as f64 / self.capacity_bytes as f64).min(1.0)
    }
}

/// The sinks that shmqd has, or last had, for a queue whose status is `status`.
pub fn read_sinks(inspector: &Inspector, status: &Status) -> Vec<SinkFigures> {
    let words: Vec<AtomicU64> =
        read_annex(inspector).as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word).into()).collect();
    let mut rows: Vec<_> = Row::within(&words).filter(|row| row.get(Figure::Id) != 0).collect();
    rows.sort_by_key(|row| row.get(Figure::Order));
    let figures = |row: Row<'_>| {
        let stored = [State::Ok, State::Blocked, State::Failing, State::Removed].get(row.get(Figure::State) as usize);
        let state = match stored.copied().unwrap_or(State::Unknown) {
            State::Removed => State::Removed,
            _ if status.lock_error.is_some() => State::Unknown,
            _ if status.consumer.is_none() => State::Stopped,
            state => state,
        };
        let in_queue =
            if state == State::Removed { 0 } else { status.pending.saturating_add(row.get(Figure::InOldQueues)) };
        let text = |text| Some(row.text(text)).filter(|text| !text.is_empty());
        SinkFigures {
            name: row.text(Text::Name),
            state,
            backlog: row.get(Figure::Relayed).saturating_add(in_queue),
            delivered: row.get(Figure::Delivered),
            rejected: row.get(Figure::Rejected),
            missed: row.get(Figure::Missed),
            error: text(Text::Error),
            relay: text(Text::Relay),
            buffer: text(Text::Relay).and(BufferFigures::of(row)),
            last_loss_at: row.get(Figure::LastLossAt),
        }
    };
    rows.into_iter().map(figures).filter_map(without_deleted_relay).collect()
}

/// A sink that has left the configuration shows only for its relay, or for a recent loss.
fn without_deleted_relay(sink: SinkFigures) -> Option<SinkFigures> {
    let may_exist = |relay: &String| Path::new(relay).try_exists().unwrap_or(true);
    if sink.state != State::Removed || sink.relay.as_ref().is_some_and(may_exist) {
        return Some(sink);
    }
    is_recent(sink.last_loss_at).then_some(SinkFigures { backlog: 0, relay: None, buffer: None, ..sink })
}
