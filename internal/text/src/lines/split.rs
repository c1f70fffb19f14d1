//! Splitting a stream at LF, CRLF and lone CR, in memory that the record limit bounds.

use std::io::{self, Read};

use crate::reading::MARK_ROOM;
use crate::utf8::start_of;

/// The least that one read asks for.
const CHUNK: usize = 128 << 10;

/// A line without its end, or part of a line that is longer than the limit.
#[derive(Debug, PartialEq)]
pub enum Piece<'a> {
    Line(&'a [u8]),
    /// `number` counts from 1.
    Part {
        text: &'a [u8],
        number: u64,
        is_last: bool,
    },
}

/// The text that has been read and not yet given out.
pub struct Lines {
    buffer: Vec<u8>,
    /// The text is at `start..end`, and has no line end before `searched`.
    start: usize,
    searched: usize,
    end: usize,
    limit: usize,
    /// What ends a line besides LF.
    other_end: u8,
    /// A CR ends its line at once. An LF that comes next, perhaps much later, belongs to it.
    follows_cr: bool,
    /// The parts of the current line that have been given out.
    parts: u64,
    has_ended: bool,
}

impl Lines {
    /// `limit` is what the queue's record limit leaves for a line.
    pub fn new(limit: usize) -> Self {
        Self {
            buffer: Vec::new(),
            start: 0,
            searched: 0,
            end: 0,
            limit,
            other_end: b'\r',
            follows_cr: false,
            parts: 0,
            has_ended: false,
        }
    }

    /// Has a CR be part of its line.
    pub fn at_lf_only(self) -> Self {
        Self { other_end: b'\n', ..self }
    }

    /// Reads once, and tells how much. With 0 the text has ended.
    pub fn fill(&mut self, source: &mut impl Read) -> io::Result<usize> {
        if self.start != 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            self.searched -= self.start;
            self.end -= self.start;
            self.start = 0;
        }
        self.buffer.resize(self.buffer.len().max(self.end + CHUNK), 0);
        let len = source.read(&mut self.buffer[self.end..])?;
        self.end += len;
        self.has_ended = len == 0;
        Ok(len)
    }

    /// Makes what is left a line, though it has no end.
    pub fn finish(&mut self) {
        self.has_ended = true;
    }

    /// Whether nothing more will be read.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// The text of the last read with what was left before it, whether or not it has been given out.
    pub fn last_read(&self) -> &[u8] {
        &self.buffer[..self.end]
    }

    /// The text that has not been given out.
    pub fn incomplete(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Everything that is complete.
    pub fn pieces(&mut self) -> impl Iterator<Item = Piece<'_>> {
        let Self { buffer, start, searched, end, limit, other_end, follows_cr, parts, has_ended } = self;
        let text = &buffer[..*end];
        std::iter::from_fn(move || {
            if *start < text.len() && std::mem::take(follows_cr) && text[*start] == b'\n' {
                *start += 1;
                *searched = *start;
            }
            *searched = memchr::memchr2(b'\n', *other_end, &text[*searched..]).map_or(text.len(), |at| *searched + at);
            let line = &text[*start..*searched];
            let ending = text.get(*searched);
            // Once a line has been split, its last part too needs room for the fields that mark it.
            let room = if *parts == 0 { *limit } else { *limit - MARK_ROOM };
            if line.len() > room {
                let text = start_of(line, *limit - MARK_ROOM);
                *start += text.len();
                *parts += 1;
                return Some(Piece::Part { text, number: *parts, is_last: false });
            }
            if ending.is_none() && (line.is_empty() || !*has_ended) {
                return None;
            }
            *searched += usize::from(ending.is_some());
            *start = *searched;
            *follows_cr = ending == Some(&b'\r');
            Some(match std::mem::take(parts) {
                0 => Piece::Line(line),
                before => Piece::Part { text: line, number: before + 1, is_last: true },
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_come_back_whole_wherever_reads_end() {
        const LIMIT: usize = 1024;
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let line = |random: &mut fastrand::Rng| {
                let len = random.choice([0, 1, 30, LIMIT - MARK_ROOM, LIMIT, LIMIT + 1, 3 * LIMIT]).unwrap();
                let letter = random.choice(["a", "é", "\u{1F980}"]).unwrap();
                letter.repeat(len / letter.len())
            };
            let wanted: Vec<String> = (0..20).map(|_| line(&mut random)).chain(["last".into()]).collect();
            let ending = random.choice(["\n", "\r\n", "\r"]).unwrap();
            let file = wanted.join(ending) + if random.bool() { ending } else { "" };

            let (mut lines, mut source, mut got, mut long) =
                (Lines::new(LIMIT), file.as_bytes(), vec![], String::new());
            while !lines.has_ended {
                let most = random.choice([1, 2, 700, 5000]).unwrap();
                lines.fill(&mut source.by_ref().take(most)).unwrap();
                for piece in lines.pieces() {
                    match piece {
                        Piece::Line(text) => got.push(str::from_utf8(text).unwrap().to_owned()),
                        Piece::Part { text, is_last, .. } => {
                            assert!((1..=LIMIT - MARK_ROOM).contains(&text.len()));
                            long += str::from_utf8(text).unwrap();
                            assert!(!is_last || long.len() > LIMIT);
                            got.extend(is_last.then(|| std::mem::take(&mut long)));
                        }
                    }
                }
                assert!(lines.buffer.len() <= LIMIT + CHUNK);
            }
            assert_eq!(got, wanted, "seed {seed}");
        }
    }
}
