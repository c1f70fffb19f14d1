//! The sink for a path with `{tag}` or `{level}`: many files, each written exactly once.
//!
//! The first `send` of a batch sorts it into a [`Round`], and each later one writes to one file. No
//! entry is settled until the last file has its share; till then the position says how far it is.
//!
//! A file has its writer for as long as it exists, but stays open only while it is in use and the
//! [`Allowance`] covers it.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use shmq_core::{Entry, Level};
use shmq_text::format::Format;

use super::descriptors::Allowance;
use super::failure::explain;
use super::round::{Bookmark, Groups, MAX_ENTRIES, Round};
use super::settings::FileSettings;
use super::tag_files::{MAX_FILES, RECOUNT_EVERY, TagFiles, is_usable};
use super::template::Template;
use super::tidy::tidy_later;
use super::writer::Writer;
use crate::mutex::lock;
use crate::sink::file_lock::{FileLock, Turn};
use crate::sink::lines::Lines;
use crate::sink::{ExactlyOnce, Failure, Position, Receipt, Settings, Sink, real_path};
use crate::transform::Events;

pub(super) struct Router {
    queue: String,
    settings: FileSettings,
    template: Template,
    tag_files: Arc<Mutex<TagFiles>>,
    writers: HashMap<PathBuf, Writer>,
    round: Option<Round>,
    /// The file that `begin` was last called on, until `end`.
    active: Option<PathBuf>,
    /// Whether the write in hand goes to a regular file.
    has_position: bool,
    /// How far an earlier sink got with the coming batch.
    resumed: Option<Position>,
    /// That sink's turn at the file that it was writing, once the file has been sought.
    inherited_turns: Option<Vec<Turn>>,
    allowance: Allowance,
    /// When idle files were last parked, and the writers of deleted ones dropped.
    swept_at: Instant,
    has_warned_of_limit: bool,
    has_warned_of_name: bool,
}

/// Says which of the files has failed.
fn in_file(path: &Path, failure: Failure) -> Failure {
    Failure { cause: format!("{}: {}", path.display(), failure.cause), ..failure }
}

impl Router {
    pub(super) fn new(queue: &str, settings: FileSettings, template: Template) -> Self {
        Self {
            queue: queue.into(),
            settings,
            tag_files: TagFiles::of(&template),
            template,
            writers: HashMap::new(),
            round: None,
            active: None,
            has_position: false,
            resumed: None,
            inherited_turns: None,
            allowance: Allowance::now(),
            swept_at: Instant::now(),
            has_warned_of_limit: false,
            has_warned_of_name: false,
        }
    }

    fn open_writer(&mut self, path: &Path) -> io::Result<()> {
        if !self.writers.contains_key(path) {
            let mut writer = Writer::new(&self.queue, &FileSettings { path: path.into(), ..self.settings.clone() });
            writer.open()?;
            writer.park_beyond(self.allowance);
            self.writers.insert(path.into(), writer);
        }
        Ok(())
    }

    /// Opens `path` for a tag, and tells whether the tag may have it. The file is made before
    /// anything of the batch is written, so that a restart comes to the same answer.
    fn admit(&mut self, path: &Path) -> Result<bool, Failure> {
        let shared = Arc::clone(&self.tag_files);
        let mut tag_files = lock(&shared);
        let has_room = tag_files.has_room_for(path, &self.template);
        if !has_room.map_err(|error| in_file(self.template.base(), explain(error)))? {
            if !self.has_warned_of_limit {
                self.has_warned_of_limit = true;
                self.warn_of_other(&format!("it has {MAX_FILES} files, so further tags"));
            }
            return Ok(false);
        }
        let is_allowed = self.writers.get(path).is_some_and(Writer::is_open) || is_usable(path, self.template.base());
        match is_allowed.then(|| self.open_writer(path)) {
            Some(Ok(())) => {
                tag_files.add(path);
                return Ok(true);
            }
            // A queue has that name, or the file system takes no such name.
            Some(Err(error)) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::InvalidFilename) => {}
            Some(Err(error)) => return Err(in_file(path, explain(error))),
            None => {}
        }
        if !self.has_warned_of_name {
            self.has_warned_of_name = true;
            self.warn_of_other(&format!("{} cannot be a plain log file, so such tags", path.display()));
        }
        Ok(false)
    }

    fn warn_of_other(&self, whose: &str) {
        let other = self.template.other();
        tracing::warn!("queue {:?}: {}: {whose} go to {}", self.queue, self.settings.name(), other.display());
    }

    /// The file for records of this tag and level.
    fn route(&mut self, tag: &[u8], level: Level) -> Result<PathBuf, Failure> {
        let path = self.template.path_of(tag, level);
        let is_own = !self.template.has_tag() || !tag.is_empty() && self.admit(&path)?;
        Ok(if is_own { path } else { self.template.other() })
    }

    fn sort(&mut self, entries: Events<'_>) -> Result<Round, Failure> {
        let has_tag = self.template.has_tag();
        let has_level = self.template.has_level();
        let mut groups = Groups::default();
        let mut known = HashMap::new();
        let mut previous = None;
        for entry in entries.take(MAX_ENTRIES) {
            let Entry::Record(record) = entry else {
                // A loss is not routed by its tag, since that changes in a replay if its lane has changed hands.
                if self.settings.format != Format::Raw {
                    let group = groups.index_of(self.template.other());
                    groups.add(group, entry);
                }
                continue;
            };
            let tag = if has_tag { record.origin().tag() } else { &[] };
            let key = (tag, has_level.then_some(record.level() as u8));
            let same = previous.filter(|(previous_key, _)| *previous_key == key).map(|(_, group)| group);
            let group = match same.or_else(|| known.get(&key).copied()) {
                Some(group) => group,
                None => {
                    let group = groups.index_of(self.route(tag, record.level())?);
                    known.insert(key, group);
                    group
                }
            };
            previous = Some((key, group));
            groups.add(group, entry);
        }
        Ok(groups.into_round(self.settings.format))
    }

    /// Sorts the batch, and passes over what an earlier sink has written of it.
    fn start_round(&mut self, entries: Events<'_>) -> Result<(), Failure> {
        let mut round = self.sort(entries)?;
        let bookmark = self.resumed.map(Bookmark::from).unwrap_or_default();
        if bookmark.order == round.order {
            round.written = bookmark.written;
            if let (Some(place), Some((path, _))) = (bookmark.place, round.next_file()) {
                self.writer(path)?.resume(place.into());
            }
        } else if bookmark.written > 0 || bookmark.place.is_some() {
            let queue = &self.queue;
            let name = self.settings.name();
            tracing::warn!(
                "queue {queue:?}: {name} or its folder has changed, so an interrupted batch is written again"
            );
        }
        self.round = Some(round);
        Ok(())
    }

    fn writer(&mut self, path: &Path) -> Result<&mut Writer, Failure> {
        self.open_writer(path).map_err(|error| in_file(path, explain(error)))?;
        Ok(self.writers.get_mut(path).expect("it has just been opened"))
    }

    /// One write, to the file whose turn it is.
    fn write(&mut self, receipt: &mut Receipt) -> Result<(), Failure> {
        let Some(round) = &mut self.round else { return Ok(()) };
        let Some((path, lines)) = round.next_file() else { return Ok(()) };
        let writer = self.writers.get_mut(path).expect("`begin` has opened it");
        let mut part = Receipt::default();
        let mut outcome = writer.send_lines(lines, &mut part);
        if outcome.is_ok() && part.settled == 0 && !self.has_position {
            outcome = Err(Failure::new("it is blocked"));
        }
        let outcome = outcome.map_err(|failure| in_file(path, failure));
        round.written += part.settled;
        receipt.unfinished = Some(round.position(part.unfinished));
        outcome
    }

    /// Settles the entries of a round that is all written.
    fn finish_round(&mut self, entries: Events<'_>, receipt: &mut Receipt) {
        let Some(round) = self.round.take() else { return };
        receipt.unfinished = None;
        receipt.accept(round.written);
        if self.settings.format == Format::Raw {
            // These were left out of the round, as they have no line. Settling puts them on stderr.
            let mut losses = entries.take(MAX_ENTRIES).filter(|entry| matches!(entry, Entry::Loss(_)));
            Lines::with(Format::Raw, |lines| {
                lines.fill(&mut losses, usize::MAX);
                lines.settle(lines.len(), &self.queue, receipt);
            });
        }
    }

    /// Parks the files that are idle, and forgets those that were deleted. Tells when to call again.
    fn sweep(&mut self) -> Option<Duration> {
        if self.swept_at.elapsed() >= RECOUNT_EVERY {
            self.writers.values_mut().for_each(Writer::park_if_idle);
            if self.round.is_none() {
                let gone = self.writers.extract_if(|_, writer| writer.is_gone());
                tidy_later(gone.filter_map(|(_, mut writer)| writer.finish()));
            }
            self.swept_at = Instant::now();
        }
        self.writers.values().any(Writer::is_open).then(|| RECOUNT_EVERY.saturating_sub(self.swept_at.elapsed()))
    }

    /// Keeps other queues out of the file that an earlier sink was writing. Only the batch will name
    /// that file, so it is sought by its inode.
    fn inherit_turns(&mut self) -> io::Result<()> {
        if self.inherited_turns.is_none()
            && let Some(place) = self.resumed.and_then(|position| Bookmark::from(position).place)
        {
            let paths = self.template.paths_with_inode(place.inode)?;
            self.inherited_turns = Some(paths.iter().map(|path| FileLock::of(real_path(path)).inherit()).collect());
        }
        Ok(())
    }

    fn forget_resumed(&mut self) {
        self.resumed = None;
        self.inherited_turns = None;
    }
}

impl Sink for Router {
    fn send(&mut self, entries: Events<'_>, receipt: &mut Receipt) -> Result<(), Failure> {
        let outcome = if self.round.is_some() {
            self.write(receipt)
        } else {
            // Nothing is written in this call, so what an earlier sink has left stays true.
            receipt.unfinished = self.resumed;
            self.start_round(entries.clone())?;
            self.forget_resumed();
            Ok(())
        };
        if self.round.as_ref().is_some_and(|round| round.next_file().is_none()) {
            self.finish_round(entries, receipt);
        }
        outcome
    }

    fn give_up(&mut self) {
        self.forget_resumed();
        let Some(round) = self.round.take() else { return };
        if let Some(writer) = round.next_file().and_then(|(path, _)| self.writers.get_mut(path)) {
            writer.give_up();
        }
    }

    fn tend(&mut self) -> Option<Duration> {
        let allowance = Allowance::now();
        self.allowance = allowance;
        let tend_one = |writer: &mut Writer| {
            let due = writer.tend_file();
            writer.park_beyond(allowance);
            due
        };
        let due = self.writers.values_mut().filter_map(tend_one).min();
        tidy_later(self.writers.values_mut().filter_map(Writer::take_chore));
        due.into_iter().chain(self.sweep()).min()
    }

    fn close(&mut self) {
        tidy_later(self.writers.values_mut().filter_map(Writer::finish));
    }

    fn exactly_once(&mut self) -> Option<&mut dyn ExactlyOnce> {
        Some(self)
    }
}

impl ExactlyOnce for Router {
    fn begin(&mut self) -> Result<Option<Position>, Failure> {
        let Some(round) = &self.round else {
            self.inherit_turns().map_err(|error| in_file(self.template.base(), explain(error)))?;
            return Ok(Some(self.resumed.unwrap_or_else(|| Bookmark::default().into())));
        };
        let mut place = None;
        if let Some(path) = round.next_file().map(|(path, _)| path.to_owned()) {
            place = self.writer(&path)?.begin().map_err(|failure| in_file(&path, failure))?;
            self.active = Some(path);
        }
        self.has_position = place.is_some();
        Ok(self.round.as_ref().map(|round| round.position(place)))
    }

    fn end(&mut self) {
        if let Some(writer) = self.active.take().and_then(|path| self.writers.get_mut(&path)) {
            writer.end();
            writer.park_beyond(self.allowance);
        }
    }

    fn resume(&mut self, position: Position) {
        self.forget_resumed();
        self.resumed = Some(position);
        // `begin` tries again, and reports a failure.
        let _ = self.inherit_turns();
    }
}
