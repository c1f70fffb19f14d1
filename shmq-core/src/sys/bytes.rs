//! Measuring, searching and copying short strings with no call, which would cost a hot path its registers.

use std::ptr::NonNull;

use super::cpu::seldom;

/// Copies the `N` bytes at `offset`.
///
/// # Safety
/// They lie within `bytes`. The rest is as for `copy`.
#[inline(always)]
unsafe fn copy_chunk<const N: usize>(bytes: &[u8], to: NonNull<u8>, offset: usize) {
    // SAFETY: the caller's promise.
    unsafe { to.add(offset).cast::<[u8; N]>().write(bytes.as_ptr().add(offset).cast::<[u8; N]>().read()) };
}

/// Copies the first and the last `N` of `bytes`, which may overlap.
///
/// # Safety
/// There are `N` at least. The rest is as for `copy`.
#[inline(always)]
unsafe fn copy_ends<const N: usize>(bytes: &[u8], to: NonNull<u8>) {
    // SAFETY: both ranges lie within `bytes`.
    unsafe {
        copy_chunk::<N>(bytes, to, 0);
        copy_chunk::<N>(bytes, to, bytes.len() - N);
    }
}

/// Calls `memcpy` beyond 64 bytes.
///
/// # Safety
/// `to` has room for `bytes`, and does not overlap them.
#[inline(always)]
pub(crate) unsafe fn copy(bytes: &[u8], to: NonNull<u8>) {
    // SAFETY: the caller's promise, and each length suits its routine.
    unsafe {
        match bytes.len() {
            33..=64 => copy_ends::<32>(bytes, to),
            16..=32 => copy_ends::<16>(bytes, to),
            8..=15 => copy_ends::<8>(bytes, to),
            4..=7 => copy_ends::<4>(bytes, to),
            2..=3 => copy_ends::<2>(bytes, to),
            1 => to.write(bytes[0]),
            len => bytes.as_ptr().copy_to_nonoverlapping(to.as_ptr(), len),
        }
    }
}

/// Copies 16 bytes or more.
///
/// # Safety
/// As for `copy`.
#[inline(always)]
unsafe fn copy_chunks(bytes: &[u8], to: NonNull<u8>) {
    // SAFETY: each range lies within `bytes`.
    unsafe {
        copy_ends::<16>(bytes, to);
        let mut copied = 16;
        while copied + 16 < bytes.len() {
            seldom();
            copy_chunk::<16>(bytes, to, copied);
            copied += 16;
            // Keeps the compiler from making a call of this loop.
            std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
        }
    }
}

/// Copies fewer than 16 bytes.
///
/// # Safety
/// As for `copy`.
#[inline(always)]
unsafe fn copy_few(bytes: &[u8], to: NonNull<u8>) {
    let len = bytes.len();
    // SAFETY: each length suits its routine.
    unsafe {
        if len >= 8 {
            copy_ends::<8>(bytes, to);
        } else if len >= 4 {
            copy_ends::<4>(bytes, to);
        } else if len != 0 {
            seldom();
            copy_ends::<1>(bytes, to);
            copy_chunk::<1>(bytes, to, len / 2);
        }
    }
}

/// Copies what is mostly 16 bytes or more, such as a format.
///
/// # Safety
/// As for `copy`.
#[inline(always)]
pub(crate) unsafe fn copy_sentence(bytes: &[u8], to: NonNull<u8>) {
    // SAFETY: the caller's promise, and each length suits its routine.
    unsafe {
        if bytes.len() < 16 {
            seldom();
            return copy_few(bytes, to);
        }
        copy_chunks(bytes, to);
    }
}

/// Copies what is mostly under 16 bytes, such as a name.
///
/// # Safety
/// As for `copy`.
#[inline(always)]
pub(crate) unsafe fn copy_name(bytes: &[u8], to: NonNull<u8>) {
    // SAFETY: the caller's promise, and each length suits its routine.
    unsafe {
        if bytes.len() >= 16 {
            seldom();
            return copy_chunks(bytes, to);
        }
        copy_few(bytes, to);
    }
}

/// The bytes before the zero byte.
///
/// # Safety
/// `start` leads to a C string that lasts for `'a`.
#[inline(always)]
pub(crate) unsafe fn c_string<'a>(start: NonNull<u8>) -> &'a [u8] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start.as_ptr(), string_len(start.as_ptr())) }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
unsafe fn string_len(start: *const u8) -> usize {
    // SAFETY: as for `c_string`.
    unsafe { libc::strlen(start.cast()) }
}

/// Like libc's, it loads aligned chunks of 16 bytes, which never reach into another page.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
unsafe fn string_len(start: *const u8) -> usize {
    // A bit for each zero byte.
    let zeros_in = |chunk: *const u8| {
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
    let before_start = start.addr() % 16;
    let mut chunk = start.wrapping_sub(before_start);
    let zeros = zeros_in(chunk) >> before_start;
    if zeros != 0 {
        return zeros.trailing_zeros() as usize;
    }
    seldom();
    loop {
        chunk = chunk.wrapping_add(16);
        let zeros = zeros_in(chunk);
        if zeros != 0 {
            return chunk.addr() - start.addr() + zeros.trailing_zeros() as usize;
        }
    }
}

/// The place of the first byte of `chunk` that is `wanted` or zero.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn find_or_zero(chunk: &[u8; 16], wanted: u8) -> Option<usize> {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8};
    // SAFETY: every x86-64 processor has SSE2, and the load covers `chunk` exactly.
    let bits = unsafe {
        let bytes = _mm_loadu_si128(chunk.as_ptr().cast());
        let equals = |byte: u8| _mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte.cast_signed()));
        _mm_movemask_epi8(_mm_or_si128(equals(wanted), equals(0)))
    };
    (bits != 0).then(|| bits.trailing_zeros() as usize)
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
pub(crate) fn find_or_zero(chunk: &[u8; 16], wanted: u8) -> Option<usize> {
    const ONES: u128 = u128::MAX / 255;
    // The lowest set bit of the result is in the first zero byte (Mycroft's test).
    let zero_bytes = |word: u128| word.wrapping_sub(ONES) & !word & ONES << 7;
    let word = u128::from_le_bytes(*chunk);
    let bits = zero_bytes(word) | zero_bytes(word ^ (ONES * u128::from(wanted)));
    (bits != 0).then(|| bits.trailing_zeros() as usize / 8)
}
