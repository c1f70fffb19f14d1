//! One stream's lines on their way to records: stripped, joined, then parsed.

use shmq_core::Level;

use super::ansi;
use super::joiner::Joiner;
use super::options::Reading;
use super::parser::Parser;
use super::records::{MARK_ROOM, Part, Records};

/// Makes records of lines, in rounds: [`clear`](Self::clear), push lines, take the [`records`](Self::records).
pub struct Reader {
    /// The line without its escape sequences, if they are to be removed.
    stripped: Option<Vec<u8>>,
    joiner: Option<Joiner>,
    parser: Parser,
    carried: Carried,
}

/// A record that may get more lines.
#[derive(Clone, Copy, PartialEq)]
pub struct Held {
    /// Its bytes so far.
    pub len: usize,
    /// Whether it is a trace that must go on.
    pub is_unfinished: bool,
}

/// The text that was held back when the round began, as far as it has come out since.
#[derive(Default)]
struct Carried {
    text: Vec<u8>,
    len: usize,
}

impl Carried {
    fn notice(&mut self, text: &[u8]) {
        if let missing @ 1.. = self.len.saturating_sub(self.text.len()) {
            self.text.extend_from_slice(&text[..text.len().min(missing - 1)]);
            self.text.push(b'\n');
        }
    }
}

impl Reader {
    /// `limit` is the queue's record limit, and `level` is for lines that name none.
    pub fn new(reading: &Reading, limit: usize, level: Level) -> Self {
        Self {
            stripped: reading.strip_ansi.then(Vec::new),
            joiner: reading.multiline.then(|| Joiner::new(limit - MARK_ROOM)),
            parser: Parser::new(reading, limit, level),
            carried: Carried::default(),
        }
    }

    /// Forgets the records so far. Lines that are held back stay.
    pub fn clear(&mut self) {
        self.parser.records.clear();
        self.carried.text.clear();
        self.carried.len = self.joiner.as_ref().map_or(0, Joiner::held_bytes);
    }

    /// Takes a line without its end, of the limit at most; or a part of a longer one, of [`MARK_ROOM`] less.
    pub fn push(&mut self, line: &[u8], part: Option<Part>) {
        if part.is_some() {
            self.flush();
        }
        let mut line = line;
        if let Some(stripped) = &mut self.stripped {
            stripped.clear();
            stripped.extend_from_slice(line);
            ansi::strip(stripped, 0);
            line = stripped;
        }
        match &mut self.joiner {
            Some(joiner) if part.is_none() => joiner.push(line, &mut |text, part| {
                self.carried.notice(text);
                self.parser.push(text, part);
            }),
            _ => self.parser.push(line, part),
        }
    }

    /// What is held back, in case more lines of its record follow.
    pub fn held(&self) -> Option<Held> {
        let joiner = self.joiner.as_ref().filter(|joiner| joiner.is_holding())?;
        Some(Held { len: joiner.joined_bytes(), is_unfinished: joiner.is_unfinished() })
    }

    /// Makes records of the lines that are held back.
    pub fn flush(&mut self) {
        if let Some(joiner) = &mut self.joiner {
            joiner.flush(&mut |text, part| {
                self.carried.notice(text);
                self.parser.push(text, part);
            });
        }
    }

    /// The records of this round.
    pub fn records(&self) -> &Records {
        &self.parser.records
    }

    /// Flushes, and gives the lines that earlier rounds had held back, for a caller whose queue has failed.
    pub fn take_carried(&mut self) -> Vec<u8> {
        self.flush();
        std::mem::take(&mut self.carried).text
    }
}
