//! Reading the latest lines of one tag, from its queue's history and backlog.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use shmq_core::internal::{LogReader, Page, message_via};
use shmq_core::{Entry, Error, Level, Record};
use shmq_text::escape;
use shmq_text::format::write_fields;
use shmq_text::time::Rfc3339;

/// More lines than a terminal has room for, and more bytes of each.
const LINES_KEPT: usize = 100;
const BYTES_KEPT: usize = 1024;
/// A reader that has not caught up after this long starts again, near the end.
const CATCH_UP: Duration = Duration::from_millis(50);
const NO_HISTORY: &str = "no history, so lines may be missing: give shmqd --history 64MiB";

/// A record, escaped.
#[derive(Clone)]
pub struct LatestLine {
    /// `03:04:05.678Z`
    pub time: String,
    pub level: Level,
    /// The pid, the message and the fields.
    pub text: String,
}

/// What a reading has found.
#[derive(Clone, Default)]
pub struct Found {
    /// The oldest first.
    pub lines: VecDeque<LatestLine>,
    /// What the user should know of where they come from.
    pub remark: Option<String>,
}

pub struct LineReader {
    queue: PathBuf,
    /// Empty for every tag.
    tag: Vec<u8>,
    lines: VecDeque<LatestLine>,
    /// Its position is just after the last of `lines`.
    reader: Option<LogReader>,
    /// Ends a long search.
    is_abandoned: Arc<AtomicBool>,
}

impl LineReader {
    pub fn new(queue: PathBuf, tag: Vec<u8>, is_abandoned: Arc<AtomicBool>) -> Self {
        Self { queue, tag, lines: VecDeque::new(), reader: None, is_abandoned }
    }

    pub fn read(&mut self) -> Found {
        let outcome = match self.catch_up() {
            Ok(true) => Ok(()),
            Ok(false) | Err(_) => self.start_again(),
        };
        let remark = match (outcome, &self.reader) {
            (Err(error), _) => Some(error.to_string()),
            (Ok(()), Some(reader)) if reader.extent().is_none() => {
                Some(reader.history_error().map_or(NO_HISTORY.into(), Error::to_string))
            }
            _ => self.lines.is_empty().then(|| "the history and the queue have none".into()),
        };
        Found { lines: self.lines.clone(), remark }
    }

    /// Reads what has come since the last time, and tells whether it got to the end.
    fn catch_up(&mut self) -> Result<bool, Error> {
        let Some(mut reader) = self.reader.take().filter(LogReader::is_at_path) else { return Ok(false) };
        let start = Instant::now();
        while let Some(page) = reader.next_page()? {
            self.add(&page);
            if start.elapsed() > CATCH_UP {
                return Ok(false);
            }
        }
        self.reader = Some(reader);
        Ok(true)
    }

    /// The lines that it had stay if it finds none.
    fn start_again(&mut self) -> Result<(), Error> {
        let mut reader = LogReader::open(&self.queue)?;
        reader.rewind_to_last(LINES_KEPT, |record| has_tag(record, &self.tag) || self.is_abandoned.load(Relaxed))?;
        let earlier = std::mem::take(&mut self.lines);
        while !self.is_abandoned.load(Relaxed)
            && let Some(page) = reader.next_page()?
        {
            self.add(&page);
        }
        if self.lines.is_empty() {
            self.lines = earlier;
        }
        reader.follow();
        self.reader = Some(reader);
        Ok(())
    }

    fn add(&mut self, page: &Page) {
        let too_early = records_of(&self.tag, page).count().saturating_sub(LINES_KEPT);
        let records = records_of(&self.tag, page).skip(too_early);
        self.lines.extend(records.map(|record| line_of(&record, self.tag.is_empty())));
        self.lines.drain(..self.lines.len().saturating_sub(LINES_KEPT));
    }
}

fn has_tag(record: &Record<'_>, tag: &[u8]) -> bool {
    tag.is_empty() || record.origin().tag() == tag
}

fn records_of<'a>(tag: &[u8], page: &'a Page) -> impl Iterator<Item = Record<'a>> {
    page.entries().filter_map(move |entry| match entry {
        Entry::Record(record) if has_tag(&record, tag) => Some(record),
        _ => None,
    })
}

fn line_of(record: &Record<'_>, with_tag: bool) -> LatestLine {
    let mut time = Vec::new();
    let mut text = Vec::new();
    let mut scratch = Vec::new();
    Rfc3339::default().write(record.unix_nanos(), &mut time);
    if with_tag {
        escape::text(record.origin().tag(), &mut text);
    }
    text.extend_from_slice(format!("[{}] ", record.origin().pid()).as_bytes());
    let message = message_via(record, &mut scratch);
    escape::text(&message[..message.len().min(BYTES_KEPT)], &mut text);
    write_fields(record, &mut text);
    text.truncate(BYTES_KEPT);
    LatestLine {
        time: format!("{}Z", String::from_utf8_lossy(&time["2026-01-02T".len()..][.."03:04:05.678".len()])),
        level: record.level(),
        text: String::from_utf8_lossy(&text).into(),
    }
}
