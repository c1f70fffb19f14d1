//! The text format, laid out for reading.
//!
//! Only an entry's time stands in the first column. Every other row is indented, those of a line
//! that is too long for the terminal included, so nothing in a record can pass for another record.

use std::io::{self, Write};

use anstyle::{AnsiColor, Style};
use shmq_core::internal::message_via;
use shmq_core::{Entry, Level, Loss, Record};
use shmq_text::escape;
use shmq_text::format::describe_loss;
use shmq_text::time::Rfc3339;

use super::wrap::write_wrapped;
use crate::screen::{BAD, DOUBTFUL, FAINT, GOOD, PLAIN};

const LOSS: Style = AnsiColor::Magenta.on_default().bold();
const TAB: &[u8] = b"    ";

fn level_style(level: Level) -> Style {
    match level {
        Level::Debug => AnsiColor::Blue.on_default(),
        Level::Info => GOOD,
        Level::Notice => AnsiColor::Cyan.on_default(),
        Level::Warning => DOUBTFUL,
        Level::Error => BAD,
        _ => BAD.bold(),
    }
}

pub struct Pretty {
    time: Rfc3339,
    has_colour: bool,
    /// The terminal's width, if stdout is one.
    columns: Option<usize>,
    /// The line being made.
    line: Vec<u8>,
    /// Where a deferred message is rendered.
    scratch: Vec<u8>,
}

impl Pretty {
    pub fn new(time: Rfc3339, has_colour: bool) -> Self {
        Self { time, has_colour, columns: None, line: Vec::new(), scratch: Vec::new() }
    }

    /// Takes up the terminal's present width.
    pub fn measure_terminal(&mut self) {
        self.columns = terminal_size::terminal_size_of(io::stdout()).map(|(width, _)| width.0.into());
    }

    pub fn write(&mut self, entry: &Entry<'_>, out: &mut Vec<u8>) {
        match entry {
            Entry::Record(record) => self.record(record, out),
            Entry::Loss(loss) => self.loss(loss, out),
        }
    }

    fn record(&mut self, record: &Record<'_>, out: &mut Vec<u8>) {
        let mut scratch = std::mem::take(&mut self.scratch);
        let mut lines = lines_of(message_via(record, &mut scratch));
        let has_lines = |&(_, value): &(&[u8], &[u8])| lines_of(value).nth(1).is_some();

        self.begin_entry(record.unix_nanos(), &record.level().name().to_ascii_uppercase(), level_style(record.level()));
        escape::text(record.origin().tag(), &mut self.line);
        let _ = write!(self.line, "[{}]: ", record.origin().pid());
        self.add_text(lines.next().unwrap_or_default());
        for (key, value) in record.fields().filter(|field| !has_lines(field)) {
            self.line.push(b' ');
            self.add_key(key);
            escape::word(value, &mut self.line);
        }
        self.end_line(out);
        self.further_lines(lines, out);

        // Many loggers put a stack trace into a field.
        for (key, value) in record.fields().filter(has_lines) {
            self.line.extend_from_slice(b"  ");
            self.add_key(key);
            self.end_line(out);
            self.further_lines(lines_of(value), out);
        }
        self.scratch = scratch;
    }

    fn loss(&mut self, loss: &Loss<'_>, out: &mut Vec<u8>) {
        self.begin_entry(loss.unix_nanos(), "LOSS", LOSS);
        self.line.extend_from_slice(describe_loss(loss).as_bytes());
        self.end_line(out);
    }

    fn further_lines<'a>(&mut self, lines: impl Iterator<Item = &'a [u8]>, out: &mut Vec<u8>) {
        let faint = self.if_coloured(FAINT);
        for line in lines {
            let _ = write!(self.line, "  {faint}|{faint:#} ");
            self.add_text(line);
            self.end_line(out);
        }
    }

    fn begin_entry(&mut self, unix_nanos: u64, label: &str, style: Style) {
        let faint = self.if_coloured(FAINT);
        let style = self.if_coloured(style);
        let _ = write!(self.line, "{faint}");
        self.time.write(unix_nanos, &mut self.line);
        let _ = write!(self.line, "{faint:#} {style}{label}{style:#} ");
    }

    fn add_key(&mut self, key: &[u8]) {
        let faint = self.if_coloured(FAINT);
        let _ = write!(self.line, "{faint}");
        escape::word(key, &mut self.line);
        let _ = write!(self.line, "={faint:#}");
    }

    fn add_text(&mut self, text: &[u8]) {
        for (index, piece) in text.split(|&byte| byte == b'\t').enumerate() {
            if index > 0 {
                self.line.extend_from_slice(TAB);
            }
            escape::text(piece, &mut self.line);
        }
    }

    fn end_line(&mut self, out: &mut Vec<u8>) {
        match self.columns {
            Some(columns) => write_wrapped(&String::from_utf8_lossy(&self.line), columns, out),
            None => out.extend_from_slice(&self.line),
        }
        out.push(b'\n');
        self.line.clear();
    }

    fn if_coloured(&self, style: Style) -> Style {
        if self.has_colour { style } else { PLAIN }
    }
}

/// The lines without their LF or CRLF. No empty one follows the last line end.
fn lines_of(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = text.split_inclusive(|&byte| byte == b'\n');
    lines.map(|line| line.strip_suffix(b"\r\n").or_else(|| line.strip_suffix(b"\n")).unwrap_or(line))
}
