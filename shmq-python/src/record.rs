//! A record before it is appended, and how one that is too large is cut.

use std::borrow::Cow;
use std::ops::Range;

use shmq_core::{Draft, FieldType, Level};

/// What the core counts for a field beside its key and value: two lengths and a type.
const FIELD_OVERHEAD: usize = 9;
/// What it counts for a record with fields: the lengths of the message and of the types.
const RECORD_OVERHEAD: usize = 8;
/// How much is kept of a field that is too large.
const STUMP: usize = 256;
const GAP: &[u8] = b"\n[...]\n";

struct Field {
    key: Range<usize>,
    /// The value follows the key.
    end: usize,
    field_type: FieldType,
}

pub struct Record<'a> {
    /// The queue's record limit.
    pub limit: usize,
    pub ignores_level: bool,
    level: Level,
    message: Cow<'a, [u8]>,
    fields: Vec<Field>,
    /// The fields' keys and values.
    bytes: Vec<u8>,
}

impl<'a> Record<'a> {
    pub fn new(level: Level, message: Cow<'a, [u8]>, limit: usize) -> Self {
        Self { limit, ignores_level: false, level, message, fields: Vec::new(), bytes: Vec::with_capacity(256) }
    }

    /// Adds a field whose value `write` appends. After an error the record is of no use.
    pub fn push_with<E>(
        &mut self,
        key: &[u8],
        write: impl FnOnce(&mut Vec<u8>) -> Result<FieldType, E>,
    ) -> Result<(), E> {
        let key_range = self.bytes.len()..self.bytes.len() + key.len();
        self.bytes.extend_from_slice(key);
        let field_type = write(&mut self.bytes)?;
        self.fields.push(Field { key: key_range, end: self.bytes.len(), field_type });
        Ok(())
    }

    fn push(&mut self, key: &[u8], value: &[u8], field_type: FieldType) {
        let Ok(()) = self.push_with::<std::convert::Infallible>(key, |out| {
            out.extend_from_slice(value);
            Ok(field_type)
        });
    }

    fn each_field(&self) -> impl Iterator<Item = (&[u8], &[u8], FieldType)> {
        self.fields
            .iter()
            .map(|field| (&self.bytes[field.key.clone()], &self.bytes[field.key.end..field.end], field.field_type))
    }

    fn size_of_fields(&self) -> usize {
        self.bytes.len() + FIELD_OVERHEAD * self.fields.len()
    }

    /// At least what it counts against the queue's record limit.
    pub fn size(&self) -> usize {
        self.message.len() + self.size_of_fields() + RECORD_OVERHEAD
    }

    /// The record within its limit, with a field `truncated_from`. The fields get half of the room, and
    /// what the message leaves. With `keeps_end` the message loses its middle, so that a traceback stays.
    #[cold]
    pub fn cut(&self, keeps_end: bool) -> Record<'static> {
        let note = b"truncated_from";
        let whole_size = self.size().to_string();
        let room = self.limit.saturating_sub(RECORD_OVERHEAD + FIELD_OVERHEAD + note.len() + whole_size.len());
        let room_for_fields = room - self.message.len().min(room / 2);
        let mut cut = Record::new(self.level, Cow::Borrowed(&[]), self.limit);
        for (key, value, field_type) in self.each_field() {
            let left = room_for_fields.checked_sub(cut.size_of_fields() + FIELD_OVERHEAD + key.len());
            match left {
                Some(left) if value.len() <= left => cut.push(key, value, field_type),
                Some(STUMP..) => cut.push(key, start_of(value, STUMP), FieldType::Text),
                _ => {}
            }
        }
        let room_for_message = room - cut.size_of_fields();
        cut.push(note, whole_size.as_bytes(), FieldType::Json);
        cut.message = Cow::Owned(if keeps_end && (GAP.len()..self.message.len()).contains(&room_for_message) {
            let half = (room_for_message - GAP.len()) / 2;
            [start_of(&self.message, half), GAP, end_of(&self.message, half)].concat()
        } else {
            start_of(&self.message, room_for_message).to_vec()
        });
        cut
    }
}

fn begins_character(text: &[u8], at: usize) -> bool {
    text.get(at).is_none_or(|byte| byte & 0xc0 != 0x80)
}

/// At most `len` bytes from the start, in whole characters.
fn start_of(text: &[u8], len: usize) -> &[u8] {
    let len = len.min(text.len());
    &text[..(len.saturating_sub(3)..=len).rfind(|&at| begins_character(text, at)).unwrap_or(len)]
}

/// At most `len` bytes from the end, in whole characters.
fn end_of(text: &[u8], len: usize) -> &[u8] {
    let start = text.len().saturating_sub(len);
    &text[(start..=start + 3).find(|&at| begins_character(text, at)).unwrap_or(start)..]
}

impl Draft for Record<'_> {
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(&self.message);
    }

    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        self.each_field().for_each(|(key, value, _)| put(key, value));
    }

    fn field_types(&self, put: impl FnMut(FieldType)) {
        self.fields.iter().map(|field| field.field_type).for_each(put);
    }

    fn level(&self) -> Level {
        self.level
    }

    fn ignores_level(&self) -> bool {
        self.ignores_level
    }
}
