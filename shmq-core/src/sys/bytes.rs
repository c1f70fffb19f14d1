//! Searching and copying short strings with no call, which would cost a hot path its registers.

use std::ptr::NonNull;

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

/// Calls `memcpy` beyond 128 bytes.
///
/// # Safety
/// `to` has room for `bytes`, and does not overlap them.
#[inline(always)]
pub unsafe fn copy(bytes: &[u8], to: NonNull<u8>) {
    // SAFETY: the caller's promise, and each length suits its routine.
    unsafe {
        let len = bytes.len();
        if len > 32 {
            if len <= 64 {
                copy_ends::<32>(bytes, to);
            } else if len <= 128 {
                copy_ends::<64>(bytes, to);
            } else {
                super::cpu::seldom();
                bytes.as_ptr().copy_to_nonoverlapping(to.as_ptr(), len);
            }
        } else if len >= 16 {
            copy_ends::<16>(bytes, to);
        } else if len >= 8 {
            copy_ends::<8>(bytes, to);
        } else if len >= 4 {
            copy_ends::<4>(bytes, to);
        } else if len != 0 {
            copy_ends::<1>(bytes, to);
            copy_chunk::<1>(bytes, to, len / 2);
        }
    }
}

/// The place of the first byte of `chunk` that is one of the two `wanted`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn find_either(chunk: &[u8; 16], wanted: [u8; 2]) -> Option<usize> {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8};
    // SAFETY: every x86-64 processor has SSE2, and the load covers `chunk` exactly.
    let bits = unsafe {
        let bytes = _mm_loadu_si128(chunk.as_ptr().cast());
        let equals = |byte: u8| _mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte.cast_signed()));
        _mm_movemask_epi8(_mm_or_si128(equals(wanted[0]), equals(wanted[1])))
    };
    (bits != 0).then(|| bits.trailing_zeros() as usize)
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
pub(crate) fn find_either(chunk: &[u8; 16], wanted: [u8; 2]) -> Option<usize> {
    const ONES: u128 = u128::MAX / 255;
    // The lowest set bit of the result is in the first zero byte (Mycroft's test).
    let zero_bytes = |word: u128| word.wrapping_sub(ONES) & !word & ONES << 7;
    let word = u128::from_le_bytes(*chunk);
    let [one, other] = wanted.map(|byte| zero_bytes(word ^ (ONES * u128::from(byte))));
    let bits = one | other;
    (bits != 0).then(|| bits.trailing_zeros() as usize / 8)
}
