//! Deferred formatting: the producer copies a format and its raw arguments, and the reader renders them.
//!
//! The format travels in the record, since pointers die with the process. Like all in the region it is
//! untrusted, so rendering never fails, and gives at most [`ALLOWANCE`] bytes more than it reads. A
//! producer defers only what is sure to stay within that.

pub mod printf;
pub(crate) mod rust;

use crate::layout::frame::{self, Head};

/// By how many bytes a message may grow when it is rendered.
pub const ALLOWANCE: usize = 4096;

/// How a message is to be read.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Dialect {
    /// As it is.
    Plain = 0,
    /// See [`printf`].
    Printf = frame::PRINTF,
    /// A format of Rust's `format!`.
    Rust = frame::RUST_FORMAT,
    /// A format of C++'s fmt, which is stored like Rust's. A reader of release 0.2.0 takes it for that.
    Fmt = frame::RUST_FORMAT | frame::FMT_RULES,
}

impl Dialect {
    #[inline]
    pub(crate) fn of(head: Head) -> Self {
        match [frame::PRINTF, frame::RUST_FORMAT, frame::FMT_RULES].map(|flag| head.has_flag(flag)) {
            [true, _, _] => Self::Printf,
            [false, true, false] => Self::Rust,
            [false, true, true] => Self::Fmt,
            [false, false, _] => Self::Plain,
        }
    }
}

#[inline]
pub(crate) fn is_deferred(head: Head) -> bool {
    head.has_flag(frame::PRINTF | frame::RUST_FORMAT)
}

/// The format, and the arguments that follow its zero byte.
#[inline(always)]
fn split_format(encoded: &[u8]) -> (&[u8], &[u8]) {
    // SAFETY: `strnlen` reads no byte beyond the limit.
    let format_len = unsafe { libc::strnlen(encoded.as_ptr().cast(), encoded.len()) };
    (&encoded[..format_len], encoded.get(format_len + 1..).unwrap_or_default())
}

/// Appends the text of a deferred message to `out`. `encoded` may be any bytes.
#[inline]
pub(crate) fn render(head: Head, encoded: &[u8], out: &mut Vec<u8>) {
    render_within(Dialect::of(head), encoded, encoded.len() + ALLOWANCE, out);
}

/// The same with the text cut at `limit` bytes.
#[inline]
pub fn render_within(dialect: Dialect, encoded: &[u8], limit: usize, out: &mut Vec<u8>) {
    let end = out.len() + limit;
    match dialect {
        Dialect::Printf => printf::render(encoded, end, out),
        Dialect::Rust => rust::render::<false>(encoded, end, out),
        Dialect::Fmt => rust::render::<true>(encoded, end, out),
        Dialect::Plain => out.extend_from_slice(encoded),
    }
    out.truncate(end);
}
