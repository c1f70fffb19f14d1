//! Putting a line together that comes in pieces, and cutting it into parts if it is over the limit.

use super::records::{MARK_ROOM, Part};
use super::runtime::Source;
use crate::utf8::start_of;

/// The line in hand. It holds the limit and one piece at most.
#[derive(Default)]
pub(super) struct Pieces {
    text: Vec<u8>,
    /// `None` between lines.
    source: Option<Source>,
    /// The parts that it has been cut into so far.
    parts: u64,
    /// So many of its first parts are not given out, since an earlier reader has done that.
    pub(super) parts_to_skip: u64,
}

impl Pieces {
    pub(super) fn is_holding(&self) -> bool {
        self.source.is_some()
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.text.len() + usize::from(self.is_holding())
    }

    /// Takes a piece, and passes the line or the parts that it completes to `emit`.
    #[inline]
    pub(super) fn push(
        &mut self,
        (piece, ends_line): (&[u8], bool),
        source: &Source,
        limit: usize,
        emit: &mut impl FnMut(&[u8], Option<Part>, &Source),
    ) {
        if ends_line && !self.is_holding() && piece.len() <= limit {
            return emit(piece, None, source);
        }
        let first = self.source.get_or_insert(*source);
        first.end = 0;
        self.text.extend_from_slice(piece);
        let mut rest = &self.text[..];
        // Once a line has been cut, its last part too needs room for the fields that mark it.
        while rest.len() > if self.parts == 0 { limit } else { limit - MARK_ROOM } {
            let part = start_of(rest, limit - MARK_ROOM);
            rest = &rest[part.len()..];
            self.parts += 1;
            if self.parts > self.parts_to_skip {
                emit(part, Some(Part { number: self.parts, is_last: false }), first);
            }
        }
        self.text.drain(..self.text.len() - rest.len());
        first.end = source.end;
        if ends_line {
            self.end_line(true, emit);
        }
    }

    /// Passes on the line as far as it has come. If a runtime has said that it goes on, so does a mark that fits `limit`.
    pub(super) fn finish(&mut self, limit: usize, emit: &mut impl FnMut(&[u8], Option<Part>, &Source)) {
        let is_wrapped = self.source.is_some_and(|source| !source.time().is_empty());
        self.end_line(!is_wrapped || self.text.len() > limit - MARK_ROOM, emit);
    }

    fn end_line(&mut self, is_last: bool, emit: &mut impl FnMut(&[u8], Option<Part>, &Source)) {
        let Some(source) = self.source.take() else { return };
        emit(&self.text, (self.parts != 0 || !is_last).then_some(Part { number: self.parts + 1, is_last }), &source);
        self.text.clear();
        (self.parts, self.parts_to_skip) = (0, 0);
    }
}
