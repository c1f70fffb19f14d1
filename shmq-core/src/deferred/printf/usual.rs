//! The usual call from C, which is measured as it is written into the thread's lane.

use std::ffi::{c_char, c_int};
use std::ptr::NonNull;

use super::capture::floats_print_by_default;
use super::plan::Plan;
use super::steps::NAMED_WORDS;
use crate::deferred::Dialect;
use crate::layout::frame::Level;
use crate::producer::{Filled, SharedProducer};
use crate::sys::bytes::copy_sentence;
use crate::sys::cpu::seldom;

/// A call's named arguments, each in a word. The words of the others follow it.
///
/// They are in memory so that none needs a register while libc or the clock is called.
#[repr(C)]
pub struct Call {
    /// Whose lane for this thread is written.
    pub producer: *const SharedProducer,
    /// Syslog's number.
    pub level: c_int,
    /// Of the format.
    pub plan: *const Plan,
    /// A C string.
    pub format: *const c_char,
}

const _: () = assert!(size_of::<Call>() == 8 * NAMED_WORDS);

impl Call {
    /// The index of the first word that follows.
    pub const WORDS: usize = NAMED_WORDS;

    /// Gives 0 if it has appended the call, and 1 if the caller has to, through [`Captured`](super::Captured).
    /// Nothing in it can panic.
    ///
    /// # Safety
    /// The level is enabled, and the plan is of the format. Each argument is in the word that the plan was told
    /// of, counted from `call`, an int in its low half. Each string is as `printf` needs it.
    #[inline(never)]
    pub unsafe extern "C" fn try_append(call: *const Self) -> c_int {
        // SAFETY: the caller's promise, and `write` keeps to its room.
        unsafe {
            if (*(*call).plan).has_floats != 0 && !floats_print_by_default() {
                seldom();
                return 1;
            }
            let is_done = (*(*call).producer).try_fill(
                #[inline(always)]
                |start, room| Self::write(call, start, room),
            );
            (!is_done).into()
        }
    }

    /// # Safety
    /// As for `try_append`, and `start` is writable for `room` bytes.
    #[inline(always)]
    unsafe fn write(call: *const Self, start: NonNull<u8>, room: usize) -> Option<Filled> {
        // SAFETY: the caller's promise. The format and a word for each argument fit, with `spare` left over.
        unsafe {
            let plan = &*(*call).plan;
            let spare = room.checked_sub(plan.steps.fixed_len())?;
            let format = std::slice::from_raw_parts((*call).format.cast(), plan.format_len.into());
            copy_sentence(format, start);
            let len = plan.steps.write(call.cast(), start.add(format.len()), spare)?.offset_from_unsigned(start);
            let level = Level::from_syslog((*call).level as u8 & 7)?;
            Some(Filled { len, longest_text: len + usize::from(plan.growth), level, dialect: Dialect::Printf })
        }
    }
}
