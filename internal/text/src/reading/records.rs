//! Records that wait to be appended, in three flat buffers.

use std::io::Write;
use std::ops::Range;

use shmq_core::{Draft, FieldType, Level};

use super::runtime::{STREAMS, Source};

/// What the fields that mark a part take of the record limit, at most.
pub const MARK_ROOM: usize = 64;

/// What the fields of a container's runtime take of it.
pub(super) const RUNTIME_ROOM: usize = 104;

/// Fields that every record begins with.
#[derive(Clone, Debug, Default)]
pub struct Labels(pub Vec<(Vec<u8>, Vec<u8>)>);

impl Labels {
    /// Those of `--field`, for a queue with this record `limit`.
    pub fn within(fields: &[(String, String)], limit: usize) -> anyhow::Result<Self> {
        let labels = Self(fields.iter().map(|(key, value)| (key.clone().into(), value.clone().into())).collect());
        let (size, most) = (labels.size(), limit / 2);
        anyhow::ensure!(labels.fit(limit), "the fields take {size} bytes of each record; this queue allows {most}");
        Ok(labels)
    }

    /// Whether they leave half of a record `limit` to the line.
    pub fn fit(&self, limit: usize) -> bool {
        self.size() <= limit / 2
    }

    /// What they take of the limit, at most.
    pub(super) fn size(&self) -> usize {
        let pairs = self.0.iter().map(|(key, value)| key.len() + value.len() + 9);
        if self.0.is_empty() { 0 } else { pairs.sum::<usize>() + 8 }
    }
}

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
    /// Its number among the parts of a text, or 0.
    part: u64,
    /// Those of its `Source`.
    stream: usize,
    end: u64,
}

/// Records in the order of their lines.
#[derive(Default)]
pub struct Records {
    labels: Labels,
    labels_size: usize,
    text: Vec<u8>,
    fields: Vec<Field>,
    heads: Vec<Head>,
}

impl Records {
    pub(super) fn with(labels: &Labels) -> Self {
        Self { labels: labels.clone(), labels_size: labels.size(), ..Self::default() }
    }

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
        self.heads.push(Head { label, message: start..self.text.len(), fields, part: 0, stream: 0, end: 0 });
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
            head.part = part.number;
        }
        self.push_field(b"part", &digits.get_ref()[..digits.position() as usize], FieldType::Text);
        if !part.is_last {
            self.push_field(b"continued", b"true", FieldType::Text);
        }
    }

    /// Notes where the last record is from. The runtime's fields give way to the line's own.
    #[inline]
    pub(super) fn set_source(&mut self, source: &Source) {
        let Some(head) = self.heads.last_mut() else { return };
        (head.stream, head.end) = (source.stream, source.end);
        let own = head.fields.clone();
        if source.time().is_empty() {
            return;
        }
        for (long_key, value) in
            [("runtime.stream", STREAMS[source.stream].as_bytes()), ("runtime.time", source.time())]
        {
            let key = &long_key.as_bytes()["runtime.".len()..];
            let is_taken = self.fields[own.clone()].iter().any(|field| self.text[field.start..field.middle] == *key);
            self.push_field(if is_taken { long_key.as_bytes() } else { key }, value, FieldType::Text);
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
        self.head.part == 1
    }

    /// Its stream; where it ends in its file, or 0 within a line; and its number among the parts of its text.
    pub(crate) fn source(&self) -> (usize, u64, u64) {
        (self.head.stream, self.head.end, self.head.part)
    }

    /// What it counts against the record limit, at most.
    pub fn size(&self) -> usize {
        self.records.labels_size
            + match self.own_fields() {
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
        self.records.labels.0.iter().for_each(|(key, value)| put(key, value));
        let text = &self.records.text;
        for field in self.own_fields() {
            put(&text[field.start..field.middle], &text[field.middle..field.end]);
        }
    }

    #[inline]
    fn field_types(&self, mut put: impl FnMut(FieldType)) {
        self.records.labels.0.iter().for_each(|_| put(FieldType::Text));
        for field in self.own_fields() {
            put(field.field_type);
        }
    }

    #[inline]
    fn level(&self) -> Level {
        self.head.label.level
    }
}
