//! The quick way to copy a call's arguments, unless they are very many, or have a `*` or a string's precision.
//!
//! The arguments lie in an array of words, in whatever order the caller finds cheapest. A *step* is one byte
//! for each: what to copy, and from which word.

use std::hint::select_unpredictable;
use std::ptr::NonNull;

use super::argument::Argument;
use crate::sys::bytes::{c_string, copy_name};
use crate::sys::cpu::seldom;

/// A step is `INT`, `WORD` or `STRING` plus the index of a word, which is below `WORDS`. After the last comes `END`.
const INT: usize = 0;
const WORD: usize = WORDS;
const STRING: usize = 2 * WORDS;
const END: usize = 3 * WORDS;
const WORDS: usize = 64;

/// The array begins with a call's four named arguments, which take this many words.
pub(super) const NAMED_WORDS: usize = 4 * size_of::<usize>() / 8;

/// So many fit in a call site beside the rest of its plan.
const MOST_STEPS: usize = 17;

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Steps {
    /// The bytes that a message takes without the text of its strings, or `u16::MAX`, for which no block has room.
    fixed_len: u16,
    steps: [u8; MOST_STEPS + 1],
}

impl Steps {
    pub(super) const NONE: Self = Self { fixed_len: u16::MAX, steps: [END as u8; MOST_STEPS + 1] };

    /// See [`Plan::place_arguments`](super::Plan::place_arguments).
    #[inline]
    pub(super) fn new(
        format_len: u16,
        arguments: &[Argument],
        mut place: impl FnMut(usize, bool) -> usize,
    ) -> Option<Self> {
        if arguments.len() > MOST_STEPS {
            return None;
        }
        let mut this = Self { fixed_len: format_len.checked_add(8 * arguments.len() as u16)?, ..Self::NONE };
        for (index, (step, &argument)) in this.steps.iter_mut().zip(arguments).enumerate() {
            let kind = match argument {
                Argument::INT => INT,
                Argument::LONG_LONG | Argument::DOUBLE | Argument::POINTER => WORD,
                Argument::WHOLE_STRING => STRING,
                _ => return None,
            };
            let word = Some(place(index, argument == Argument::DOUBLE)).filter(|&word| word < WORDS)?;
            *step = (kind + word) as u8;
        }
        Some(this)
    }

    #[inline(always)]
    pub(super) fn fixed_len(&self) -> usize {
        self.fixed_len.into()
    }

    /// Writes the arguments from `at` on, and returns their end. `None` for a null string, or if the strings
    /// have more than `spare` bytes.
    ///
    /// # Safety
    /// Each argument is in its word of `words`, and each string is null or ends in a zero byte. `at` is
    /// writable for 8 bytes an argument, and `spare` more.
    #[inline(always)]
    pub(super) unsafe fn write(&self, words: *const u64, mut at: NonNull<u8>, mut spare: usize) -> Option<NonNull<u8>> {
        let mut next = self.steps.as_ptr();
        // SAFETY: the caller's promise. There are more steps than arguments, so an `END` comes.
        unsafe {
            let mut step = usize::from(*next);
            loop {
                while step < STRING {
                    let word = *words.add(step % WORDS);
                    // The high half of an int's word may hold anything, and must not get into the queue.
                    at.cast::<u64>().write_unaligned(select_unpredictable(step < WORD, word as i32 as u64, word));
                    at = at.add(8);
                    next = next.add(1);
                    step = usize::from(*next);
                }
                if step == END {
                    return Some(at);
                }
                let start = NonNull::new(std::ptr::with_exposed_provenance_mut(*words.add(step - STRING) as usize));
                let Some(string) = start.map(|start| c_string(start)).filter(|string| string.len() <= spare) else {
                    seldom();
                    return None;
                };
                spare -= string.len();
                at.cast::<u64>().write_unaligned(string.len() as u64);
                copy_name(string, at.add(8));
                at = at.add(8 + string.len());
                next = next.add(1);
                step = usize::from(*next);
                // Many formats end with a string, and looking here too saves them two jumps.
                if step == END {
                    return Some(at);
                }
            }
        }
    }
}
