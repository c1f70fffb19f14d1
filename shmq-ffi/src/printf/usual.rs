//! The usual call of `shmq_logf` on x86-64, from its entry to the publication of its record.
//!
//! The entry is a few lines of assembly. `va_start` would store every register that may hold an argument, and `va_arg`
//! would decide anew at each call where the next one is. Here most calls store one vector register, and the plan's
//! steps name the word of each argument. The message is measured as it is written into the thread's lane.
//!
//! A call is no usual one if it has a `*`, a string's precision or a null string, or if it is long and would not end
//! within the lane's block. It then gets its registers back, and goes on to `c/printf.c`.

use std::ffi::{c_char, c_int};
use std::hint::select_unpredictable;
use std::mem::MaybeUninit;
use std::ptr::{NonNull, with_exposed_provenance};

use shmq_core::internal::printf::floats_print_by_default;
use shmq_core::internal::{Dialect, Filled, copy, seldom};
use shmq_core::{Level, WhenFull};

use super::plans::{self, END, Entry, Kept, STACK, STRING, VECTORS, WORD, WORDS};
use crate::boundary::wait_free_call;
use crate::shared::SharedHandle;

/// Defines `$name`, whose parameters `shmq.h` has. `$general` is the function in `c/printf.c` that has the same.
macro_rules! entry {
    ($name:ident, $general:ident, $entry:expr) => {
        unsafe extern "C" {
            fn $general();
        }

        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "endbr64",
                "sub rsp, {FRAME}",
                ".cfi_def_cfa_offset {FRAME} + 8",
                "mov [rsp], rdi",
                "mov [rsp + 8], rsi",
                "mov [rsp + 16], rdx",
                "mov [rsp + 24], rcx",
                "mov [rsp + 32], r8",
                "mov [rsp + 40], r9",
                "movaps [rsp + {VECTORS}], xmm0",
                // The caller has used this many vector registers at most.
                "cmp al, 1",
                "ja 3f",
                "2:",
                "mov rdi, rsp",
                "call {try_append}",
                "test eax, eax",
                "jg 4f",
                "add rsp, {FRAME}",
                ".cfi_def_cfa_offset 8",
                "ret",
                ".cfi_def_cfa_offset {FRAME} + 8",
                "3:",
                ".irp number, 1, 2, 3, 4, 5, 6, 7",
                "movaps [rsp + {VECTORS} + 16 * \\number], xmm\\number",
                ".endr",
                "jmp 2b",
                "4:",
                "mov rdi, [rsp]",
                "mov rsi, [rsp + 8]",
                "mov rdx, [rsp + 16]",
                "mov rcx, [rsp + 24]",
                "mov r8, [rsp + 32]",
                "mov r9, [rsp + 40]",
                ".irp number, 0, 1, 2, 3, 4, 5, 6, 7",
                "movaps xmm\\number, [rsp + {VECTORS} + 16 * \\number]",
                ".endr",
                "mov eax, 8",
                "add rsp, {FRAME}",
                ".cfi_def_cfa_offset 8",
                "jmp {general}",
                ".cfi_endproc",
                FRAME = const 8 * (STACK - 1),
                VECTORS = const 8 * VECTORS,
                try_append = sym try_append::<{ $entry as usize }>,
                general = sym $general,
            );
        }
    };
}

entry!(shmq_logf, shmq_logf_general, Entry::Logf);
entry!(shmq_log_site, shmq_log_site_general, Entry::LogSite);

/// What `try_append` gives for a call that is no usual one, having appended nothing.
const UNUSUAL: c_int = 1;

/// Gives 0, -errno or `UNUSUAL`. Nothing here can panic.
///
/// # Safety
/// `words` are those of a call with `NAMED` named arguments that keeps the contract.
unsafe extern "C" fn try_append<const NAMED: usize>(words: *const u64) -> c_int {
    let entry = if NAMED == Entry::Logf as usize { Entry::Logf } else { Entry::LogSite };
    // SAFETY: the caller's promise. `write` keeps to its room.
    unsafe {
        let q = || with_exposed_provenance::<SharedHandle>(*words as usize);
        let severity = || *words.add(1) as u32;
        let format = || with_exposed_provenance::<c_char>(*words.add(NAMED - 1) as usize);
        let level = || Level::from_syslog(severity() as u8 & 7).unwrap_or_default();
        // The macro that calls `shmq_log_site` has made these checks.
        if let Entry::Logf = entry {
            if q().is_null() || severity() > Level::Debug as u32 || format().is_null() {
                seldom();
                return UNUSUAL;
            }
            if !(*q()).producer.enabled(level()) {
                return 0;
            }
        }
        let kept = plans::find(format(), entry).filter(|kept| kept.plan.has_floats == 0 || floats_print_by_default());
        let Some(kept) = kept else {
            seldom();
            return UNUSUAL;
        };
        let is_done = (*q()).producer.try_fill(
            #[inline(always)]
            |start, room| {
                let len = write(kept, format().cast(), words, start, room)?;
                let longest_text = len + usize::from(kept.plan.growth);
                Some(Filled { len, longest_text, level: level(), dialect: Dialect::Printf })
            },
        );
        if is_done { 0 } else { append_from_stack(&*q(), level(), kept, format().cast(), words) }
    }
}

/// For a call that ends a block, or is its thread's first.
///
/// # Safety
/// As for `write`.
#[cold]
#[inline(never)]
unsafe fn append_from_stack(
    q: &SharedHandle,
    level: Level,
    kept: &Kept,
    format: *const u8,
    words: *const u64,
) -> c_int {
    const ROOM: usize = 512;
    let mut room = [MaybeUninit::<u8>::uninit(); ROOM];
    let start = NonNull::from(&mut room).cast();
    // SAFETY: the caller's promise.
    let len = unsafe { write(kept, format, words, start, ROOM) };
    let Some(len) = len.filter(|len| len + usize::from(kept.plan.growth) <= q.producer.max_record()) else {
        return UNUSUAL;
    };
    // SAFETY: `write` has filled so many bytes.
    let message = unsafe { std::slice::from_raw_parts(start.as_ptr(), len) };
    wait_free_call(|| Ok(q.producer.append_stored(level, Dialect::Printf, message, WhenFull::Drop)?))
}

/// Writes the message, and returns its length. `None` for a null string, or if it needs more than `room` bytes.
///
/// # Safety
/// `kept` is of `format`, `words` have its arguments, and `start` has that room.
#[inline(always)]
unsafe fn write(kept: &Kept, format: *const u8, words: *const u64, start: NonNull<u8>, room: usize) -> Option<usize> {
    let mut spare = room.checked_sub(kept.fixed_len as usize)?;
    // SAFETY: the caller's promise. The format and a word for each argument fit, with `spare` left for the strings.
    // There are more steps than arguments, so an `END` comes.
    unsafe {
        let format = std::slice::from_raw_parts(format, usize::from(kept.plan.format_len) + 1);
        copy(format, start);
        let mut at = start.add(format.len());
        let mut next = kept.steps.as_ptr();
        loop {
            let mut step = usize::from(*next);
            while step < STRING {
                let word = *words.add(step % WORDS);
                // The high half of an int's word may hold anything, and must not get into the queue.
                at.cast::<u64>().write_unaligned(select_unpredictable(step < WORD, word as i32 as u64, word));
                (at, next) = (at.add(8), next.add(1));
                step = usize::from(*next);
            }
            if step == END {
                break;
            }
            let Some(string) = c_string(*words.add(step - STRING)).filter(|string| string.len() <= spare) else {
                seldom();
                return None;
            };
            spare -= string.len();
            at.cast::<u64>().write_unaligned(string.len() as u64);
            copy(string, at.add(8));
            (at, next) = (at.add(8 + string.len()), next.add(1));
            // Many formats end with a string, and looking here too saves them two jumps.
            if usize::from(*next) == END {
                break;
            }
        }
        Some(at.offset_from_unsigned(start))
    }
}

/// The bytes before the zero byte, with no call, which would cost the caller its registers. Like libc's `strlen`,
/// it loads aligned chunks of 16 bytes, which never reach into another page.
///
/// # Safety
/// `address` is 0, or that of a C string which lasts for `'a`.
#[inline(always)]
unsafe fn c_string<'a>(address: u64) -> Option<&'a [u8]> {
    // A bit for each zero byte.
    let zeros_in = |chunk: u64| {
        let bits: u32;
        // SAFETY: the chunk holds a byte of the string, so its page is mapped. The other bytes' bits are not used.
        unsafe {
            std::arch::asm!(
                "pxor {found}, {found}",
                "pcmpeqb {found}, [{chunk}]",
                "pmovmskb {bits:e}, {found}",
                found = out(xmm_reg) _,
                chunk = in(reg) chunk,
                bits = lateout(reg) bits,
                options(nostack, readonly, preserves_flags),
            );
        }
        bits
    };
    if address == 0 {
        return None;
    }
    let mut chunk = address & !15;
    let (mut from, mut zeros) = (address, zeros_in(chunk) >> (address % 16));
    while zeros == 0 {
        seldom();
        chunk += 16;
        (from, zeros) = (chunk, zeros_in(chunk));
    }
    let len = (from - address) as usize + zeros.trailing_zeros() as usize;
    // SAFETY: the caller's promise.
    Some(unsafe { std::slice::from_raw_parts(with_exposed_provenance(address as usize), len) })
}
