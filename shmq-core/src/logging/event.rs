//! An event, formatted before its append begins: a value's `Debug` may log, panic, or give
//! something else the second time.

use std::fmt::{self, Write};

use crate::error::AppendError;
use crate::layout::frame::{Level, split_item};
use crate::layout::value::FieldType;
use crate::producer::{Draft, SharedProducer, WhenFull};

/// With types, a field whose key begins so holds JSON text, and loses that beginning.
const JSON_PREFIX: &[u8] = b"json.";

/// Bytes that move to the heap once there are more than `INLINE`.
pub(super) struct Buffer<const INLINE: usize> {
    inline: [u8; INLINE],
    len: usize,
    heap: Vec<u8>,
}

impl<const INLINE: usize> Buffer<INLINE> {
    pub(super) fn new() -> Self {
        Self { inline: [0; INLINE], len: 0, heap: Vec::new() }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.inline.get(..self.len).unwrap_or(&self.heap)
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        let end = self.len + bytes.len();
        if let Some(room) = self.inline.get_mut(self.len..end) {
            room.copy_from_slice(bytes);
        } else {
            self.heap.extend_from_slice(self.inline.get(..self.len).unwrap_or_default());
            self.heap.extend_from_slice(bytes);
        }
        self.len = end;
    }

    /// Adds what `write` adds, behind its length.
    fn push_item(&mut self, write: impl FnOnce(&mut Self)) {
        self.push(&[0; 4]);
        let start = self.len;
        write(self);
        let len = u32::try_from(self.len - start).unwrap_or(u32::MAX);
        self.inline.get_mut(..self.len).unwrap_or(&mut self.heap)[start - 4..start].copy_from_slice(&len.to_ne_bytes());
    }

    /// Adds a field, for [`split_fields`], whose value is what `write` adds.
    pub(super) fn push_field(&mut self, key: &[u8], field_type: FieldType, write: impl FnOnce(&mut Self)) {
        self.push(&[field_type as u8]);
        self.push_item(|this| this.push(key));
        self.push_item(write);
    }

    /// If the value fails to format, what it wrote until then stays.
    pub(super) fn print(&mut self, value: impl fmt::Display) {
        let _ = write!(self, "{value}");
    }
}

impl<const INLINE: usize> Write for Buffer<INLINE> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}

pub(super) fn split_fields(mut fields: &[u8]) -> impl Iterator<Item = (&[u8], &[u8], FieldType)> {
    std::iter::from_fn(move || {
        let (&field_type, rest) = fields.split_first()?;
        let (key, rest) = split_item(rest)?;
        let (value, rest) = split_item(rest)?;
        fields = rest;
        Some((key, value, FieldType::from_byte(field_type)))
    })
}

pub(super) struct Event {
    level: Level,
    /// If false, every field is appended as text.
    pub(super) keeps_types: bool,
    pub(super) message: Buffer<2048>,
    pub(super) fields: Buffer<2048>,
}

impl Event {
    pub(super) fn new(level: Level, target: &str, keeps_types: bool) -> Self {
        let mut event = Self { level, keeps_types, message: Buffer::new(), fields: Buffer::new() };
        event.fields.push_field(b"target", FieldType::Text, |value| value.push(target.as_bytes()));
        event
    }

    /// Adds the fields that say where it comes from, as far as that is known.
    pub(super) fn push_location(&mut self, file: Option<&str>, line: Option<u32>, module: Option<&str>) {
        if let Some(file) = file {
            self.fields.push_field(b"file", FieldType::Text, |text| text.print(file));
        }
        if let Some(line) = line {
            self.fields.push_field(b"line", FieldType::Json, |text| text.print(line));
        }
        if let Some(module) = module {
            self.fields.push_field(b"function", FieldType::Text, |text| text.print(module));
        }
    }

    /// A logging call has nobody to report to, but the queue counts what it refuses.
    pub(super) fn append_to(&self, producer: &SharedProducer) {
        let _ = producer.with(|own| match own.append_all([EventDraft(self)], WhenFull::Drop) {
            Err(AppendError::TooLarge { limit }) => own.append_all([EventDraft(&self.cut(limit))], WhenFull::Drop),
            result => result,
        });
    }

    /// Keeps the fields that fit in half of `limit`, and as much of the message as then fits.
    #[cold]
    fn cut(&self, limit: usize) -> Self {
        let mut cut = Self { message: Buffer::new(), fields: Buffer::new(), ..*self };
        let mut kept_size = 0;
        for (key, value, field_type) in split_fields(self.fields.bytes()) {
            if kept_size + key.len() + value.len() < limit / 2 {
                cut.fields.push_field(key, field_type, |kept| kept.push(value));
                kept_size += self.size_of_field(key, value);
            }
        }
        let whole_size = self.message.len + self.size_of_fields();
        cut.fields.push_field(b"truncated_from", FieldType::Json, |size| size.print(whole_size));
        // The message is stored behind a length of 4 bytes, and so are the types.
        let lengths = if self.keeps_types { 8 } else { 4 };
        let start = &self.message.bytes()[..self.message.len.min(limit.saturating_sub(cut.size_of_fields() + lengths))];
        cut.message.push(start.utf8_chunks().next().map_or("", |whole| whole.valid()).as_bytes());
        cut
    }

    fn size_of_field(&self, key: &[u8], value: &[u8]) -> usize {
        key.len() + value.len() + 8 + usize::from(self.keeps_types)
    }

    fn size_of_fields(&self) -> usize {
        split_fields(self.fields.bytes()).map(|(key, value, _)| self.size_of_field(key, value)).sum()
    }

    /// The fields as they are appended.
    fn final_fields(&self) -> impl Iterator<Item = (&[u8], &[u8], FieldType)> {
        split_fields(self.fields.bytes()).map(|(key, value, field_type)| {
            let json_key = if self.keeps_types { key.strip_prefix(JSON_PREFIX) } else { None };
            json_key.map_or((key, value, field_type), |key| (key, value, FieldType::Json))
        })
    }
}

/// A reference cannot be the draft itself, since references to bytes are drafts already.
#[derive(Clone, Copy)]
struct EventDraft<'a>(&'a Event);

impl Draft for EventDraft<'_> {
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(self.0.message.bytes());
    }

    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        for (key, value, _) in self.0.final_fields() {
            put(key, value);
        }
    }

    fn field_types(&self, mut put: impl FnMut(FieldType)) {
        if self.0.keeps_types {
            for (_, _, field_type) in self.0.final_fields() {
                put(field_type);
            }
        }
    }

    fn level(&self) -> Level {
        self.0.level
    }
}
