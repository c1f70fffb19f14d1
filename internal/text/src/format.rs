//! The three output formats.

use std::collections::HashSet;
use std::io::Write;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use shmq_core::internal::{encoded_fields, message_via};
use shmq_core::{Cause, Entry, FieldType, Level, Loss, Origin, Record};

use crate::escape::{self, Escaped};
use crate::json;
use crate::time::Rfc3339;

/// What an entry becomes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// One line: time, level, `tag[pid]:`, message, fields.
    #[default]
    Text,
    /// One object a line.
    Json,
    /// The message's bytes and a newline.
    Raw,
}

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        crate::value::one_of(text, "a format", &[("text", Self::Text), ("json", Self::Json), ("raw", Self::Raw)])
    }
}

/// All of a line between its time and its message, for one origin and level.
#[derive(Clone, Debug, Default)]
struct Label {
    key: Option<(Origin, Level)>,
    text: Vec<u8>,
}

const LABELS: usize = 256;

/// Formats entries. An entry always gives the same bytes, whatever came before it.
#[derive(Clone, Debug)]
pub struct Formatter {
    format: Format,
    time: Rfc3339,
    labels: Box<[Label; LABELS]>,
    /// Where a deferred message is rendered.
    scratch: Vec<u8>,
    recent_fields: RecentFields,
}

/// The text of some recent record's fields. A queue's labels give many records the same ones.
#[derive(Clone, Debug, Default)]
struct RecentFields {
    encoded: Vec<u8>,
    text: Vec<u8>,
    misses: u32,
}

impl RecentFields {
    /// Appends what `write` would for `record`, which has fields.
    #[inline]
    fn write(&mut self, record: &Record<'_>, out: &mut Vec<u8>, write: fn(&Record<'_>, &mut Vec<u8>)) {
        let encoded = encoded_fields(record);
        if encoded == self.encoded {
            return out.extend_from_slice(&self.text);
        }
        let start = out.len();
        write(record, out);
        // Fields that differ from record to record are seldom copied in vain.
        self.misses = self.misses.wrapping_add(1);
        if self.misses % 32 == 1 && encoded.len() <= 8 << 10 {
            encoded.clone_into(&mut self.encoded);
            out[start..].clone_into(&mut self.text);
        }
    }
}

impl Formatter {
    /// A formatter for `format`.
    pub fn new(format: Format) -> Self {
        Self {
            format,
            time: Rfc3339::default(),
            labels: Box::new(std::array::from_fn(|_| Label::default())),
            scratch: Vec::new(),
            recent_fields: RecentFields::default(),
        }
    }

    /// Has times written by `time`, instead of in UTC.
    pub fn with_time(self, time: Rfc3339) -> Self {
        Self { time, ..self }
    }

    /// Appends an entry with its newline. In the raw format a loss appends nothing: the caller
    /// puts [`describe_loss`] on stderr.
    #[inline]
    pub fn write(&mut self, entry: &Entry<'_>, out: &mut Vec<u8>) {
        match (entry, self.format) {
            (Entry::Record(record), Format::Text) => self.text(record, out),
            (Entry::Record(record), Format::Json) => self.json(record, out),
            (Entry::Record(record), Format::Raw) => out.extend_from_slice(message_via(record, &mut self.scratch)),
            (Entry::Loss(_), Format::Raw) => return,
            (Entry::Loss(loss), _) => self.loss(loss, out),
        }
        out.push(b'\n');
    }

    #[inline(always)]
    fn time_and_label(&mut self, record: &Record<'_>, out: &mut Vec<u8>) {
        self.time.write(record.unix_nanos(), out);
        let origin = record.origin();
        let level = record.level();
        let label = &mut self.labels[(origin.tid() as usize + 37 * level as usize) % LABELS];
        if !label.key.as_ref().is_some_and(|key| key.0 == *origin && key.1 == level) {
            label.rewrite(self.format, origin, level);
        }
        out.extend_from_slice(&label.text);
    }

    #[inline]
    fn text(&mut self, record: &Record<'_>, out: &mut Vec<u8>) {
        self.time_and_label(record, out);
        escape::text(message_via(record, &mut self.scratch), out);
        if !encoded_fields(record).is_empty() {
            self.recent_fields.write(record, out, write_fields);
        }
    }

    #[inline]
    fn json(&mut self, record: &Record<'_>, out: &mut Vec<u8>) {
        out.extend_from_slice(b"{\"time\":\"");
        self.time_and_label(record, out);
        let message = message_via(record, &mut self.scratch);
        if !escape::json(message, out) {
            write_base64("message", message, out);
        }
        if record.fields().next().is_none() {
            out.extend_from_slice(b",\"fields\":{}}");
        } else {
            self.recent_fields.write(record, out, write_json_fields);
        }
    }

    #[cold]
    fn loss(&mut self, loss: &Loss<'_>, out: &mut Vec<u8>) {
        if self.format == Format::Json {
            let _ = write!(out, "{{\"event\":\"{}\",\"count\":{},", loss.cause().name(), loss.count());
            write_json_origin(loss.origin(), out);
            out.extend_from_slice(b",\"time\":\"");
            self.time.write(loss.unix_nanos(), out);
            out.extend_from_slice(b"\"}");
        } else {
            // No record has this level, so none can pass for a report.
            self.time.write(loss.unix_nanos(), out);
            let _ = write!(out, " LOSS {}", describe_loss(loss));
        }
    }
}

impl Label {
    #[cold]
    fn rewrite(&mut self, format: Format, origin: &Origin, level: Level) {
        self.key = Some((*origin, level));
        let out = &mut self.text;
        out.clear();
        if format == Format::Json {
            let _ = write!(out, "\",\"level\":\"{level}\",");
            write_json_origin(origin, out);
            out.extend_from_slice(b",\"message\":");
        } else {
            let _ = write!(out, " {level} ");
            out.make_ascii_uppercase();
            escape::text(origin.tag(), out);
            let _ = write!(out, "[{}]: ", origin.pid());
        }
    }
}

/// Appends ` key=value` for each of a record's fields, as the text format has them.
#[inline]
pub fn write_fields(record: &Record<'_>, out: &mut Vec<u8>) {
    for (key, value) in record.fields() {
        out.push(b' ');
        escape::word(key, out);
        out.push(b'=');
        escape::word(value, out);
    }
}

/// A loss in words, safe for a terminal: `web[41]: 3 records dropped: the queue was full`.
pub fn describe_loss(loss: &Loss<'_>) -> String {
    let origin = loss.origin();
    let count = loss.count();
    let records = if count == 1 { "record" } else { "records" };
    // shmqd reports a gap in what one sink gets under its own tag, and with no pid.
    let is_gap = origin.pid() == 0 && !origin.tag().is_empty();
    let what = match loss.cause() {
        Cause::Dropped if origin.pid() == 0 => format!("{count} {records} dropped: every lane was taken"),
        Cause::Dropped => format!("{count} {records} dropped: the queue was full"),
        Cause::Damaged if count == 0 => "the lane is damaged, and what it held was set aside".into(),
        Cause::Damaged => format!("the lane is damaged, and about {count} {records} set aside"),
        Cause::Missed if is_gap && count == 0 => "records may be missing: the spool was not closed".into(),
        Cause::Missed if is_gap => format!("{count} {records} missed: lost on the way to this sink"),
        Cause::Missed if origin.pid() == 0 => format!("{count} {records} missed: not in the history"),
        Cause::Missed => format!("{count} {records} missed: the consumer was faster"),
        cause => format!("{count} {records} {}", cause.name()),
    };
    let tag = if origin.pid() == 0 && origin.tag().is_empty() { b"unknown" } else { origin.tag() };
    format!("{}[{}]: {what}", Escaped(tag), origin.pid())
}

fn write_json_origin(origin: &Origin, out: &mut Vec<u8>) {
    let _ = write!(out, "\"pid\":{},\"tid\":{},\"tag\":", origin.pid(), origin.tid());
    if !escape::json(origin.tag(), out) {
        write_base64("tag", origin.tag(), out);
    }
}

#[cold]
fn write_base64(name: &str, bytes: &[u8], out: &mut Vec<u8>) {
    let _ = write!(out, ",\"{name}_base64\":\"{}\"", BASE64_STANDARD.encode(bytes));
}

/// A parser keeps one value for each key, so a key that comes again gets `#` and its place added.
fn write_json_fields(record: &Record<'_>, out: &mut Vec<u8>) {
    const FEW: usize = 16;
    let is_new = |(at, (key, _)): (usize, (&[u8], _))| {
        at < FEW && key.is_ascii() && record.fields().take(at).all(|(earlier, _)| earlier != key)
    };
    // Most records have a few distinct ASCII keys, and so need no set of the names that were used.
    let mut seen = (!record.fields().enumerate().all(is_new)).then(HashSet::new);
    let mut is_exact = true;
    out.extend_from_slice(b",\"fields\":");
    for (at, (key, value, field_type)) in record.typed_fields().enumerate() {
        out.push(if at == 0 { b'{' } else { b',' });
        if let Some(seen) = &mut seen {
            let mut name = String::from_utf8_lossy(key).into_owned();
            is_exact &= name.as_bytes() == key;
            while !seen.insert(name.clone()) {
                name = format!("{name}#{}", at + 1);
            }
            escape::json(name.as_bytes(), out);
        } else {
            escape::json(key, out);
        }
        out.push(b':');
        let json = if field_type == FieldType::Json { json::checked(value) } else { None };
        match json {
            Some(json) => json::write_compact(json, out),
            None => is_exact &= escape::json(value, out),
        }
    }
    out.push(b'}');
    if !is_exact {
        out.extend_from_slice(b",\"fields_base64\":");
        for (at, (key, value)) in record.fields().enumerate() {
            let before = if at == 0 { '[' } else { ',' };
            let key = BASE64_STANDARD.encode(key);
            let value = BASE64_STANDARD.encode(value);
            let _ = write!(out, "{before}[\"{key}\",\"{value}\"]");
        }
        out.push(b']');
    }
    out.push(b'}');
}
