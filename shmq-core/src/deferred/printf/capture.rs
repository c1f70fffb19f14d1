//! The producer's side: copying a format and the arguments of one call into a record.

use std::ffi::c_char;

use super::argument::Argument;
use super::plan::Plan;
use crate::deferred::{ALLOWANCE, Dialect};
use crate::layout::frame::Level;
use crate::producer::Draft;

/// Whether glibc would print a float as the reader does: rounded to nearest, and with a full stop.
#[inline(always)]
pub(super) fn floats_print_by_default() -> bool {
    // SAFETY: libc gives a C string for this item, and reads only the thread's locale for it.
    crate::sys::cpu::rounds_to_nearest()
        && unsafe {
            let point = libc::nl_langinfo(libc::RADIXCHAR);
            *point == b'.' as c_char && *point.add(1) == 0
        }
}

/// A call's format and arguments, as a record.
#[derive(Clone, Copy)]
pub struct Captured<'a> {
    level: Level,
    /// Without its zero byte.
    format: &'a [u8],
    arguments: &'a [Argument],
    /// For each argument: its value, and for a string its length.
    words: &'a [[u64; 2]],
    len: usize,
}

impl<'a> Captured<'a> {
    /// Measures the strings. `None` if the message must be formatted at once: it might be longer than
    /// `limit` or than the allowance, or the thread prints floats in its own way.
    ///
    /// # Safety
    /// `plan` is of `format`. `words` has a pair for each argument, with its value in the first word, an
    /// int's with its sign extended. Each string is as `printf` needs it, and lasts for `'a`.
    #[inline(always)]
    pub unsafe fn new(
        level: Level,
        plan: &'a Plan,
        format: *const c_char,
        words: *mut [u64; 2],
        limit: usize,
    ) -> Option<Self> {
        let arguments = plan.arguments();
        let format_len = usize::from(plan.format_len);
        let mut len = format_len + 8 * arguments.len();
        let mut growth = usize::from(plan.growth);
        let mut last = 0;
        for (index, &argument) in arguments.iter().enumerate() {
            // SAFETY: the caller's promise.
            unsafe {
                let word = words.add(index).cast::<u64>();
                if argument.is_string() {
                    let (start, string_len) = measure(*word, argument, last);
                    word.write(start);
                    word.add(1).write(string_len as u64);
                    len += string_len;
                } else if argument == Argument::AMOUNT {
                    growth = growth.saturating_add((*word as i32).unsigned_abs() as usize);
                }
                last = *word;
            }
        }
        if growth > ALLOWANCE || len + growth > limit || plan.has_floats != 0 && !floats_print_by_default() {
            return None;
        }
        // SAFETY: the plan has the format's length. The rest is the caller's promise.
        let (format, words) = unsafe {
            (
                std::slice::from_raw_parts(format.cast(), format_len - 1),
                std::slice::from_raw_parts(words, arguments.len()),
            )
        };
        Some(Self { level, format, arguments, words, len })
    }

    /// The bytes that `Draft::message` gives.
    #[inline(always)]
    pub fn message_len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn string(&self, index: usize) -> &'a [u8] {
        let [start, len] = self.words[index];
        // SAFETY: `measure` found these bytes there.
        unsafe { std::slice::from_raw_parts(std::ptr::with_exposed_provenance(start as usize), len as usize) }
    }

    /// The same message without a newline at its end. `None` if only rendering could tell whether it has one.
    pub fn without_final_newline(self) -> Option<Self> {
        if let Some(format) = self.format.strip_suffix(b"\n") {
            return Some(Self { format, len: self.len - 1, ..self });
        }
        let may_end_in_newline = |(index, argument): (usize, &Argument)| {
            if argument.is_string() {
                self.string(index).ends_with(b"\n")
            } else {
                *argument == Argument::INT && self.words[index][0] as u8 == b'\n' && self.format.contains(&b'c')
            }
        };
        (!self.format.contains(&b'\n') && !self.arguments.iter().enumerate().any(may_end_in_newline)).then_some(self)
    }
}

/// Where the printed part of a string argument is, and its length. `before` is the argument ahead of it.
///
/// # Safety
/// `address` is 0, or leads to as many bytes as `printf` would read.
#[inline(always)]
unsafe fn measure(address: u64, argument: Argument, before: u64) -> (u64, usize) {
    const NULL: &[u8] = b"(null)";
    let limit = match argument.0 >> 3 {
        Argument::NO_LIMIT => None,
        Argument::LIMIT_IS_ARGUMENT => usize::try_from(before as i32).ok(),
        limit => Some(limit.into()),
    };
    if address == 0 {
        let fits = limit.is_none_or(|limit| limit >= NULL.len());
        return (NULL.as_ptr().expose_provenance() as u64, if fits { NULL.len() } else { 0 });
    }
    let start = std::ptr::with_exposed_provenance(address as usize);
    // SAFETY: the caller's promise. `strnlen` reads no byte beyond the limit.
    (address, unsafe { limit.map_or_else(|| libc::strlen(start), |limit| libc::strnlen(start, limit)) })
}

impl Draft for Captured<'_> {
    #[inline(always)]
    fn message(&self, mut put: impl FnMut(&[u8])) {
        put(self.format);
        put(&[0]);
        for (index, (argument, word)) in self.arguments.iter().zip(self.words).enumerate() {
            if argument.is_string() {
                put(&word[1].to_ne_bytes());
                put(self.string(index));
            } else {
                put(&word[0].to_ne_bytes());
            }
        }
    }

    #[inline(always)]
    fn level(&self) -> Level {
        self.level
    }

    #[inline(always)]
    fn dialect(&self) -> Dialect {
        Dialect::Printf
    }
}
