//! An event as the two lines that create its document.

use std::borrow::Cow;
use std::io::Write;

use shmq_core::internal::EntryId;
use shmq_text::escape;
use shmq_text::time::Rfc3339;
use shmq_text::utf8::start_of;

use super::fields::{Fields, Values, as_utf8, flatten};
use super::form::Form;
use super::index::Index;
use crate::sink::event::{CUT, Event, host_name};

pub struct Encoder {
    index: Index,
    time: Rfc3339,
    /// The members that name the host and the queue. The object `shmq` is left open.
    source: Vec<u8>,
}

impl Encoder {
    pub fn new(queue: &str, index: Index) -> Self {
        let mut source = b",\"host\":{\"name\":".to_vec();
        write_undated(host_name().as_bytes(), &mut source);
        source.extend_from_slice(b"},\"shmq\":{\"queue\":");
        write_undated(queue.as_bytes(), &mut source);
        Self { index, time: Rfc3339::default(), source }
    }

    pub fn index_of(&mut self, event: &Event<'_>) -> &str {
        self.index.name_at(event.unix_nanos)
    }

    pub fn write(&mut self, event: &Event<'_>, id: EntryId, form: &Form, out: &mut Vec<u8>) {
        out.extend_from_slice(b"{\"create\":{\"_index\":");
        write_text(self.index_of(event).as_bytes(), out);
        let _ = write!(out, ",\"_id\":\"{id}\"}}}}\n{{\"@timestamp\":\"");
        self.time.write(event.unix_nanos, out);
        let origin = event.origin;
        let _ = write!(out, "\",\"level\":\"{}\",\"pid\":{},\"tid\":{}", event.level, origin.pid(), origin.tid());
        out.extend_from_slice(b",\"tag\":");
        write_undated(origin.tag(), out);
        out.extend_from_slice(&self.source);
        if let Some(loss) = event.loss.filter(|_| !form.is_all_moved()) {
            let count = i64::try_from(loss.count()).unwrap_or(i64::MAX);
            let _ = write!(out, ",\"event\":\"{}\",\"count\":{count}", loss.cause().name());
        }

        let mut fields = event.record.as_ref().map(flatten).unwrap_or_default();
        let message = move_fields(&event.message, &mut fields, form);
        out.extend_from_slice(b"},\"message\":");
        write_undated(&cut(&message, form.room()), out);
        let write_value = |text: &Cow<'_, [u8]>, out: &mut Vec<u8>| write_text(&cut(text, form.room()), out);
        write_object("fields", &fields, |values| &values.texts, write_value, out);
        // `Debug` gives even a whole number a point, so that the first one does not map its name to integers.
        write_object("numbers", &fields, |values| &values.numbers, |number, out| _ = write!(out, "{number:?}"), out);
        out.extend_from_slice(b"}\n");
    }
}

/// Takes those of `fields` that `form` moves, and gives `message` with them after it, as the text format has them.
fn move_fields<'a>(message: &'a [u8], fields: &mut Fields<'_>, form: &Form) -> Cow<'a, [u8]> {
    let mut message = Cow::from(message);
    fields.retain(|name, values| {
        let is_moved = form.moves(name);
        for text in values.texts.iter().filter(|_| is_moved) {
            let out = message.to_mut();
            out.push(b' ');
            escape::word(name.as_bytes(), out);
            out.push(b'=');
            escape::word(text, out);
        }
        !is_moved
    });
    message
}

/// Appends the member `key`, with what `select` finds under each name. If that is nothing, so is the member.
fn write_object<'a, T>(
    key: &str,
    fields: &Fields<'a>,
    select: impl for<'b> Fn(&'b Values<'a>) -> &'b Vec<T>,
    write_value: impl Fn(&T, &mut Vec<u8>),
    out: &mut Vec<u8>,
) {
    let members = fields.iter().map(|(name, values)| (name, select(values)));
    let mut members = members.filter(|(_, values)| !values.is_empty()).peekable();
    if members.peek().is_some() {
        let _ = write!(out, ",\"{key}\":{{");
    }
    while let Some((name, values)) = members.next() {
        write_text(name.as_bytes(), out);
        let (open, close): (&[u8], &[u8]) = if values.len() > 1 { (b":[", b"]") } else { (b":", b"") };
        for (at, value) in values.iter().enumerate() {
            out.extend_from_slice(if at == 0 { open } else { b"," });
            write_value(value, out);
        }
        out.extend_from_slice(close);
        out.push(if members.peek().is_some() { b',' } else { b'}' });
    }
}

fn cut(text: &[u8], room: usize) -> Cow<'_, [u8]> {
    if text.len() <= room { text.into() } else { [start_of(text, room), CUT].concat().into() }
}

fn write_text(bytes: &[u8], out: &mut Vec<u8>) {
    escape::json(as_utf8(bytes).as_bytes(), out);
}

/// For the strings that every document has. If an index's first `message` were a date, the index would
/// refuse every other. A space after it prevents that, and changes no search for words.
fn write_undated(bytes: &[u8], out: &mut Vec<u8>) {
    if may_pass_for_date(bytes) { write_text(&[bytes, b" "].concat(), out) } else { write_text(bytes, out) }
}

/// True of all that date detection takes by default, and of little else. That is a year and more of ISO 8601,
/// which may end in a zone's name, and `2026/01/02` with or without a time.
fn may_pass_for_date(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"+").or(text.strip_prefix(b"-")).unwrap_or(text);
    let (year, rest) = unsigned.split_at(unsigned.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let is_made_of = |part: &[u8], marks: &[u8]| part.iter().all(|byte| byte.is_ascii_digit() || marks.contains(byte));
    match rest.first() {
        _ if year.len() < 4 => false,
        Some(b'/') => is_made_of(rest, b"/: "),
        Some(b'-' | b'T') => {
            !rest.contains(&b' ') && rest.split(|&byte| byte == b'T').next().is_some_and(|day| is_made_of(day, b"-"))
        }
        _ => false,
    }
}
