//! Holding lines back until it is known which of them are one record.

use super::records::Part;
use super::runtime::Source;
use super::trace::{State, Verdict};
use super::trace_lines::is_rust_panic;

/// The most lines that wait for a later one to show that they are within a trace.
const MAX_UNDECIDED: usize = 64;

/// It holds twice its limit at most: a record, and the undecided lines after it.
pub struct Joiner {
    limit: usize,
    /// `None` while nothing is held.
    state: Option<State>,
    /// The record's lines, with LF between them.
    record: Vec<u8>,
    first_len: usize,
    source: Source,
    /// Each has an LF before it.
    undecided: Vec<u8>,
    undecided_sources: Vec<Source>,
    /// The parts of this record that have been given out.
    parts: u64,
}

impl Joiner {
    /// Lines are joined up to `limit` bytes. A longer trace is given out in parts.
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            state: None,
            record: Vec::new(),
            first_len: 0,
            undecided: Vec::new(),
            source: Source::plain(0),
            undecided_sources: Vec::new(),
            parts: 0,
        }
    }

    pub fn is_holding(&self) -> bool {
        self.state.is_some()
    }

    /// Whether what is held is a trace that must go on.
    pub fn is_unfinished(&self) -> bool {
        // Only in a goroutine does an undecided line, a function's name, show that.
        let lines = if self.state == Some(State::GoFrames) && !self.undecided_sources.is_empty() {
            &self.undecided
        } else {
            &self.record
        };
        let last = lines.rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
        self.state.is_some_and(|state| state.is_unfinished(&self.record[..self.first_len], last))
    }

    /// The bytes of the lines that are known to be of the record that is held.
    pub fn joined_bytes(&self) -> usize {
        self.record.len()
    }

    /// The bytes of the lines that are held, with an LF for each.
    pub fn held_bytes(&self) -> usize {
        self.record.len() + self.undecided.len() + usize::from(self.is_holding())
    }

    /// Takes a line, and passes the records that it completes to `emit`.
    pub(super) fn push(&mut self, line: &[u8], source: &Source, emit: &mut impl FnMut(&[u8], Option<Part>, &Source)) {
        while let Some(state) = self.state {
            let has_room = self.undecided.len() + line.len() < self.limit;
            match state.judge(&self.record[..self.first_len], self.undecided_sources.len(), line) {
                Verdict::Joins(next) if has_room => return self.join(line, source.end, next, emit),
                Verdict::Undecided if has_room && self.undecided_sources.len() < MAX_UNDECIDED => {
                    self.undecided.push(b'\n');
                    self.undecided.extend_from_slice(line);
                    self.undecided_sources.push(*source);
                    return;
                }
                // Rust writes an empty line before a panic.
                _ if self.record.is_empty() && is_rust_panic(line) => self.state = None,
                _ => self.end_record(emit),
            }
        }
        match State::of(line) {
            state if state == State::Complete || line.len() > self.limit => emit(line, None, source),
            state => {
                self.state = Some(state);
                self.record.extend_from_slice(line);
                self.first_len = line.len();
                self.source = *source;
            }
        }
    }

    /// Passes on all that is held.
    pub(super) fn flush(&mut self, emit: &mut impl FnMut(&[u8], Option<Part>, &Source)) {
        while self.is_holding() {
            self.end_record(emit);
        }
    }

    fn join(&mut self, line: &[u8], end: u64, next: State, emit: &mut impl FnMut(&[u8], Option<Part>, &Source)) {
        self.undecided.push(b'\n');
        self.undecided.extend_from_slice(line);
        let added = &self.undecided;
        if self.record.len() + added.len() > self.limit {
            self.parts += 1;
            emit(&self.record, Some(Part { number: self.parts, is_last: false }), &self.source);
            // The LF begins the next part, so that the parts add up to the whole.
            self.record.clear();
            self.first_len = 0;
        }
        self.record.extend_from_slice(added);
        self.undecided.clear();
        self.undecided_sources.clear();
        self.source.end = end;
        self.state = Some(next);
        if next == State::Complete {
            self.end_record(emit);
        }
    }

    /// Passes on the record. The undecided lines were not of it, and are judged again.
    fn end_record(&mut self, emit: &mut impl FnMut(&[u8], Option<Part>, &Source)) {
        let before = std::mem::take(&mut self.parts);
        emit(&self.record, (before != 0).then_some(Part { number: before + 1, is_last: true }), &self.source);
        self.record.clear();
        // java.util.logging writes an empty line after the frames.
        let has_final_gap = self.state.take() == Some(State::Frames);
        if self.undecided_sources.is_empty() || has_final_gap {
            self.undecided.clear();
            self.undecided_sources.clear();
            return;
        }
        let (lines, sources) = (std::mem::take(&mut self.undecided), std::mem::take(&mut self.undecided_sources));
        for (line, source) in lines[1..].split(|&byte| byte == b'\n').zip(&sources) {
            self.push(line, source, emit);
        }
    }
}
