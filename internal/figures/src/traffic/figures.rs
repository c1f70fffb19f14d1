//! The reader's side: the table, and on top of it what still waits in the queue.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::atomic::{Ordering::Acquire, fence};

use serde::{Serialize, Serializer};
use shmq_core::internal::{Census, Consumed, Usage, Volume, read_annex_start};
use shmq_core::{Error, Inspector, Level, Limit, Peek, Status};

use super::table::{MAX_TAGS, Phase, TABLE_SIZE, Table, VERSION, minute_now};

/// How often a reader tries to find the table at rest.
const TRIES: usize = 50;
/// With more tags than this in the backlog, the smallest go to "other" while it is read.
const MAX_PENDING_TAGS: usize = 4096;

/// One tag's figures. The names of the fields are JSON keys, and are promised for good.
#[derive(Clone, Debug, Default, Serialize)]
pub struct TagFigures {
    /// Empty, or in JSON `null`, for all that is not counted under a tag.
    #[serde(serialize_with = "text_or_null")]
    pub tag: Vec<u8>,
    /// Records, delivered or pending.
    pub appended: u64,
    /// Their payloads.
    pub bytes: u64,
    /// Records that the queue refused.
    pub dropped: u64,
    /// Records that wait.
    pub pending: u64,
    /// Records and drops since the last minute of the wall clock began.
    pub recent: u64,
    /// Whether any of those is a drop.
    #[serde(skip)]
    pub has_recent_drops: bool,
    /// What the table has. It never falls while the tag has a row.
    #[serde(skip)]
    pub counted: Usage,
    /// What the queue has.
    #[serde(skip)]
    pub waiting: Usage,
}

fn text_or_null<S: Serializer>(tag: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    (!tag.is_empty()).then(|| String::from_utf8_lossy(tag)).serialize(serializer)
}

impl TagFigures {
    fn new(tag: Vec<u8>, counted: Usage, waiting: Usage, minute: u64) -> Self {
        let mut all = counted;
        all.add(&waiting);
        Self {
            tag,
            appended: all.records,
            bytes: all.bytes,
            dropped: all.dropped,
            pending: waiting.records,
            recent: all.recent[0].saturating_add(all.recent[1]),
            has_recent_drops: all.dropped != 0 && all.last_drop_at / 60 + 1 >= minute,
            counted,
            waiting,
        }
    }

    /// About how much of the queue its backlog takes: each record has a head of 16 bytes too.
    pub fn held_bytes(&self) -> u64 {
        self.waiting.bytes.saturating_add(self.pending.saturating_mul(16))
    }

    /// Records and drops together.
    pub fn attempts(&self) -> u64 {
        self.appended.saturating_add(self.dropped)
    }
}

/// One level's figures. The names of the fields are JSON keys, and are promised for good.
#[derive(Clone, Debug, Serialize)]
pub struct LevelFigures {
    /// `None` for records that were not counted.
    pub level: Option<&'static str>,
    /// Records, delivered or pending.
    pub appended: u64,
    /// Their payloads.
    pub bytes: u64,
    /// Records that wait.
    pub pending: u64,
    /// What the table has. It never falls.
    #[serde(skip)]
    pub counted: Volume,
}

impl LevelFigures {
    fn new(level: Option<Level>, counted: Volume, waiting: Volume) -> Self {
        let appended = counted.records.saturating_add(waiting.records);
        let bytes = counted.bytes.saturating_add(waiting.bytes);
        Self { level: level.map(Level::name), appended, bytes, pending: waiting.records, counted }
    }
}

/// Each list adds up to the queue's totals, but for damaged records. The names of the fields are JSON keys.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Traffic {
    /// The most `recent` first, and last the entry without a tag.
    pub by_tag: Vec<TagFigures>,
    /// The most severe first, and last the entry without a level.
    pub by_level: Vec<LevelFigures>,
}

impl Traffic {
    /// Reads the table and the whole backlog of a queue whose status is `status`.
    pub fn of(inspector: &Inspector, status: &Status) -> Result<Self, Error> {
        let Snapshot { mut table, peek, uncounted } = Snapshot::take(inspector, status.consumer.is_some());
        let minute = minute_now();
        table.age_to(minute);
        let mut backlog = Backlog::read(peek, &table, minute)?;
        backlog.keep_largest(MAX_TAGS, &table);

        let unlevelled = |total: Usage, levels: &[Volume; 8]| Volume {
            records: levels.iter().fold(total.records, |rest, level| rest.saturating_sub(level.records)),
            bytes: 0,
        };
        let mut no_level = LevelFigures::new(
            None,
            unlevelled(table.total(), &table.levels),
            unlevelled(backlog.total, &backlog.levels),
        );
        no_level.appended = no_level.appended.saturating_add(uncounted.records);
        let levels = (0..).zip(table.levels.into_iter().zip(backlog.levels));
        let levels =
            levels.map(|(level, (counted, waiting))| LevelFigures::new(Level::from_syslog(level), counted, waiting));

        let mut by_tag = Vec::new();
        for row in table.rows.into_iter().filter(|row| !row.tag.is_empty()) {
            let waiting = backlog.tags.remove(&row.tag).unwrap_or_default();
            by_tag.push(TagFigures::new(row.tag, row.usage, waiting, minute));
        }
        by_tag.extend(
            backlog.tags.into_iter().map(|(tag, waiting)| TagFigures::new(tag, Usage::default(), waiting, minute)),
        );
        by_tag.sort_by_cached_key(|tag| (Reverse((tag.recent, tag.attempts())), tag.tag.clone()));
        let mut no_tag = TagFigures::new(Vec::new(), table.other, backlog.other, minute);
        no_tag.appended = no_tag.appended.saturating_add(uncounted.records);
        no_tag.dropped = no_tag.dropped.saturating_add(uncounted.dropped);
        by_tag.push(no_tag);
        Ok(Self { by_tag, by_level: levels.chain([no_level]).collect() })
    }

    /// The entries that have a tag.
    pub fn named(&self) -> &[TagFigures] {
        self.by_tag.split_last().map_or(&[], |(_, named)| named)
    }
}

/// The table's version, or 0 if there is no table.
pub(super) fn version_of(inspector: &Inspector) -> u64 {
    word_of(&read_annex_start(inspector, 8 * (VERSION + 1)), VERSION)
}

fn word_of(bytes: &[u8], at: usize) -> u64 {
    bytes.as_chunks().0.get(at).copied().map_or(0, u64::from_ne_bytes)
}

/// The table, and a reader of the entries that it does not have yet.
struct Snapshot<'a> {
    table: Table,
    peek: Peek<'a>,
    /// What lies between the two: a consumer that does not count has taken it.
    uncounted: Usage,
}

impl<'a> Snapshot<'a> {
    /// Beside a consumer that is never found at rest, a few batches may be in both or in neither.
    fn take(inspector: &'a Inspector, has_consumer: bool) -> Self {
        for _ in 0..TRIES {
            let version = version_of(inspector);
            if Phase::AtRest.is_of(version) || !has_consumer {
                // The fences pair with `Counting::enter`.
                fence(Acquire);
                let peek = inspector.peek();
                let bytes = read_annex_start(inspector, TABLE_SIZE);
                fence(Acquire);
                if version_of(inspector) == version {
                    let table = Table::read(|at| word_of(&bytes, at));
                    let consumed = Consumed::before(&peek);
                    let counted = table.total();
                    let uncounted = Usage {
                        records: consumed.records.saturating_sub(counted.records),
                        dropped: consumed.dropped.saturating_sub(counted.dropped),
                        ..Usage::default()
                    };
                    return Self { table, peek, uncounted };
                }
            }
            std::thread::yield_now();
        }
        let bytes = Self::whole_table(inspector);
        let peek = inspector.peek();
        Self { table: Table::read(|at| word_of(&bytes, at)), peek, uncounted: Usage::default() }
    }

    /// A copy during which the table was not written, if one can be had.
    fn whole_table(inspector: &Inspector) -> Vec<u8> {
        let attempt = |_| {
            let version = version_of(inspector);
            fence(Acquire);
            let bytes = read_annex_start(inspector, TABLE_SIZE);
            fence(Acquire);
            (!Phase::Writing.is_of(version) && version_of(inspector) == version).then_some(bytes)
        };
        (0..TRIES).find_map(attempt).unwrap_or_else(|| read_annex_start(inspector, TABLE_SIZE))
    }
}

/// The records and drops that wait in the queue.
#[derive(Default)]
struct Backlog {
    tags: HashMap<Vec<u8>, Usage>,
    other: Usage,
    total: Usage,
    levels: [Volume; 8],
}

impl Backlog {
    fn read(mut peek: Peek<'_>, table: &Table, minute: u64) -> Result<Self, Error> {
        let mut backlog = Self::default();
        let mut census = Census::with_unreadable();
        let limit = Limit::default().before(peek.mark());
        loop {
            let entries = peek.next_entries(limit)?;
            if entries.clone().next().is_none() {
                return Ok(backlog);
            }
            for (origin, usage) in census.count(&entries, usize::MAX, minute, &mut backlog.levels) {
                backlog.total.add(usage);
                match backlog.tags.get_mut(origin.tag()) {
                    Some(known) => known.add(usage),
                    None if origin.tag().is_empty() => backlog.other.add(usage),
                    None => {
                        backlog.tags.insert(origin.tag().into(), *usage);
                    }
                }
            }
            if backlog.tags.len() > 2 * MAX_PENDING_TAGS {
                backlog.keep_largest(MAX_PENDING_TAGS, table);
            }
        }
    }

    /// Moves tags to `other`, but for those that have a row in `table` and the `most` largest of the rest.
    fn keep_largest(&mut self, most: usize, table: &Table) {
        let with_rows: Vec<_> = table.rows.iter().filter_map(|row| self.tags.remove_entry(&row.tag)).collect();
        let mut rest: Vec<_> = self.tags.drain().collect();
        rest.sort_unstable_by(|one, other| (other.1.attempts(), &one.0).cmp(&(one.1.attempts(), &other.0)));
        for (_, usage) in rest.iter().skip(most) {
            self.other.add(usage);
        }
        self.tags.extend(rest.into_iter().take(most).chain(with_rows));
    }
}
