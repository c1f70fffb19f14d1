//! What `c/printf.c` needs to defer formatting. These functions are exported by neither library.

use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;

use shmq_core::internal::printf::{Call, Captured, Plan};

use crate::arguments::{level, shared};
use crate::boundary::{Success, wait_free_call};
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
unsafe extern "C" fn shmq_append_usual(call: *const Call) -> c_int {
    // SAFETY: the caller has checked the level, parsed the format, and captured its arguments by that plan.
    unsafe { Call::try_append(call) }
}

/// Any call that can be deferred.
#[unsafe(no_mangle)]
unsafe extern "C" fn shmq_append_captured(
    q: *mut SharedHandle,
    severity: c_int,
    plan: &Plan,
    format: *const c_char,
    words: *mut [u64; 2],
) -> c_int {
    wait_free_call(|| {
        // SAFETY: the contract.
        let q = unsafe { shared(q) }?;
        // SAFETY: the caller parsed `format`, and captured its arguments by that plan.
        let Some(call) = (unsafe { Captured::new(level(severity)?, plan, format, words, q.max_record) }) else {
            return Ok(Deferral::FormatAtOnce);
        };
        q.producer.append_measured(&call, call.message_len())?;
        Ok(Deferral::Done)
    })
}

const _: () = assert!(size_of::<Plan>() == 92, "c/capture.h has the same struct");
