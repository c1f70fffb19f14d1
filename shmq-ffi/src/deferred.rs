//! What `c/printf.c` needs to defer formatting. These functions are exported by neither library.

use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;

use shmq_core::Level;
use shmq_core::internal::printf::{Captured, Plan};

use crate::arguments::{level, shared};
use crate::boundary::{Success, wait_free_call};
use crate::failure::Errno;
use crate::shared::SharedHandle;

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

#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_parse_format(format: *const c_char, plan: &mut MaybeUninit<Plan>) -> c_int {
    // SAFETY: the caller passes on a format that is not null.
    Plan::parse(unsafe { CStr::from_ptr(format) }.to_bytes(), plan).into()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_append_captured(
    q: *mut SharedHandle,
    severity: c_int,
    plan: &Plan,
    format: *const c_char,
    words: *mut [u64; 2],
) -> c_int {
    wait_free_call(
        #[inline(always)]
        || {
            // SAFETY: the contract.
            let q = unsafe { shared(q) }?;
            let level = level(severity)?;
            // SAFETY: the caller parsed `format`, and captured its arguments by that plan.
            unsafe {
                if plan.try_append(&q.producer, level, format, words, q.max_record) {
                    return Ok(Deferral::Done);
                }
                append_slowly(q, level, plan, format, words)
            }
        },
    )
}

/// # Safety
/// As for [`Captured::new`].
#[inline(never)]
unsafe fn append_slowly(
    q: &SharedHandle,
    level: Level,
    plan: &Plan,
    format: *const c_char,
    words: *mut [u64; 2],
) -> Result<Deferral, Errno> {
    // SAFETY: the caller's promise.
    let Some(call) = (unsafe { Captured::new(level, plan, format, words, q.max_record) }) else {
        return Ok(Deferral::FormatAtOnce);
    };
    q.producer.append_measured(&call, call.message_len())?;
    Ok(Deferral::Done)
}

const _: () = assert!(size_of::<Plan>() == 72, "c/capture.h has the same struct");
