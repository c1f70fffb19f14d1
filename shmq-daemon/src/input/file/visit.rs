//! Turning what is new in one file into records.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use shmq_core::internal::{Attempt, Proxy, Sender};
use shmq_core::{AppendError, WhenFull};
use shmq_text::lines::{Offsets, Tail, hold_until};
use shmq_text::reading::{Reader, Record, Syntax};

use super::content::{Content, Fit, Print, Sighting};
use super::journal::{Appending, Change, Journal};
use super::naming::tag_and_labels;
use super::segment::{LAST_WORDS, Segment};
use crate::config::FileInputConfig;

/// After this many bytes, other files get their turn.
const TURN: u64 = 4 << 20;
/// The bytes of one append.
const BATCH: usize = 64 << 10;
/// More than a record takes beyond its message and fields.
const OVERHEAD: usize = 24;
/// While the queue is full, the files are looked at this often.
const WAIT_FOR_ROOM: WhenFull = WhenFull::KeepAfter(Duration::from_millis(100));

/// Why a visit does not go on.
pub(super) enum Halt {
    /// It can, once there is room.
    Full,
    File(io::Error),
    Journal(io::Error),
    Queue(AppendError),
}

pub(super) struct Visit {
    pub(super) serial: u64,
    /// The file that it reads.
    seen: Sighting,
    content: Content,
    tail: Tail,
    tag: Vec<u8>,
    batch: usize,
    /// As of the end of the round in hand.
    print: Print,
    /// How many records of that round have been appended. `None` between rounds.
    sent: Option<usize>,
    turn_ends_at: u64,
    is_last_round: bool,
    is_wrapped: bool,
}

impl Visit {
    /// `limit` is the queue's record limit.
    pub(super) fn begin(serial: u64, segment: &mut Segment, input: &FileInputConfig, limit: usize) -> io::Result<Self> {
        let mut content = segment.content()?;
        let place = &segment.place;
        let (tag, labels) = tag_and_labels(input, &place.name, limit);
        let reader = Reader::with_labels(&input.reading, &labels, limit, input.level);
        let mut tail = Tail::new(reader, &input.reading, limit, &content.sample(0, 4)?, place.appended);
        if tail.position() == 0 {
            tail.skip_zeros(content.leading_hole(place.seen.len));
        }
        // A packed file would have to be unpacked from its start at each turn.
        let turn_ends_at = if content.is_packed() { u64::MAX } else { place.appended.end().saturating_add(TURN) };
        let is_wrapped = input.reading.parse.is_some_and(Syntax::is_wrapped);
        let (seen, print, batch) = (place.seen, place.print, BATCH.min(limit));
        Ok(Self {
            serial,
            seen,
            content,
            tail,
            tag,
            batch,
            print,
            sent: None,
            turn_ends_at,
            is_last_round: false,
            is_wrapped,
        })
    }

    /// Whether `segment` is still on the file that this reads.
    pub(super) fn is_of(&self, segment: &Segment) -> bool {
        segment.place.seen.is_same_file(&self.seen) && segment.input.is_some()
    }

    /// Reads and appends one round. Tells whether the visit is over.
    pub(super) fn step(
        &mut self,
        journal: &mut Journal,
        proxy: &mut Proxy,
        appended: &mut Volume,
    ) -> Result<bool, Halt> {
        if let (None, Some(segment)) = (self.sent, journal.segments.get_mut(&self.serial)) {
            self.read(segment).map_err(Halt::File)?;
        }
        self.append(journal, proxy, appended)?;
        self.sent = None;
        let Some(segment) = journal.segments.get_mut(&self.serial).filter(|_| self.is_last_round) else {
            return Ok(false);
        };
        if self.content.is_packed() {
            segment.place.unpacked_len = Some(self.tail.position());
            journal.save(self.serial).map_err(Halt::Journal)?;
        }
        Ok(true)
    }

    fn read(&mut self, segment: &mut Segment) -> io::Result<()> {
        self.content.go_to(self.tail.position())?;
        // It goes no further than the scan has seen, so the time since the last change is true of all that it reads.
        let end = if self.content.is_packed() { u64::MAX } else { segment.place.seen.len };
        let most = end.saturating_sub(self.tail.position());
        let len = self.tail.read(&mut self.content, most)?;
        let is_at_end = len == 0 || self.tail.position() >= end;
        if is_at_end {
            self.end_file(segment);
        }
        let reached = self.tail.reached();
        // A line that is over the limit would have to be read again from its start.
        self.is_last_round = is_at_end || reached.end() >= self.turn_ends_at && reached == reached.without_parts();
        if !self.content.is_packed() {
            let print = if reached.end() > self.print.end {
                Print::take(&mut self.content, reached.end())?
            } else {
                self.print
            };
            // The old print is checked last: if it still fits, nothing was read from after a truncation.
            let fit = segment.place.print.fit(&mut self.content)?;
            if len == 0 && most != 0 || fit == Fit::Not || fit == Fit::Shorter && !segment.is_rotated() {
                return Err(ErrorKind::NotFound.into());
            }
            self.print = print;
        }
        self.sent = Some(0);
        Ok(())
    }

    /// Decides what becomes of the text that is held back at the end of the file, and when to come again.
    fn end_file(&mut self, segment: &mut Segment) {
        let now = Instant::now();
        let last_words_at = segment.is_rotated().then_some(segment.changed_at + LAST_WORDS);
        // A runtime is a file's only writer, and is done with it once it writes to the next.
        let awaits_successor = self.is_wrapped && segment.is_rotated();
        let has_successor =
            || Sighting::at(&segment.place.stem).is_ok_and(|next| next.is_some_and(|next| next.len > 0));
        let is_superseded = awaits_successor
            && !self.content.is_packed()
            && has_successor()
            && self.content.sample(self.tail.position(), 1).is_ok_and(|more| more.is_empty());
        if self.content.is_packed() || is_superseded || last_words_at.is_some_and(|at| at <= now) {
            self.tail.finish();
        }
        if self.tail.reached() != segment.place.appended {
            segment.held_since = None;
        }
        let began_at = *segment.held_since.get_or_insert(now);
        let mut held_until = self.tail.held().map(|held| hold_until(held, began_at, segment.changed_at));
        if held_until.take_if(|until| *until <= now).is_some() {
            self.tail.flush();
        }
        segment.held_since.take_if(|_| held_until.is_none());
        let has_rest = self.tail.reached().start() < self.tail.position();
        let next_look = last_words_at.map(|at| if awaits_successor { now + Duration::from_millis(5) } else { at });
        segment.due = held_until.or(next_look.filter(|&at| has_rest && at > now));
    }

    fn append(&mut self, journal: &mut Journal, proxy: &mut Proxy, appended: &mut Volume) -> Result<(), Halt> {
        let mut sent = self.sent.unwrap_or(0);
        let mut records = self.tail.records().skip(sent).peekable();
        let mut batch = Vec::<Record<'_>>::new();
        loop {
            let (mut size, mut offsets) = (0, Offsets::default());
            batch.clear();
            while let Some((record, after)) = records.next_if(|(next, _)| {
                batch
                    .first()
                    .is_none_or(|first| first.pid() == next.pid() && size + next.size() + OVERHEAD <= self.batch)
            }) {
                size += record.size() + OVERHEAD;
                offsets = after;
                batch.push(record);
            }
            let is_last = records.peek().is_none();
            let offsets = if is_last { self.tail.reached() } else { offsets };
            let Some(before) = journal.segments.get(&self.serial).map(|segment| segment.place.appended) else {
                return Ok(());
            };
            if !batch.is_empty() || offsets != before {
                let outcome = self.append_batch(&batch, offsets, journal, proxy);
                outcome.inspect_err(|_| self.sent = Some(sent))?;
                sent += batch.len();
                appended.records += batch.len() as u64;
                appended.bytes += offsets.end().saturating_sub(before.end());
            }
            if is_last {
                return Ok(());
            }
        }
    }

    fn append_batch(
        &self,
        batch: &[Record<'_>],
        offsets: Offsets,
        journal: &mut Journal,
        proxy: &mut Proxy,
    ) -> Result<(), Halt> {
        let sender =
            Sender { pid: batch.first().and_then(Record::pid).unwrap_or(0), uid: self.seen.owner, tag: &self.tag };
        let attempt = Attempt::next(proxy, sender);
        let appending = Appending { segment: self.serial, offsets, print: self.print, attempt };
        journal.note(Change::Appending(appending)).map_err(Halt::Journal)?;
        let outcome = proxy.append_all(sender, batch, WAIT_FOR_ROOM);
        let receipt = Some((attempt.lane, proxy.position())).filter(|&(_, position)| position != attempt.position);
        journal
            .note(if outcome.is_ok() { Change::Appended(receipt) } else { Change::Refused })
            .map_err(Halt::Journal)?;
        outcome.map_err(|error| if error == AppendError::Full { Halt::Full } else { Halt::Queue(error) })
    }
}

/// Records, and the bytes of their lines.
#[derive(Clone, Copy, Default)]
pub(super) struct Volume {
    pub(super) records: u64,
    pub(super) bytes: u64,
}
