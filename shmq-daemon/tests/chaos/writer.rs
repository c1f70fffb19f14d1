//! The text that a program writes to its log, in pieces that may end anywhere.

use fastrand::Rng;

use crate::record::{PLAIN, Position, STDERR, STDOUT, Series};
use crate::transforms::OWN_TIME;

pub struct Writer {
    series: Series,
    is_cri: bool,
    rng: Rng,
    /// The time of the latest line, within its second. As with a real runtime, no two have the same.
    nanos: u32,
    /// What is still to be written of the file's last line, and the strand whose record that completes.
    line: (String, Option<usize>),
    /// For each strand, what partial lines have left of its record.
    rests: [Option<String>; 4],
}

/// Takes all of `text`, or one time in four just a start. Tells whether it was all.
fn take_piece(rng: &mut Rng, text: &mut String) -> (String, bool) {
    let len = if rng.u8(..4) == 0 { rng.usize(..=text.len()) } else { text.len() };
    (text.drain(..len).collect(), text.is_empty())
}

impl Writer {
    pub fn new(series: Series, is_cri: bool, rng: Rng) -> Self {
        Self { series, is_cri, rng, nanos: 0, line: Default::default(), rests: Default::default() }
    }

    fn begin_line(&mut self, strand: usize, written: &Position) {
        let mut rest = self.rests[strand].take().unwrap_or_else(|| self.series.message(written[strand]));
        if !self.is_cri {
            self.line = (rest + "\n", Some(strand));
            return;
        }
        let (text, is_full) = take_piece(&mut self.rng, &mut rest);
        let (output, flag) = (if strand == STDOUT { "stdout" } else { "stderr" }, if is_full { 'F' } else { 'P' });
        self.nanos += 1;
        self.line = (format!("{OWN_TIME}.{:09}Z {output} {flag} {text}\n", self.nanos), is_full.then_some(strand));
        self.rests[strand] = (!is_full).then_some(rest);
    }

    /// The next piece. A record that it completes is counted in `written`.
    pub fn piece(&mut self, written: &mut Position) -> String {
        if self.line.0.is_empty() {
            let strand = if self.is_cri { self.rng.usize(STDOUT..=STDERR) } else { PLAIN };
            self.begin_line(strand, written);
        }
        let (piece, ends_line) = take_piece(&mut self.rng, &mut self.line.0);
        if let Some(strand) = self.line.1.take_if(|_| ends_line) {
            written[strand] += 1;
        }
        piece
    }

    /// The text that completes every record that it has begun.
    pub fn finish(&mut self, written: &mut Position) -> String {
        let mut text = String::new();
        loop {
            while !self.line.0.is_empty() {
                text += &self.piece(written);
            }
            let Some(strand) = self.rests.iter().position(Option::is_some) else { return text };
            self.begin_line(strand, written);
        }
    }
}
