//! Watching the entries that go into a history for those that call for one sink's dump.
//!
//! A trigger gets its dump at once if the sink's `Pace` allows. Otherwise it is *held* until the pause is
//! over, and a later one takes its place. The history's bookmark for the sink stays at the earliest trigger
//! without a file, so a daemon that was killed leaves that dump to the next.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shmq_core::Entry;
use shmq_core::internal::HistoryWriter;

use super::dump::{Dump, Job};
use super::excerpt::Excerpt;
use crate::config::{DumpConfig, QueueConfig};
use crate::sink::{sink_id, subject};
use crate::task::Wake;
use crate::transform::Sieve;

/// A record in the history.
#[derive(Clone, Copy)]
struct Trigger {
    number: u64,
    time: u64,
}

struct Held {
    trigger: Trigger,
    /// The number of the first trigger that it has taken the place of.
    earliest: u64,
    /// The history's position when it came.
    position: u64,
    /// Its stretch, with a copy of the end, once the history is about to discard that.
    excerpt: Option<Excerpt>,
}

pub(super) struct Watch {
    pub(super) id: u64,
    config: DumpConfig,
    pub(super) dump: Arc<Dump>,
    held: Option<Held>,
    /// The number of the trigger that the latest dump ends with.
    dumped: Option<u64>,
}

impl Watch {
    pub(super) fn new(of_queue: &QueueConfig, queue: &Path, config: &DumpConfig, wake: &Wake) -> Self {
        let name = config.settings.name();
        let transforms = Arc::clone(&of_queue.transforms);
        let dump =
            Dump::new(queue.into(), subject(&of_queue.name, &name), config.clone(), transforms, Arc::clone(wake));
        Self { id: sink_id(&name), config: config.clone(), dump, held: None, dumped: None }
    }

    pub(super) fn reconfigure(&mut self, of_queue: &QueueConfig, config: &DumpConfig) {
        self.config = config.clone();
        let mut shared = self.dump.shared();
        shared.config = config.clone();
        shared.transforms = Arc::clone(&of_queue.transforms);
    }

    /// Takes up the triggers that an earlier daemon left without a dump.
    pub(super) fn resume(&mut self, history: &HistoryWriter) {
        let Some(bookmark) = history.bookmark(self.id).filter(|&number| number < history.appended()) else { return };
        let (mut found, mut oldest) = (None, None);
        let _ = history.read_from(bookmark, |first, page| {
            oldest.get_or_insert(first);
            if let Some((_, latest)) = self.triggers(first, page.entries()) {
                found = Some(latest);
            }
        });
        if let Some(trigger) = found {
            self.held = Some(Held { trigger, earliest: bookmark, position: 0, excerpt: None });
            self.release(history, false);
        } else if oldest.is_some_and(|oldest| oldest > bookmark) {
            self.dump.give_up("the history no longer has its trigger");
        }
    }

    /// The first and the last trigger among `entries`, whose numbers begin with `first`.
    fn triggers<'a>(&self, first: u64, entries: impl Iterator<Item = Entry<'a>>) -> Option<(Trigger, Trigger)> {
        let sieve = Sieve::new(&self.config.filter);
        let answered_until = self.dump.answered_until();
        let mut triggers = (0..).zip(entries).filter_map(|(index, entry)| match entry {
            Entry::Record(record) if sieve.admits(&entry) && record.unix_nanos() > answered_until => {
                Some(Trigger { number: first.wrapping_add(index), time: record.unix_nanos() })
            }
            _ => None,
        });
        let earliest = triggers.next()?;
        Some((earliest, triggers.last().unwrap_or(earliest)))
    }

    /// For the entries that `history` has just taken, whose numbers begin with `first`.
    pub(super) fn see<'a>(&mut self, history: &HistoryWriter, first: u64, entries: impl Iterator<Item = Entry<'a>>) {
        if let Some((earliest, latest)) = self.triggers(first, entries) {
            let may_dump_now = self.held.is_none() && self.dump.shared().pace.wait(Instant::now()).is_zero();
            if may_dump_now {
                self.hold(history, earliest);
                self.release(history, false);
            }
            if !may_dump_now || latest.number != earliest.number {
                self.hold(history, latest);
            }
        }
        // A held trigger's stretch is copied once half the history is newer. Copying it for each trigger
        // would cost a flood with errors in it several times its own bytes.
        let is_at_risk = |held: &&mut Held| history.position().saturating_sub(held.position) >= history.size() / 2;
        if let Some(held) = self.held.as_mut().filter(|held| held.excerpt.is_none()).filter(is_at_risk) {
            let Trigger { number, time } = held.trigger;
            held.excerpt = Excerpt::of(history, number, time, self.config.settings.last);
            // A copy that has failed is not tried again for each batch.
            held.position = u64::MAX;
        }
    }

    fn hold(&mut self, history: &HistoryWriter, trigger: Trigger) {
        let earliest = self.held.as_ref().map_or(trigger.number, |held| held.earliest);
        self.held = Some(Held { trigger, earliest, position: history.position(), excerpt: None });
    }

    /// Has the held trigger's dump written now.
    pub(super) fn release(&mut self, history: &HistoryWriter, has_waited: bool) {
        let Some(Held { trigger, earliest, excerpt, .. }) = self.held.take() else { return };
        let last = self.config.settings.last;
        self.dump.shared().pace.dumped(Instant::now(), last, has_waited);
        self.dumped = Some(trigger.number);
        match excerpt.or_else(|| Excerpt::of(history, trigger.number, trigger.time, last)) {
            Some(excerpt) => self.dump.submit(Job::Write { excerpt: excerpt.into(), earliest: earliest.into() }),
            None => self.dump.give_up("the history no longer has its records"),
        }
    }

    /// For when `new` has been made with the latest entries of `old`, and nothing is held.
    pub(super) fn renumber(&mut self, old: &HistoryWriter, new: &HistoryWriter) {
        let new_number = |number: u64| new.appended().saturating_sub(old.appended().saturating_sub(number));
        self.dumped = self.dumped.map(new_number);
        self.dump.renumber(new_number);
    }

    /// Releases the held trigger if its time has come, or else tells when that is.
    pub(super) fn tend(&mut self, history: &HistoryWriter) -> Option<Duration> {
        let wait = self.held.as_ref().map(|_| self.dump.shared().pace.wait(Instant::now()))?;
        if wait.is_zero() {
            self.release(history, true);
        }
        Some(wait).filter(|wait| !wait.is_zero())
    }

    /// Its key in the history, and the number of the first entry that it is not done with.
    pub(super) fn bookmark(&self, history: &HistoryWriter) -> [u64; 2] {
        let waiting = self.dump.earliest_unwritten().or(self.held.as_ref().map(|held| held.earliest));
        [self.id, waiting.unwrap_or(history.appended()).min(history.appended())]
    }

    /// Whether its latest dump ends where `history` does.
    pub(super) fn has_dumped_end_of(&self, history: &HistoryWriter) -> bool {
        self.dumped == Some(history.appended().wrapping_sub(1))
    }
}
