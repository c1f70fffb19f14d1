//! Which entries of a batch a sink gets.

use std::cell::Cell;

use glob::Pattern;
use shmq_core::internal::{EntryId, Provenance, id_of_last};
use shmq_core::{Cause, Entries, Entry, Level, Origin};

/// A sink's `level`, `tags` and `exclude_tags`.
#[derive(Clone, Debug)]
pub struct Filter {
    /// The least severe level that it gets.
    pub level: Level,
    /// `None` for every tag.
    pub tags: Option<Vec<Pattern>>,
    pub exclude_tags: Vec<Pattern>,
}

impl Filter {
    pub const EVERYTHING: Self = Self { level: Level::Debug, tags: None, exclude_tags: Vec::new() };

    fn looks_at_tags(&self) -> bool {
        self.tags.is_some() || !self.exclude_tags.is_empty()
    }

    pub fn admits_everything(&self) -> bool {
        self.level == Level::Debug && !self.looks_at_tags()
    }

    fn admits_tag(&self, tag: &[u8]) -> bool {
        let tag = String::from_utf8_lossy(tag);
        let is_among = |patterns: &[Pattern]| patterns.iter().any(|pattern| pattern.matches(&tag));
        self.tags.as_deref().is_none_or(is_among) && !is_among(&self.exclude_tags)
    }

    /// Text that differs between filters, and stays the same from release to release.
    pub fn describe(&self) -> String {
        let list = |patterns: &[Pattern]| patterns.iter().map(|pattern| format!("{pattern}\0")).collect::<String>();
        let tags = self.tags.as_deref().map_or("*\0".into(), list);
        format!("{}\0{tags}\n{}", self.level as u8, list(&self.exclude_tags))
    }
}

/// A filter at work on one batch. It borrows the batch, since it knows origins by their addresses there.
pub struct Sieve<'a> {
    filter: &'a Filter,
    looks_at_tags: bool,
    /// Recent origins, by their place in the batch, and whether their tags are admitted.
    verdicts: [Cell<Option<(&'a Origin, bool)>>; 32],
    has_passed_loss: Cell<bool>,
}

impl<'a> Sieve<'a> {
    pub fn new(filter: &'a Filter) -> Self {
        Self {
            filter,
            looks_at_tags: filter.looks_at_tags(),
            verdicts: Default::default(),
            has_passed_loss: false.into(),
        }
    }

    fn admits_origin(&self, origin: &'a Origin) -> bool {
        let slot = &self.verdicts[std::ptr::from_ref(origin).addr() / size_of::<Origin>() % self.verdicts.len()];
        let known = slot.get().filter(|(known, _)| std::ptr::eq(*known, origin));
        known.map(|(_, verdict)| verdict).unwrap_or_else(|| {
            let verdict = self.filter.admits_tag(origin.tag());
            slot.set(Some((origin, verdict)));
            verdict
        })
    }

    /// A report of drops goes by its producer's tag. Other losses may be anybody's, so every sink gets them.
    #[inline]
    pub fn admits(&self, entry: &Entry<'a>) -> bool {
        match entry {
            Entry::Record(record) => {
                record.level() <= self.filter.level && (!self.looks_at_tags || self.admits_origin(record.origin()))
            }
            Entry::Loss(loss) => {
                self.has_passed_loss.set(true);
                loss.cause() != Cause::Dropped || loss.origin().pid() == 0 || self.admits_origin(loss.origin())
            }
        }
    }

    /// False if all that it has seen were records.
    pub fn may_have_passed_loss(&self) -> bool {
        self.has_passed_loss.get()
    }

    /// `identity` is that of the file which `entries` are from.
    pub fn select(&'a self, entries: Entries<'a>, identity: u64) -> Events<'a> {
        Events { entries, sieve: self, identity }
    }
}

/// The entries of a batch that one sink is yet to get.
#[derive(Clone)]
pub struct Events<'a> {
    entries: Entries<'a>,
    sieve: &'a Sieve<'a>,
    identity: u64,
}

impl<'a> Events<'a> {
    /// Each entry with an id that no other has, and that it has on every try. The sink must say that it `needs_ids`.
    pub fn with_ids(mut self) -> impl Iterator<Item = (Entry<'a>, EntryId)> + Clone {
        std::iter::from_fn(move || self.next().map(|entry| (entry, id_of_last(&self.entries, &entry, self.identity))))
    }
}

impl<'a> Iterator for Events<'a> {
    type Item = Entry<'a>;

    /// Unlike `find`, this loop is always inlined, so the entry is not copied through memory.
    #[inline(always)]
    fn next(&mut self) -> Option<Entry<'a>> {
        loop {
            let entry = self.entries.next()?;
            if self.sieve.admits(&entry) {
                return Some(entry);
            }
        }
    }
}

/// How many of `entries` are records.
pub fn count_records<'a>(entries: impl Iterator<Item = Entry<'a>>) -> usize {
    entries.filter(|entry| matches!(entry, Entry::Record(_))).count()
}

/// When an entry came into its queue, whatever `time_field` has made of that.
pub fn append_time_of(entry: &Entry<'_>) -> u64 {
    match entry {
        Entry::Record(record) => Provenance::of(record).map_or(record.unix_nanos(), |kept| kept.appended_at),
        Entry::Loss(loss) => loss.unix_nanos(),
    }
}

/// The time of a record or of a report of loss, in nanoseconds since 1970.
pub fn time_of(entry: &Entry<'_>) -> u64 {
    match entry {
        Entry::Record(record) => record.unix_nanos(),
        Entry::Loss(loss) => loss.unix_nanos(),
    }
}
