//! The segments of one queue, and the file in `state_dir` that keeps them.
//!
//! The file has one JSON value a line. Each is a change, so one append costs two short writes however many segments there
//! are. It is written anew when it has grown, and synced once a second.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use shmq_core::Queue;
use shmq_core::internal::{Attempt, identity_of, is_acknowledged};
use shmq_text::lines::Offsets;

use super::content::Print;
use super::segment::{Place, Segment, read_path, write_path};

const FORMAT: u32 = 1;
const SYNC_EVERY: Duration = Duration::from_secs(1);
const LEAST_TO_REWRITE: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
#[serde(remote = "Attempt")]
struct SavedAttempt {
    lane: u32,
    position: u64,
    appended: u64,
    tenant: u32,
    term: u32,
    origin: u64,
}

/// An append that is about to be made, and where it takes a segment.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Appending {
    pub(super) segment: u64,
    pub(super) offsets: Offsets,
    pub(super) print: Print,
    #[serde(with = "SavedAttempt")]
    pub(super) attempt: Attempt,
}

/// A log that has had a rotation, and may have had others that nobody saw.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Search {
    #[serde(serialize_with = "write_path", deserialize_with = "read_path")]
    pub(super) name: PathBuf,
    #[serde(serialize_with = "write_path", deserialize_with = "read_path")]
    pub(super) stem: PathBuf,
    /// Its files that were last written before this time are known, or not wanted.
    pub(super) since: u64,
}

/// A lane, and a position in it.
type Receipt = (u32, u64);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Change {
    Format(u32),
    /// Records go to the file with this identity. What has not left an earlier one is to be read again.
    Queue(u64),
    /// A pattern was first looked for at this time.
    Pattern(String, u64),
    Segment(u64, Box<Place>),
    Gone(u64),
    Search(Search),
    /// All but these are done.
    Searches(Vec<Search>),
    Appending(Appending),
    /// That append took place, and its lane then stood here. `None` if that is unknown, or it had no records.
    Appended(Option<Receipt>),
    Refused,
    /// Once this is acknowledged, all that has been appended is.
    Latest(Receipt),
    Delivered(Vec<(u64, Offsets)>),
}

pub(super) struct Journal {
    path: PathBuf,
    /// Keeps other threads and daemons out.
    _lock: File,
    /// `None` while the file must be written anew before it is added to.
    file: Option<File>,
    len: u64,
    rewrite_at: u64,
    unsynced_since: Option<Instant>,
    queue: u64,
    pub(super) patterns: BTreeMap<String, u64>,
    /// By a number that rises, so the older files of one log come first.
    pub(super) segments: BTreeMap<u64, Segment>,
    pub(super) next_segment: u64,
    /// By their stems.
    pub(super) searches: BTreeMap<PathBuf, Search>,
    in_doubt: Option<Appending>,
    latest: Option<Receipt>,
    /// The offsets that count as delivered once the receipt is acknowledged.
    awaited: Option<(Receipt, Vec<(u64, Offsets)>)>,
}

fn create(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}

impl Journal {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
        let lock = create(&path.with_extension("lock"))?;
        lock.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => {
                io::Error::other("another shmqd has it; give each a `state_dir` of its own")
            }
            fs::TryLockError::Error(error) => error,
        })?;
        let mut journal = Self {
            path: path.into(),
            _lock: lock,
            file: None,
            len: 0,
            rewrite_at: 0,
            unsynced_since: None,
            queue: 0,
            patterns: BTreeMap::new(),
            segments: BTreeMap::new(),
            next_segment: 0,
            searches: BTreeMap::new(),
            in_doubt: None,
            latest: None,
            awaited: None,
        };
        let text = fs::read(path)
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) })?;
        // A kill may have cut the last line short, and its change was then never acted on.
        for (index, line) in
            text.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n")).enumerate()
        {
            match serde_json::from_slice(line) {
                Ok(Change::Format(format)) if format > FORMAT => {
                    return Err(io::Error::other("a later release has written it; upgrade shmqd, or remove the file"));
                }
                Ok(change) => journal.apply(change),
                Err(_) => {
                    tracing::warn!(
                        "{} is damaged from line {} on, so lines may be read again",
                        path.display(),
                        index + 1
                    );
                    journal.in_doubt = None;
                    break;
                }
            }
        }
        Ok(journal)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Format(_) => {}
            Change::Queue(identity) => {
                (self.queue, self.in_doubt, self.latest, self.awaited) = (identity, None, None, None);
                for segment in
                    self.segments.values_mut().filter(|segment| segment.place.appended != segment.place.delivered)
                {
                    segment.place.delivered = segment.place.delivered.without_parts();
                    segment.place.appended = segment.place.delivered;
                    segment.wake();
                }
            }
            Change::Pattern(pattern, since) => _ = self.patterns.insert(pattern, since),
            Change::Segment(serial, place) => {
                self.next_segment = self.next_segment.max(serial.saturating_add(1));
                self.segments.insert(serial, Segment::at(*place));
            }
            Change::Gone(serial) => _ = self.segments.remove(&serial),
            Change::Search(search) => _ = self.searches.insert(search.stem.clone(), search),
            Change::Searches(all) => {
                self.searches = all.into_iter().map(|search| (search.stem.clone(), search)).collect()
            }
            Change::Appending(appending) => self.in_doubt = Some(appending),
            Change::Appended(receipt) => {
                let Some(Appending { segment, offsets, print, .. }) = self.in_doubt.take() else { return };
                self.latest = receipt.or(self.latest);
                if let Some(segment) = self.segments.get_mut(&segment) {
                    (segment.place.appended, segment.place.print) = (offsets, print);
                }
            }
            Change::Refused => self.in_doubt = None,
            Change::Latest(receipt) => self.latest = Some(receipt),
            Change::Delivered(all) => {
                for (serial, offsets) in all {
                    self.segments.entry(serial).and_modify(|segment| segment.place.delivered = offsets);
                }
            }
        }
    }

    fn write(&mut self, change: &Change) -> io::Result<()> {
        let mut file = match self.file.take().filter(|_| self.len < self.rewrite_at) {
            Some(file) => file,
            None => self.rewrite()?,
        };
        let mut line = serde_json::to_vec(change)?;
        line.push(b'\n');
        file.write_all(&line)?;
        self.len += line.len() as u64;
        self.unsynced_since.get_or_insert_with(Instant::now);
        self.file = Some(file);
        Ok(())
    }

    /// The same as `open`, but it fails unless the file can be written.
    pub(super) fn open_to_write(path: &Path) -> io::Result<Self> {
        let mut journal = Self::open(path)?;
        journal.file = Some(journal.rewrite()?);
        Ok(journal)
    }

    /// Writes `change`, and then makes it.
    pub(super) fn note(&mut self, change: Change) -> io::Result<()> {
        self.write(&change).map(|()| self.apply(change))
    }

    /// Of two searches for one log, that which goes further back stands.
    pub(super) fn begin_search(&mut self, search: Search) -> io::Result<()> {
        let is_news = self.searches.get(&search.stem).is_none_or(|known| search.since < known.since);
        if is_news { self.note(Change::Search(search)) } else { Ok(()) }
    }

    /// Writes a segment whose place the caller has changed.
    pub(super) fn save(&mut self, serial: u64) -> io::Result<()> {
        let Some(segment) = self.segments.get(&serial) else { return Ok(()) };
        self.write(&Change::Segment(serial, segment.place.clone().into()))
    }

    /// Puts a file with the present state in the journal's place.
    fn rewrite(&mut self) -> io::Result<File> {
        let patterns = self.patterns.iter().map(|(pattern, since)| Change::Pattern(pattern.clone(), *since));
        let segments =
            self.segments.iter().map(|(serial, segment)| Change::Segment(*serial, segment.place.clone().into()));
        let changes = [Change::Format(FORMAT), Change::Queue(self.queue)].into_iter().chain(patterns).chain(segments);
        let changes = changes.chain(self.searches.values().cloned().map(Change::Search));
        let mut text = Vec::new();
        for change in changes.chain(self.latest.map(Change::Latest)).chain(self.in_doubt.map(Change::Appending)) {
            serde_json::to_writer(&mut text, &change)?;
            text.push(b'\n');
        }
        let unfinished = self.path.with_extension("unfinished");
        let _ = fs::remove_file(&unfinished);
        let mut file = create(&unfinished)?;
        file.write_all(&text).and_then(|()| file.sync_data()).inspect_err(|_| _ = fs::remove_file(&unfinished))?;
        fs::rename(&unfinished, &self.path)?;
        File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()?;
        self.len = text.len() as u64;
        self.rewrite_at = LEAST_TO_REWRITE.max(4 * self.len);
        Ok(file)
    }

    /// Syncs the file if that is due, or if it `must`.
    pub(super) fn sync(&mut self, must: bool) -> io::Result<()> {
        let is_due = self.unsynced_since.take_if(|since| must || since.elapsed() >= SYNC_EVERY).is_some();
        self.file.as_ref().filter(|_| is_due).map_or(Ok(()), File::sync_data)
    }

    /// Whether the appended offsets are about `queue`.
    pub(super) fn is_of(&self, queue: &Queue) -> bool {
        self.queue == identity_of(queue)
    }

    pub(super) fn has_undelivered(&self) -> bool {
        self.segments.values().any(|segment| segment.place.appended != segment.place.delivered)
    }

    /// Finds out what has become of the last append to `queue`, and how far its records have been delivered.
    pub(super) fn catch_up(&mut self, queue: &Queue) -> io::Result<()> {
        if let Some(Appending { attempt, .. }) = self.in_doubt {
            // The first of its records stands for all, which were appended in one step.
            let receipt = attempt.took_place(queue).then_some((attempt.lane, attempt.position.saturating_add(1)));
            self.note(receipt.map_or(Change::Refused, |receipt| Change::Appended(Some(receipt))))?;
        }
        let is_through = |(lane, position): Receipt| is_acknowledged(queue, lane, position);
        if let Some((_, offsets)) = self.awaited.take_if(|(receipt, _)| is_through(*receipt)) {
            self.note(Change::Delivered(offsets))?;
        }
        if self.awaited.is_none() {
            let ahead = self.segments.iter().filter(|(_, segment)| segment.place.appended != segment.place.delivered);
            let offsets: Vec<_> = ahead.map(|(serial, segment)| (*serial, segment.place.appended)).collect();
            match self.latest.filter(|&latest| !is_through(latest)) {
                _ if offsets.is_empty() => {}
                Some(latest) => self.awaited = Some((latest, offsets)),
                None => self.note(Change::Delivered(offsets))?,
            }
        }
        Ok(())
    }
}
