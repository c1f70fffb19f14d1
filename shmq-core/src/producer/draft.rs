//! Records before they are appended.

use crate::deferred::Dialect;
use crate::error::AppendError;
use crate::layout::frame::{self, Level};
use crate::layout::value::{FieldType, Value};

/// A record that can be written straight into the queue, from wherever its pieces lie.
///
/// Each method is called twice, to measure and to write, and must give the same both times.
/// Bytes, strings and [`Log`] are drafts; implement it to gather from other shapes without a copy.
pub trait Draft {
    /// Passes the message to `put`, in any number of pieces.
    fn message(&self, put: impl FnMut(&[u8]));

    /// Passes each field's key and value to `put`.
    fn fields(&self, put: impl FnMut(&[u8], &[u8])) {
        let _ = put;
    }

    /// Passes each field's type to `put`, in the order of `fields`. A field that is given none is text.
    fn field_types(&self, put: impl FnMut(FieldType)) {
        let _ = put;
    }

    /// The record's level.
    fn level(&self) -> Level {
        Level::Info
    }

    /// Whether the record is appended even below the [queue's level](crate::Queue::set_min_level), as data must be.
    fn ignores_level(&self) -> bool {
        false
    }

    /// For this project's own deferred messages. It may change in any release.
    #[doc(hidden)]
    fn dialect(&self) -> Dialect {
        Dialect::Plain
    }
}

macro_rules! draft_of_bytes {
    ($($kind:ty $(where const $len:ident)?),*) => {$(
        impl$(<const $len: usize>)? Draft for $kind {
            #[inline]
            fn message(&self, mut put: impl FnMut(&[u8])) {
                put(self.as_ref());
            }
        }
    )*};
}

draft_of_bytes!([u8], [u8; N] where const N, Vec<u8>, str, String);

impl<D: Draft + ?Sized> Draft for &D {
    #[inline]
    fn message(&self, put: impl FnMut(&[u8])) {
        (**self).message(put);
    }

    #[inline]
    fn fields(&self, put: impl FnMut(&[u8], &[u8])) {
        (**self).fields(put);
    }

    #[inline]
    fn field_types(&self, put: impl FnMut(FieldType)) {
        (**self).field_types(put);
    }

    #[inline]
    fn level(&self) -> Level {
        (**self).level()
    }

    #[inline]
    fn ignores_level(&self) -> bool {
        (**self).ignores_level()
    }

    #[inline]
    fn dialect(&self) -> Dialect {
        (**self).dialect()
    }
}

/// A log record: a message with a level and key-value fields.
///
/// With fields, it counts against the queue's record limit as its message, keys and values, and
/// 4 bytes for each of these. If any value is not text, add 4 bytes, and 1 for each field.
#[derive(Clone, Copy, Debug)]
pub struct Log<'a> {
    level: Level,
    message: &'a [u8],
    fields: &'a [(&'a str, &'a [u8])],
    values: &'a [(&'a str, Value<'a>)],
    ignores_level: bool,
}

impl<'a> Log<'a> {
    /// A record without fields.
    pub fn new(level: Level, message: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { level, message: message.as_ref(), fields: &[], values: &[], ignores_level: false }
    }

    /// The same record with these fields.
    pub fn with_fields(self, fields: &'a [(&'a str, &'a [u8])]) -> Self {
        Self { fields, ..self }
    }

    /// The same record with these fields, which keep their types in JSON and OTLP. They follow those of `with_fields`.
    ///
    /// ```
    /// # use shmq_core::{Level, Log, Options, Queue, Value, WhenFull};
    /// # let folder = tempfile::tempdir()?;
    /// # let queue = Queue::create(folder.path().join("app"), &Options::new())?;
    /// let values = [("ms", 9.5.into()), ("path", "/".into()), ("ids", Value::Json(b"[1,2]"))];
    /// queue.producer("web")?.append_all([Log::new(Level::Info, "served").with_values(&values)], WhenFull::Drop)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_values(self, values: &'a [(&'a str, Value<'a>)]) -> Self {
        Self { values, ..self }
    }

    /// The same record, which is appended whatever the [queue's level](crate::Queue::set_min_level) is.
    pub fn ignoring_level(self) -> Self {
        Self { ignores_level: true, ..self }
    }
}

impl Draft for Log<'_> {
    #[inline]
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(self.message);
    }

    #[inline]
    fn fields(&self, mut put: impl FnMut(&[u8], &[u8])) {
        for (key, value) in self.fields.iter() {
            put(key.as_bytes(), value);
        }
        for (key, value) in self.values.iter() {
            value.with_bytes(|bytes| put(key.as_bytes(), bytes));
        }
    }

    #[inline]
    fn field_types(&self, mut put: impl FnMut(FieldType)) {
        if !self.values.is_empty() {
            for _ in self.fields.iter() {
                put(FieldType::Text);
            }
            for (_, value) in self.values.iter() {
                put(value.field_type());
            }
        }
    }

    #[inline]
    fn level(&self) -> Level {
        self.level
    }

    #[inline]
    fn ignores_level(&self) -> bool {
        self.ignores_level
    }
}

/// Whether `draft` is appended where `min_level` is the least severe level.
#[inline(always)]
pub(super) fn passes(draft: &impl Draft, min_level: Level) -> bool {
    draft.level() <= min_level || draft.ignores_level()
}

/// A message in one piece, without fields.
#[derive(Clone, Copy)]
pub(super) struct Stored<'a> {
    pub(super) level: Level,
    pub(super) dialect: Dialect,
    pub(super) message: &'a [u8],
}

impl Draft for Stored<'_> {
    #[inline(always)]
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(self.message);
    }

    #[inline(always)]
    fn level(&self) -> Level {
        self.level
    }

    #[inline(always)]
    fn dialect(&self) -> Dialect {
        self.dialect
    }
}

/// How many types are stored: none if every field is text.
#[inline]
pub(super) fn stored_types(draft: &impl Draft) -> Option<usize> {
    let mut count = 0_usize;
    let mut is_typed = false;
    draft.field_types(|field_type| {
        count += 1;
        is_typed |= field_type != FieldType::Text;
    });
    is_typed.then_some(count)
}

/// The frame that a draft makes.
#[derive(Clone, Copy)]
pub(super) struct Measure {
    pub(super) kind: u8,
    pub(super) message: usize,
    pub(super) payload: usize,
}

impl Measure {
    #[inline(always)]
    pub(super) fn of(draft: &impl Draft) -> Self {
        let mut message = 0_usize;
        let mut fields = 0_usize;
        draft.message(|piece| message = message.saturating_add(piece.len()));
        draft.fields(|key, value| {
            fields = fields.saturating_add(key.len()).saturating_add(value.len()).saturating_add(8)
        });
        if fields == 0 {
            return Self { kind: frame::PLAIN, message, payload: message };
        }
        let types = stored_types(draft).map_or(0, |count| 4 + count);
        Self { kind: frame::FIELDS, message, payload: message.saturating_add(fields).saturating_add(4 + types) }
    }
}

/// The bytes that the frames of `drafts` take, and their number. No payload may be larger than `limit`.
#[inline(always)]
pub(super) fn measure_batch(drafts: impl Iterator<Item: Draft>, limit: usize) -> Result<(usize, u64), AppendError> {
    let mut size = 0_usize;
    let mut records = 0;
    for draft in drafts {
        let payload = Measure::of(&draft).payload;
        if payload > limit {
            return Err(AppendError::TooLarge { limit });
        }
        size = size.saturating_add(frame::size(payload));
        records += 1;
    }
    Ok((size, records))
}
