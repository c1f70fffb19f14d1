//! An event as a syslog message: one line of valid UTF-8, of a bounded size.

use std::io::Write;

use chrono::{DateTime, Local};
use shmq_text::escape;
use shmq_text::time::Rfc3339;
use shmq_text::utf8::start_of;

use crate::sink::event::{CUT, Event};

const USER: u8 = 1;
/// Opens the fields. 32473 is the enterprise number that RFC 5612 sets aside for examples.
const ELEMENT: &[u8] = b"[fields@32473";
/// Enough for the punctuation around the fields, a cut message's mark and ` [N fields cut]`.
const RESERVE: usize = 48;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// What syslog(3) sends: `<14>Jan  2 03:04:05 tag[pid]: message key=value`.
    Local,
    /// `<14>1 time host tag pid - [fields@32473 key="value"] message`.
    Rfc5424,
}

pub struct Encoder {
    style: Style,
    facility: Option<u8>,
    max_size: usize,
    host: Vec<u8>,
    time: Rfc3339,
    /// A second since 1970, and its local time.
    local_time: (u64, String),
    line: Vec<u8>,
    message: Vec<u8>,
    fields: Vec<u8>,
}

/// Appends a part of the header: 1 to `most` printable ASCII bytes, with `_` for the others.
fn put_token(bytes: &[u8], most: usize, forbidden: &[u8], out: &mut Vec<u8>) {
    let safe = |byte: &u8| if byte.is_ascii_graphic() && !forbidden.contains(byte) { *byte } else { b'_' };
    out.extend(if bytes.is_empty() { b"-" } else { bytes }.iter().take(most).map(safe));
}

impl Style {
    fn put_field(self, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
        out.push(b' ');
        if self == Self::Local {
            escape::word(key, out);
            out.push(b'=');
            return escape::word(value, out);
        }
        put_token(key, 32, b"=]\"\\", out);
        out.extend_from_slice(b"=\"");
        for piece in value.split_inclusive(|byte| b"\"\\]".contains(byte)) {
            match piece {
                [text @ .., special @ (b'"' | b'\\' | b']')] => {
                    escape::text(text, out);
                    out.extend_from_slice(&[b'\\', *special]);
                }
                text => escape::text(text, out),
            }
        }
        out.push(b'"');
    }

    /// Appends the field with as much of its value as keeps `out` within `room`, or else nothing.
    fn put_field_within(self, room: usize, key: &[u8], value: &[u8], out: &mut Vec<u8>) -> bool {
        let start = out.len();
        let mut kept = start_of(value, room.saturating_sub(start));
        loop {
            if kept.len() == value.len() {
                self.put_field(key, value, out);
            } else {
                self.put_field(key, &[kept, CUT].concat(), out);
            }
            let Some(excess @ 1..) = out.len().checked_sub(room) else { return true };
            out.truncate(start);
            if kept.is_empty() {
                return false;
            }
            // No byte takes more than four when it is escaped.
            kept = start_of(kept, kept.len().saturating_sub(excess.div_ceil(4)));
        }
    }
}

impl Encoder {
    /// Without a `facility`, each record has its own.
    pub fn new(style: Style, facility: Option<u8>, max_size: usize) -> Self {
        let mut host = Vec::new();
        put_token(nix::unistd::gethostname().unwrap_or_default().as_encoded_bytes(), 255, b"", &mut host);
        let time = Rfc3339::default();
        let local_time = (u64::MAX, String::new());
        Self { style, facility, max_size, host, time, local_time, line: vec![], message: vec![], fields: vec![] }
    }

    pub fn encode(&mut self, event: &Event<'_>) -> &[u8] {
        self.line.clear();
        self.put_header(event);
        self.message.clear();
        escape::text(start_of(&event.message, self.max_size), &mut self.message);
        self.fields.clear();
        for (key, value) in event.fields() {
            self.style.put_field(key, value, &mut self.fields);
        }

        let header = self.line.len();
        self.put_body();
        if self.line.len() > self.max_size {
            self.line.truncate(header);
            let fields_cut = self.shorten(event, self.max_size - header - RESERVE);
            self.put_body();
            if fields_cut != 0 {
                let _ = write!(self.line, " [{fields_cut} {} cut]", if fields_cut == 1 { "field" } else { "fields" });
            }
        }
        &self.line
    }

    fn put_header(&mut self, event: &Event<'_>) {
        let out = &mut self.line;
        let tag = event.origin.tag();
        let pid = event.origin.pid();
        let facility = self.facility.or_else(|| event.facility()).unwrap_or(USER);
        let _ = write!(out, "<{}>", facility * 8 + event.level as u8);
        if self.style == Style::Local {
            let second = event.unix_nanos / 1_000_000_000;
            if second != self.local_time.0 {
                let time = DateTime::from_timestamp(second as i64, 0).unwrap_or_default().with_timezone(&Local);
                self.local_time = (second, time.format("%b %e %H:%M:%S ").to_string());
            }
            out.extend_from_slice(self.local_time.1.as_bytes());
            put_token(tag, 48, b"[]:", out);
            let _ = write!(out, "[{pid}]: ");
        } else {
            out.extend_from_slice(b"1 ");
            self.time.write(event.unix_nanos, out);
            out.push(b' ');
            out.extend_from_slice(&self.host);
            out.push(b' ');
            // A receiver writes `tag[pid]:` from these too.
            put_token(tag, 48, b"[]:", out);
            let _ = write!(out, " {pid} {} ", event.loss.map_or("-", |loss| loss.cause().name()));
        }
    }

    fn put_body(&mut self) {
        let parts: &[&[u8]] = match self.style {
            Style::Local => &[&self.message, &self.fields],
            Style::Rfc5424 if self.fields.is_empty() => &[b"- ", &self.message],
            Style::Rfc5424 => &[ELEMENT, &self.fields, b"] ", &self.message],
        };
        for part in parts {
            self.line.extend_from_slice(part);
        }
    }

    /// Fits the message and the fields into `room`, of which each may claim half. Tells how many
    /// fields are left out.
    fn shorten(&mut self, event: &Event<'_>, room: usize) -> usize {
        let for_fields = room - self.message.len().min(room / 2);
        self.fields.clear();
        let mut kept = 0;
        for (key, value) in event.fields() {
            if !self.style.put_field_within(for_fields, key, value, &mut self.fields) {
                break;
            }
            kept += 1;
        }
        let end = start_of(&self.message, room - self.fields.len()).len();
        if end < self.message.len() {
            self.message.truncate(end);
            self.message.extend_from_slice(CUT);
        }
        event.fields().count() - kept
    }
}
