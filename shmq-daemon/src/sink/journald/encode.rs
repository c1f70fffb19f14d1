//! An event as a journal entry.

use std::io::Write;

use shmq_text::escape;
use shmq_text::time::Rfc3339;
use shmq_text::utf8::start_of;

use crate::sink::event::{CUT, Event};

/// journald drops, without a word, an entry of more than 1,024 fields, or of more than 32 MiB from
/// an ordinary user. These leave room for the sink's own fields and for the names.
const MAX_FIELDS: usize = 1000;
const MAX_CONTENT: usize = 16 << 20;
const MAX_NAME: usize = 64;

/// Names that say who logged what: the sink's own, and those by which journalctl finds a unit.
const TAKEN_NAMES: &[&str] =
    &["MESSAGE", "PRIORITY", "TID", "UNIT", "USER_UNIT", "INVOCATION_ID", "USER_INVOCATION_ID"];
const TAKEN_PREFIXES: &[&str] = &["SYSLOG_", "SHMQ_", "OBJECT_", "COREDUMP_"];

pub struct Encoder {
    queue: String,
    time: Rfc3339,
    entry: Vec<u8>,
    /// How many more bytes of values the entry may hold.
    room: usize,
}

impl Encoder {
    pub fn new(queue: &str) -> Self {
        Self { queue: escape::Escaped(queue.as_bytes()).to_string(), time: Rfc3339::default(), entry: vec![], room: 0 }
    }

    pub fn encode(&mut self, event: &Event<'_>) -> &[u8] {
        self.entry.clear();
        self.room = MAX_CONTENT;
        self.put_source(event);
        self.entry.extend_from_slice(b"MESSAGE");
        self.put_value(&event.message);
        let mut fields = event.fields();
        for (key, value) in fields.by_ref().take(MAX_FIELDS) {
            self.put_name(key);
            self.put_value(value);
        }
        if let left @ 1.. = fields.count() {
            let _ = writeln!(self.entry, "SHMQ_FIELDS_CUT={left}");
        }
        &self.entry
    }

    fn put_source(&mut self, event: &Event<'_>) {
        let out = &mut self.entry;
        let origin = event.origin;
        let _ = writeln!(out, "PRIORITY={}\nSHMQ_QUEUE={}", event.level as u8, self.queue);
        if origin.pid() != 0 {
            let _ = writeln!(out, "SYSLOG_PID={}\nTID={}\nSHMQ_UID={}", origin.pid(), origin.tid(), origin.uid());
        }
        if let Some(facility) = event.facility() {
            let _ = writeln!(out, "SYSLOG_FACILITY={facility}");
        }
        if let Some(loss) = event.loss {
            let _ = writeln!(out, "SHMQ_EVENT={}\nSHMQ_COUNT={}", loss.cause().name(), loss.count());
        }
        if !origin.tag().is_empty() {
            // journalctl prints this one as it is, newlines and all.
            out.extend_from_slice(b"SYSLOG_IDENTIFIER=");
            escape::text(origin.tag(), out);
            out.push(b'\n');
        }
        out.extend_from_slice(b"SYSLOG_TIMESTAMP=");
        self.time.write(event.unix_nanos, out);
        out.push(b'\n');
    }

    /// A name is capitals, digits and `_`, and begins with a capital.
    fn put_name(&mut self, key: &[u8]) {
        let start = self.entry.len();
        let letter = |byte: &u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_uppercase() } else { b'_' };
        self.entry.extend(key.iter().take(MAX_NAME).map(letter));
        let name = &self.entry[start..];
        let is_taken = TAKEN_NAMES.iter().any(|taken| name == taken.as_bytes())
            || TAKEN_PREFIXES.iter().any(|prefix| name.starts_with(prefix.as_bytes()));
        if is_taken || !name.first().is_some_and(u8::is_ascii_uppercase) {
            self.entry.splice(start..start, *b"F_");
            self.entry.truncate(start + MAX_NAME);
        }
    }

    fn put_value(&mut self, whole: &[u8]) {
        let value = start_of(whole, self.room);
        let mark = if value.len() < whole.len() { CUT } else { b"" };
        self.room -= value.len();
        if value.contains(&b'\n') {
            self.entry.push(b'\n');
            self.entry.extend_from_slice(&((value.len() + mark.len()) as u64).to_le_bytes());
        } else {
            self.entry.push(b'=');
        }
        for part in [value, mark, b"\n"] {
            self.entry.extend_from_slice(part);
        }
    }
}
