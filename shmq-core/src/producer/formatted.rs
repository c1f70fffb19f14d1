//! The appends that the logging macros expand to.

use std::fmt::{self, Write};

use super::draft::{Draft, Log};
pub use super::field_value::FieldValue;
use super::shared::SharedProducer;
use super::single::Producer;
use super::waiting::WhenFull;
pub use crate::deferred::rust::Spec;
use crate::deferred::rust::capture::Arguments;
pub use crate::deferred::rust::capture::{Argument, Probe, ProbeDeferrable, ProbeOther};
use crate::deferred::{ALLOWANCE, Dialect};
use crate::error::AppendError;
use crate::layout::frame::Level;
use crate::layout::value::{FieldType, Value};

/// Ends a message whose `Display` or `Debug` returned an error.
const FAILURE_NOTE: &str = "<formatting failed>";

/// A call's fields.
pub type Fields<'a> = &'a [(&'a str, Value<'a>)];

/// A borrowed producer of either kind, or the default one.
pub trait LogTarget: Sized {
    /// Whether `append_text` takes a text beyond the limit.
    const CUTS_TEXT: bool = false;

    /// Whether a record of `level` would be appended.
    fn admits(&mut self, level: Level) -> bool;

    /// Whether records are to say where they come from.
    fn has_locations(&self) -> bool;

    /// The largest record that the queue takes.
    fn limit(&self) -> usize;

    /// The usual append, of a message of `len` bytes. False if the general path is needed.
    fn try_append(&mut self, draft: &impl Draft, len: usize) -> bool;

    /// The general append.
    fn append_any(self, draft: impl Draft) -> Result<(), AppendError>;

    /// The same for a message in one piece.
    fn append_whole(self, level: Level, dialect: Dialect, message: &[u8]) -> Result<(), AppendError>;

    /// Appends a message that is ready.
    #[inline(always)]
    fn append_text(mut self, level: Level, text: &[u8], fields: Fields<'_>) -> Result<(), AppendError> {
        match fields {
            [] if self.try_append(&Log::new(level, text), text.len()) => Ok(()),
            [] => self.append_whole(level, Dialect::Plain, text),
            _ => self.append_any(Log::new(level, text).with_values(fields)),
        }
    }
}

impl Producer {
    /// Has a method call find the producer behind whatever a macro was given. It may change in any release.
    #[doc(hidden)]
    #[inline(always)]
    pub fn as_log_target(&mut self) -> &mut Self {
        self
    }
}

impl SharedProducer {
    /// See [`Producer::as_log_target`].
    #[doc(hidden)]
    #[inline(always)]
    pub fn as_log_target(&self) -> &Self {
        self
    }
}

impl LogTarget for &mut Producer {
    #[inline(always)]
    fn admits(&mut self, level: Level) -> bool {
        level <= self.writer.min_level()
    }

    #[inline(always)]
    fn has_locations(&self) -> bool {
        self.has_locations
    }

    #[inline(always)]
    fn limit(&self) -> usize {
        self.max_record()
    }

    #[inline(always)]
    fn try_append(&mut self, draft: &impl Draft, len: usize) -> bool {
        self.writer.try_append(draft, len)
    }

    fn append_any(self, draft: impl Draft) -> Result<(), AppendError> {
        self.append_all([&draft], WhenFull::Drop)
    }

    #[inline(always)]
    fn append_whole(self, level: Level, dialect: Dialect, message: &[u8]) -> Result<(), AppendError> {
        self.append_stored(level, dialect, message, WhenFull::Drop)
    }
}

impl LogTarget for &SharedProducer {
    #[inline(always)]
    fn admits(&mut self, level: Level) -> bool {
        self.enabled(level)
    }

    #[inline(always)]
    fn has_locations(&self) -> bool {
        self.has_locations
    }

    #[inline(always)]
    fn limit(&self) -> usize {
        self.max_record()
    }

    #[inline(always)]
    fn try_append(&mut self, draft: &impl Draft, len: usize) -> bool {
        self.own_lanes.try_append(draft, len)
    }

    fn append_any(self, draft: impl Draft) -> Result<(), AppendError> {
        self.append_all([&draft], WhenFull::Drop)
    }

    #[inline(always)]
    fn append_whole(self, level: Level, dialect: Dialect, message: &[u8]) -> Result<(), AppendError> {
        self.append_stored(level, dialect, message, WhenFull::Drop)
    }
}

struct Deferred<'a, A> {
    level: Level,
    fields: Fields<'a>,
    /// With its zero byte.
    format: &'static str,
    arguments: A,
}

impl<A: Arguments> Draft for Deferred<'_, A> {
    #[inline(always)]
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(self.format.as_bytes());
        self.arguments.store(&mut put);
    }

    #[inline(always)]
    fn fields(&self, put: impl FnMut(&[u8], &[u8])) {
        Log::new(self.level, "").with_values(self.fields).fields(put);
    }

    #[inline(always)]
    fn field_types(&self, put: impl FnMut(FieldType)) {
        Log::new(self.level, "").with_values(self.fields).field_types(put);
    }

    #[inline(always)]
    fn level(&self) -> Level {
        self.level
    }

    #[inline(always)]
    fn dialect(&self) -> Dialect {
        Dialect::Rust
    }
}

impl<A: Arguments> Deferred<'_, A> {
    /// How many bytes are stored. `None` if an argument cannot be deferred, or the text might be too long.
    #[inline(always)]
    fn measure(&self, target: &impl LogTarget) -> Option<usize> {
        let growth = self.arguments.growth()?;
        let mut len = 0_usize;
        self.message(
            #[inline(always)]
            |piece| len = len.saturating_add(piece.len()),
        );
        (growth <= ALLOWANCE && len.saturating_add(growth) <= target.limit()).then_some(len)
    }
}

/// The usual case of [`append_deferred`], without fields. False if the general path is needed.
///
/// The macros make the arguments afresh for that call, so that these need no address and stay in registers.
#[inline(always)]
pub fn try_append_deferred(
    mut target: impl LogTarget,
    level: Level,
    format: &'static str,
    arguments: impl Arguments,
) -> bool {
    let draft = Deferred { level, fields: &[], format, arguments };
    let Some(len) = draft.measure(&target).filter(|_| !target.has_locations()) else { return false };
    target.try_append(&draft, len)
}

/// Appends a format and its arguments. `None` if the message has to be formatted at once.
#[inline(always)]
pub fn append_deferred(
    target: impl LogTarget,
    level: Level,
    fields: Fields<'_>,
    format: &'static str,
    arguments: impl Arguments,
) -> Option<Result<(), AppendError>> {
    let draft = Deferred { level, fields, format, arguments };
    let len = draft.measure(&target)?;
    let outcome = if fields.is_empty() && len <= Text::SHORT {
        append_from_stack(target, draft)
    } else {
        append_slowly(target, draft)
    };
    // The text may be shorter than what is stored for it, and so fit beside the fields.
    Some(outcome).filter(|outcome| !matches!(outcome, Err(AppendError::TooLarge { .. })))
}

/// For a short message that ends a block. It leaves little code to each call site.
#[cold]
#[inline(never)]
fn append_from_stack(target: impl LogTarget, draft: impl Draft) -> Result<(), AppendError> {
    let (mut message, mut len) = ([0; Text::SHORT], 0);
    draft.message(|piece| {
        message[len..][..piece.len()].copy_from_slice(piece);
        len += piece.len();
    });
    target.append_whole(draft.level(), draft.dialect(), &message[..len])
}

#[inline(never)]
fn append_slowly(target: impl LogTarget, draft: impl Draft) -> Result<(), AppendError> {
    target.append_any(draft)
}

/// Formats a message at once, and appends it.
#[inline(always)]
pub fn append_formatted(
    target: impl LogTarget,
    level: Level,
    fields: Fields<'_>,
    message: fmt::Arguments<'_>,
) -> Result<(), AppendError> {
    match message.as_str() {
        Some(text) => target.append_text(level, text.as_bytes(), fields),
        None => format_and_append(target, level, fields, message),
    }
}

/// The caller's code runs once, and before the append begins, so it is free to log or to panic.
#[inline(never)]
fn format_and_append<T: LogTarget>(
    target: T,
    level: Level,
    fields: Fields<'_>,
    message: fmt::Arguments<'_>,
) -> Result<(), AppendError> {
    let limit = if T::CUTS_TEXT { usize::MAX } else { target.limit() };
    let mut text = Text { short: [0; Text::SHORT], long: Vec::new(), len: 0, limit };
    if text.write_fmt(message).is_err() {
        let _ = text.write_str(FAILURE_NOTE);
    }
    if text.len > limit {
        return Err(AppendError::TooLarge { limit });
    }
    target.append_text(level, text.short.get(..text.len).unwrap_or(&text.long), fields)
}

/// The fields that say where a call is. `marker` is the type's name of a function that is declared there.
#[inline(never)]
pub fn location(file: &'static str, line: u32, marker: &'static str) -> [(&'static str, Value<'static>); 3] {
    let function = marker.rsplit_once("::").map_or(marker, |(outer, _)| outer).trim_end_matches("::{{closure}}");
    [("file", file.into()), ("line", line.into()), ("function", function.into())]
}

/// A field's value as text, like a message that is formatted at once.
pub fn field_text(value: fmt::Arguments<'_>) -> String {
    let mut text = String::new();
    if text.write_fmt(value).is_err() {
        text += FAILURE_NOTE;
    }
    text
}

/// A message that is on the stack while it is short, and that is only counted once it is beyond `limit`.
struct Text {
    short: [u8; Self::SHORT],
    long: Vec<u8>,
    len: usize,
    limit: usize,
}

impl Text {
    const SHORT: usize = 512;
}

impl Write for Text {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        let start = self.len;
        self.len = start.saturating_add(piece.len());
        if self.len > self.limit {
            return Err(fmt::Error);
        }
        if let Some(room) = self.short.get_mut(start..self.len) {
            room.copy_from_slice(piece.as_bytes());
            return Ok(());
        }
        if self.long.is_empty() {
            self.long.extend_from_slice(&self.short[..start]);
        }
        self.long.extend_from_slice(piece.as_bytes());
        Ok(())
    }
}
