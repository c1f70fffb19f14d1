//! What a reader is given: records, and reports of records that are missing.

use std::fmt;
use std::time::{Duration, SystemTime};

use super::contents::Contents;
use crate::deferred;
use crate::layout::frame::{self, Head, Level};
use crate::layout::origin::Origin;
use crate::layout::value::{FieldType, Value};

/// One item of the stream.
#[derive(Clone, Copy, Debug)]
pub enum Entry<'a> {
    /// A record.
    Record(Record<'a>),
    /// Records that would have come here.
    Loss(Loss<'a>),
}

impl<'a> Entry<'a> {
    #[inline]
    pub(crate) fn origin(&self) -> &'a Origin {
        match self {
            Self::Record(record) => record.origin,
            Self::Loss(loss) => loss.origin,
        }
    }
}

/// A record, in private memory.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub(crate) head: Head,
    pub(crate) payload: &'a [u8],
    pub(super) time: u64,
    pub(super) origin: &'a Origin,
    pub(super) contents: &'a Contents,
}

impl<'a> Record<'a> {
    /// The message and the encoded fields.
    #[inline]
    pub(crate) fn parts(&self) -> (&'a [u8], &'a [u8]) {
        if self.head.kind() == frame::PLAIN {
            return (self.payload, &[]);
        }
        frame::split_item(self.payload).unwrap_or((self.payload, &[]))
    }

    /// A record like this one with nothing but `message`, which is not deferred.
    pub(crate) fn with_plain_message(self, message: &'a [u8]) -> Self {
        Self {
            head: Head::new(self.head.stamp, 0, message.len(), frame::PLAIN, self.level()),
            payload: message,
            ..self
        }
    }

    /// The message: any bytes. One whose formatting was deferred comes rendered.
    #[inline]
    pub fn message(&self) -> &'a [u8] {
        if deferred::is_deferred(self.head) {
            self.contents.rendered_message(self.payload)
        } else {
            self.stored_message()
        }
    }

    #[inline]
    pub(crate) fn stored_message(&self) -> &'a [u8] {
        self.parts().0
    }

    /// The keys and values, in the order given: any bytes, and a key may come twice. A typed value comes as its JSON text.
    #[inline]
    pub fn fields(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone + use<'a> {
        let mut rest = self.parts().1;
        std::iter::from_fn(move || {
            let (key, after_key) = frame::split_item(rest)?;
            let (value, after_value) = frame::split_item(after_key)?;
            rest = after_value;
            Some((key, value))
        })
    }

    /// [`fields`](Self::fields), each with its type.
    #[inline]
    pub fn typed_fields(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8], FieldType)> + Clone + use<'a> {
        let types = self.stored_types().iter().map(|&byte| FieldType::from_byte(byte));
        let types = types.chain(std::iter::repeat(FieldType::Text));
        self.fields().zip(types).map(|((key, value), field_type)| (key, value, field_type))
    }

    /// [`fields`](Self::fields), with numbers and booleans parsed.
    pub fn values(&self) -> impl Iterator<Item = (&'a [u8], Value<'a>)> + Clone + use<'a> {
        self.typed_fields().map(|(key, bytes, field_type)| (key, Value::stored_as(bytes, field_type)))
    }

    /// The item that follows the last key and value, if any does.
    #[inline]
    fn stored_types(&self) -> &'a [u8] {
        let mut rest = self.parts().1;
        while let Some((item, after)) = frame::split_item(rest) {
            if after.is_empty() {
                return item;
            }
            rest = frame::split_item(after).map_or(&[], |(_, after_value)| after_value);
        }
        &[]
    }

    /// The keys and values as they are stored, and their types. Whatever is not whole is left out.
    #[inline]
    pub(super) fn stored_fields(&self) -> (&'a [u8], &'a [u8]) {
        let stored = self.parts().1;
        let (count, len) =
            self.fields().fold((0, 0), |(count, len), (key, value)| (count + 1, len + 8 + key.len() + value.len()));
        let types = frame::split_item(&stored[len..]).filter(|(_, after)| after.is_empty());
        (&stored[..len], types.map_or(&[], |(types, _)| &types[..types.len().min(count)]))
    }

    /// The level.
    #[inline]
    pub fn level(&self) -> Level {
        self.head.level()
    }

    /// When it was appended (clock order) or read (ticket order).
    pub fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.time)
    }

    /// [`time`](Self::time) in nanoseconds since 1970.
    #[inline]
    pub fn unix_nanos(&self) -> u64 {
        self.time
    }

    /// Who appended it.
    #[inline]
    pub fn origin(&self) -> &'a Origin {
        self.origin
    }
}

impl fmt::Debug for Record<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}: {}", self.level(), self.origin, self.message().escape_ascii())
    }
}

/// Why records are missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The queue was full and refused them.
    Dropped,
    /// Their lane was overwritten, and the reader has passed over the rest of its backlog. The
    /// count comes from the damaged lane, so it is an estimate, and may be 0.
    Damaged,
    /// The consumer took them before this inspector could read them.
    Missed,
}

impl Cause {
    /// `dropped`, `damaged` or `missed`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dropped => "dropped",
            Self::Damaged => "damaged",
            Self::Missed => "missed",
        }
    }
}

/// A report of missing records.
#[derive(Clone, Copy, Debug)]
pub struct Loss<'a> {
    pub(super) cause: Cause,
    pub(super) count: u64,
    pub(super) time: u64,
    pub(super) origin: &'a Origin,
}

impl<'a> Loss<'a> {
    pub(crate) fn with_count(self, count: u64) -> Self {
        Self { count, ..self }
    }

    /// The count and the cause of a report that a relay holds as `text`, such as `12 dropped`.
    #[cold]
    pub(super) fn parse_relayed(text: &[u8]) -> Option<(u64, Cause)> {
        let (count, cause) = str::from_utf8(text).ok()?.split_once(' ')?;
        let cause = [Cause::Dropped, Cause::Damaged, Cause::Missed].into_iter().find(|known| known.name() == cause)?;
        Some((count.parse().ok()?, cause))
    }

    /// Why they are missing.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// How many.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// When the loss was noted, in nanoseconds since 1970.
    pub fn unix_nanos(&self) -> u64 {
        self.time
    }

    /// Whose they were. The pid is 0 for producers that could not get a lane.
    pub fn origin(&self) -> &'a Origin {
        self.origin
    }
}
