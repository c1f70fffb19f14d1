//! Records that wait to be appended, in three flat buffers.

use std::io::Write;
use std::ops::Range;

use shmq_core::{Draft, FieldType, Level};

/// What the fields that mark a part take of the record limit, at most.
pub const MARK_ROOM: usize = 64;

/// Which of the records that one text was split into.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Part {
    /// It counts from 1.
    pub number: u64,
    /// No part follows.
    pub is_last: bool,
}

/// A record's level, and the pid that its line names.
#[derive(Clone, Copy)]
pub(super) struct Label {
    pub(super) level: Level,
    pub(super) pid: Option<u32>,
}

/// The key is at `start..middle` of the text, and the value at `middle..end`.
struct Field {
    start: usize,
    middle: usize,
    end: usize,
    field_type: FieldType,
}

struct Head {
    label: Label,
    message: Range<usize>,
    fields: Range<usize>,
    is_first_part: bool,
}

/// Records in the order of their lines.
#[derive(Default)]
pub struct Records {
    text: Vec<u8>,
    fields: Vec<Field>,
    heads: Vec<Head>,
}

impl Records {
    /// Each in turn.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Record<'_>> + Clone {
        self.heads.iter().map(|head| Record { records: self, head })
    }

    pub(super) fn clear(&mut self) {
        self.text.clear();
        self.fields.clear();
        self.heads.clear();
    }

    /// Adds a record whose message is the two pieces together.
    pub(super) fn push(&mut self, label: Label, message: [&[u8]; 2]) {
        let start = self.text.len();
        self.text.extend_from_slice(message[0]);
        self.text.extend_from_slice(message[1]);
        let fields = self.fields.len()..self.fields.len();
        self.heads.push(Head { label, message: start..self.text.len(), fields, is_first_part: false });
    }

    /// Adds a field to the last record.
    #[inline]
    pub(super) fn push_field(&mut self, key: &[u8], value: &[u8], field_type: FieldType) {
        let start = self.text.len();
        self.text.extend_from_slice(key);
        self.text.extend_from_slice(value);
        self.fields.push(Field { start, middle: start + key.len(), end: self.text.len(), field_type });
        if let Some(head) = self.heads.last_mut() {
            head.fields.end += 1;
        }
    }

    pub(super) fn push_part(&mut self, label: Label, text: &[u8], part: Part) {
        let mut digits = std::io::Cursor::new([0; 20]);
        let _ = write!(digits, "{}", part.number);
        self.push(label, [text, b""]);
        if let Some(head) = self.heads.last_mut() {
            head.is_first_part = part.number == 1;
        }
        self.push_field(b"part", &digits.get_ref()[..digits.position() as usize], FieldType::Text);
        if !part.is_last {
            self.push_field(b"continued", b"true", FieldType::Text);
        }
    }

    /// Takes the last record back if it is larger than `limit`, and tells whether it was.
    pub(super) fn pop_if_over(&mut self, limit: usize) -> bool {
        let is_over = self.heads.last().is_some_and(|head| Record { records: self, head }.size() > limit);
        if let Some(head) = self.heads.pop_if(|_| is_over) {
            self.text.truncate(head.message.start);
            self.fields.truncate(head.fields.start);
        }
        is_over
    }
}

/// One of [`Records`].
#[derive(Clone, Copy)]
pub struct Record<'a> {
    records: &'a Records,
    head: &'a Head,
}

impl Record<'_> {
    /// The process that its line names.
    pub fn pid(&self) -> Option<u32> {
        self.head.label.pid
    }

    /// Whether it begins a text that had to be split.
    pub fn is_first_part(&self) -> bool {
        self.head.is_first_part
    }

    /// What it counts against the record limit, at most.
    pub fn size(&self) -> usize {
        match self.own_fields() {
            [] => self.head.message.len(),
            // Each key and value has a length before it, and so have the message and the list of types.
            fields @ [.., last] => last.end - self.head.message.start + 9 * fields.len() + 8,
        }
    }

    #[inline]
    fn own_fields(&self) -> &[Field] {
        &self.records.fields[self.head.fields.clone()]
    }
}

impl Draft for Record<'_> {
    #[inline]
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(&self.records.text[self.head.message.clone()]);
    }

    #[inline]
    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        let text = &self.records.text;
        for field in self.own_fields() {
            put(&text[field.start..field.middle], &text[field.middle..field.end]);
        }
    }

    #[inline]
    fn field_types(&self, mut put: impl FnMut(FieldType)) {
        for field in self.own_fields() {
            put(field.field_type);
        }
    }

    #[inline]
    fn level(&self) -> Level {
        self.head.label.level
    }
}
