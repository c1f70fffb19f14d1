//! `shmq_logf`, and so `SHMQ_LOG`. On x86-64 `usual` has the whole of most calls. Any other call goes through
//! `c/printf.c`, and comes back here to be appended. None of the functions here is exported.

mod plans;
// It calls the C half, which the unit tests are not linked with.
#[cfg(all(target_arch = "x86_64", target_pointer_width = "64", not(test)))]
mod usual;

use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;

use shmq_core::internal::Dialect;
use shmq_core::internal::printf::{Plan, floats_print_by_default};
use shmq_core::{Draft, Level, Log, Value, WhenFull};

use crate::arguments::{bytes, level, string};
use crate::boundary::{Success, wait_free_call};
use crate::deferred::{Deferred, Pieces, WithFieldsOf};
use crate::failure::Errno;
use crate::shared::SharedHandle;
use crate::values::{TypedField, TypedRecord};

/// Whether a message was appended, or has to be formatted by libc first.
pub(crate) enum Deferral {
    Done = 0,
    FormatAtOnce = 1,
}

impl Success for Deferral {
    type C = c_int;
    #[inline(always)]
    fn into_c(self) -> c_int {
        self as c_int
    }
}

/// `struct message` in `c/capture.h`.
#[repr(C)]
pub(crate) struct Message {
    pieces: Pieces,
    has_floats: c_int,
}

impl Message {
    /// `None` if it must be formatted at once.
    ///
    /// # Safety
    /// `capture` has made it, from arguments that are as `printf` needs them.
    #[inline(always)]
    pub(crate) unsafe fn draft(&self, level: Level, limit: usize) -> Option<Deferred<'_>> {
        let can_wait = self.pieces.can_wait(limit) && (self.has_floats == 0 || floats_print_by_default());
        // SAFETY: the caller's promise.
        can_wait.then(|| unsafe { self.pieces.draft(level, Dialect::Printf) })
    }
}

/// The plan of `format`, which may be put in `own`. `None` if it must be formatted at once.
#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_plan_of(format: *const c_char, own: &mut MaybeUninit<Plan>) -> Option<&Plan> {
    // SAFETY: the caller passes on a format that is not null.
    unsafe {
        let kept = plans::find(format, plans::Entry::Logf).map(|kept| &kept.plan);
        kept.or_else(|| Plan::parse(CStr::from_ptr(format).to_bytes(), own))
    }
}

/// `struct fields` in `c/printf.c`.
#[repr(C)]
struct Fields {
    values: *const TypedField,
    count: usize,
    file: *const c_char,
    function: *const c_char,
    line: c_int,
}

/// Appends `message` with the caller's fields, and then those of its location.
///
/// # Safety
/// The contract.
unsafe fn append_with(q: &SharedHandle, message: impl Draft, fields: &Fields) -> Result<(), Errno> {
    // SAFETY: the contract.
    let (values, file, function) = unsafe {
        let values = TypedRecord::new(message.level() as c_int, c"".as_ptr(), 0, fields.values, fields.count)?;
        (values, string(fields.file), string(fields.function))
    };
    let location = [
        ("file", Value::Text(file.unwrap_or_default())),
        ("line", Value::I64(fields.line.into())),
        ("function", Value::Text(function.unwrap_or_default())),
    ];
    let location = Log::new(message.level(), "").with_values(if file.is_some() { &location } else { &[] });
    Ok(q.producer.append_all([&WithFieldsOf(WithFieldsOf(message, values), location)], WhenFull::Drop)?)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_append_printf(
    q: &SharedHandle,
    severity: c_int,
    message: &Message,
    fields: Option<&Fields>,
) -> c_int {
    wait_free_call(|| {
        // SAFETY: the caller has captured it.
        let Some(draft) = (unsafe { message.draft(level(severity)?, q.producer.max_record()) }) else {
            return Ok(Deferral::FormatAtOnce);
        };
        // SAFETY: the contract.
        match fields.map(|fields| unsafe { append_with(q, draft, fields) }) {
            // The text may be shorter than what is stored for it, and so fit beside the fields.
            Some(Err(Errno(libc::EMSGSIZE))) => return Ok(Deferral::FormatAtOnce),
            Some(outcome) => outcome?,
            None => q.producer.append_measured(&draft, message.pieces.len)?,
        }
        Ok(Deferral::Done)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_append_printed(
    q: &SharedHandle,
    severity: c_int,
    text: *const c_char,
    len: usize,
    fields: &Fields,
) -> c_int {
    // SAFETY: the caller has printed the text. The fields are under the contract.
    wait_free_call(|| unsafe { append_with(q, Log::new(level(severity)?, bytes(text.cast(), len)?), fields) })
}

const _: () = assert!(size_of::<Plan>() == 72, "c/capture.h has the same struct");
