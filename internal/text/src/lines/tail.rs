//! Reading a file that grows, so that another reader can go on after any record.

use std::io::{self, Read};

use serde::{Deserialize, Serialize};

use super::decode::{Decoder, marked_encoding};
use crate::reading::{Encoding, Held, Reader, Reading, Record};

/// One read asks for this much.
const CHUNK: usize = 128 << 10;
/// An output of a container may hold a line back until the file has grown by this much beyond it, and four records.
const LONGEST_LAG: u64 = 4 << 20;

/// How far a file has become records. A container's two outputs each get as far as their records are complete.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offsets {
    /// For each output, where its last record ends.
    done: [u64; 2],
    /// And how many parts of its next line are records, if that is over the limit.
    parts: [u64; 2],
}

impl Offsets {
    /// All before `offset` is done.
    pub fn at(offset: u64) -> Self {
        Self { done: [offset; 2], parts: [0; 2] }
    }

    /// Where reading goes on.
    pub fn start(self) -> u64 {
        self.done[0].min(self.done[1])
    }

    /// Where the last record ends.
    pub fn end(self) -> u64 {
        self.done[0].max(self.done[1])
    }

    /// The same at the start of the lines in hand, for a reader that may cut them otherwise.
    pub fn without_parts(self) -> Self {
        Self { parts: [0; 2], ..self }
    }
}

/// What ends a line in one encoding.
#[derive(Clone, Copy)]
struct LineEnds {
    /// The bytes of a code unit.
    width: usize,
    is_big_endian: bool,
    /// A runtime's lines end in LF alone.
    has_cr: bool,
}

impl LineEnds {
    /// The code unit at the start of `bytes`, if it is ASCII.
    fn ascii(self, bytes: &[u8]) -> Option<u8> {
        let unit = bytes.get(..self.width)?;
        let (low, high) = if self.is_big_endian { unit.split_last() } else { unit.split_first() }?;
        high.iter().all(|&byte| byte == 0).then_some(*low)
    }

    /// The length of the first line of `bytes`, without its end and with it. A last CR may yet be followed by its LF.
    #[inline]
    fn find(self, bytes: &[u8]) -> Option<(usize, usize)> {
        let is_end =
            |at: &usize| self.ascii(&bytes[*at..]).is_some_and(|unit| unit == b'\n' || self.has_cr && unit == b'\r');
        let len = match self.width {
            1 if self.has_cr => memchr::memchr2(b'\n', b'\r', bytes),
            1 => memchr::memchr(b'\n', bytes),
            width => (0..bytes.len()).step_by(width).find(is_end),
        }?;
        let after = len + self.width;
        match self.ascii(&bytes[len..]) {
            Some(b'\r') if after + self.width > bytes.len() => None,
            Some(b'\r') if self.ascii(&bytes[after..]) == Some(b'\n') => Some((len, after + self.width)),
            _ => Some((len, after)),
        }
    }
}

/// One file's text from some offsets on. Each [`read`](Self::read) is a round, whose records the caller then takes.
pub struct Tail {
    reader: Reader,
    /// `None` if the bytes are kept as they are.
    encoding: Option<Encoding>,
    line_ends: LineEnds,
    /// The bytes of the byte-order mark.
    mark_len: u64,
    is_wrapped: bool,
    limit: u64,
    /// What has been read from the offset `at` on, and is no line yet.
    buffer: Vec<u8>,
    at: u64,
    /// Where the last whole line ends.
    line_end: u64,
    /// As of the start of the round.
    offsets: Offsets,
}

impl Tail {
    /// Reads on from `offsets` in a file that begins with `head`, which has four bytes if the file does.
    /// `limit` is the queue's record limit.
    pub fn new(mut reader: Reader, reading: &Reading, limit: usize, head: &[u8], offsets: Offsets) -> Self {
        let (mark_len, encoding) = marked_encoding(head).unwrap_or((0, reading.encoding));
        let (width, is_big_endian) = encoding.map_or((1, false), Encoding::unit);
        let is_wrapped = reading.parse.is_some_and(|syntax| syntax.is_wrapped());
        reader.skip(offsets.done, offsets.parts);
        Self {
            reader,
            encoding,
            line_ends: LineEnds { width, is_big_endian, has_cr: !is_wrapped },
            mark_len: mark_len as u64,
            is_wrapped,
            limit: limit as u64,
            buffer: Vec::new(),
            at: offsets.start().next_multiple_of(width as u64),
            line_end: offsets.start(),
            offsets,
        }
    }

    /// Before the first read of a whole file: passes over `len` bytes that are known to be zeros.
    pub fn skip_zeros(&mut self, len: u64) {
        self.at = len;
    }

    /// Where the next read must be from.
    pub fn position(&self) -> u64 {
        self.at + self.buffer.len() as u64
    }

    /// Begins a round: reads up to `most` bytes, and makes records of what is complete. Tells how many it has read.
    pub fn read(&mut self, source: impl Read, most: u64) -> io::Result<usize> {
        self.offsets = self.reached();
        self.reader.clear();
        let most = most.min(CHUNK as u64);
        self.buffer.reserve(most as usize);
        let len = source.take(most).read_to_end(&mut self.buffer)?;
        let buffer = std::mem::take(&mut self.buffer);
        let mut rest = &buffer[..];
        self.skip_start(&mut rest);
        while let Some((len, with_end)) = self.line_ends.find(rest) {
            self.at += with_end as u64;
            self.line_end = self.at;
            self.push(&rest[..len], true);
            rest = &rest[with_end..];
        }
        if rest.len() > self.reader.longest_line().max(CHUNK) {
            let piece = &rest[..self.piece_len(rest)];
            self.at += piece.len() as u64;
            self.push(piece, false);
            rest = &rest[piece.len()..];
        }
        let taken = buffer.len() - rest.len();
        self.buffer = buffer;
        self.buffer.drain(..taken);
        // Otherwise a line that never ends would have the other output read again and again.
        let longest_lag = LONGEST_LAG + 4 * self.limit;
        let done = self.reached().done;
        let lagging =
            (0..2).filter(|&stream| self.is_wrapped && done[1 - stream].saturating_sub(done[stream]) > longest_lag);
        lagging.for_each(|stream| self.reader.finish_stream(stream));
        Ok(len)
    }

    /// Passes over the byte-order mark, or over the zeros that a writer leaves who has not noticed a truncation.
    fn skip_start(&mut self, rest: &mut &[u8]) {
        let skipped = match self.mark_len.checked_sub(self.at) {
            Some(left @ 1..) => rest.len().min(left as usize),
            _ if self.line_end == 0 && self.line_ends.width == 1 && !self.reader.is_holding(0) => {
                rest.iter().take_while(|&&byte| byte == 0).count()
            }
            _ => 0,
        };
        *rest = &rest[skipped..];
        self.at += skipped as u64;
    }

    /// How much of `text`, which has no line's end but perhaps a last CR, can go without cutting a character in two.
    fn piece_len(&self, text: &[u8]) -> usize {
        let LineEnds { width, is_big_endian, .. } = self.line_ends;
        let len = (text.len() - 8) / 4 * 4;
        match width {
            2 if text[len + usize::from(!is_big_endian)] & 0xFC == 0xDC => len - 2,
            // In the encodings of several bytes, none of a character's later bytes is this low.
            1 if self.encoding.is_some() => text[..len].iter().rposition(|&byte| byte < b'0').map_or(len, |at| at + 1),
            _ => len,
        }
    }

    #[inline]
    fn push(&mut self, text: &[u8], ends_line: bool) {
        match self.encoding {
            None => self.reader.push_piece(text, ends_line, self.at),
            Some(encoding) => self.reader.push_piece(&Decoder::decode_all(text, encoding), ends_line, self.at),
        }
    }

    /// What is held back, in case more lines of its record follow.
    pub fn held(&self) -> Option<Held> {
        self.reader.held()
    }

    /// Adds the whole lines that are held back to the round.
    pub fn flush(&mut self) {
        self.reader.flush();
    }

    /// Adds all that has been read, for a file that will get no more.
    pub fn finish(&mut self) {
        let mut rest = std::mem::take(&mut self.buffer);
        self.at += rest.len() as u64;
        self.line_end = self.at;
        let last = rest.len().saturating_sub(self.line_ends.width);
        if !rest.is_empty() {
            rest.truncate(if self.line_ends.ascii(&rest[last..]) == Some(b'\r') { last } else { rest.len() });
            self.push(&rest, true);
        }
        self.reader.finish();
    }

    /// The records of the round, each with the offsets after it.
    pub fn records(&self) -> impl Iterator<Item = (Record<'_>, Offsets)> {
        self.reader.records().iter().scan(self.offsets, |offsets, record| {
            let (stream, end, part) = record.source();
            offsets.parts[stream] = if end == 0 { part } else { 0 };
            offsets.done[stream] = offsets.done[stream].max(end);
            if !self.is_wrapped {
                offsets.done[1] = offsets.done[1].max(end);
            }
            Some((record, *offsets))
        })
    }

    /// The offsets after the round. They pass over the lines that have become no record.
    pub fn reached(&self) -> Offsets {
        let mut offsets = self.records().last().map_or(self.offsets, |(_, offsets)| offsets);
        for stream in (0..2).filter(|&stream| !self.reader.is_holding(if self.is_wrapped { stream } else { 0 })) {
            offsets.done[stream] = offsets.done[stream].max(self.line_end);
        }
        offsets
    }
}
