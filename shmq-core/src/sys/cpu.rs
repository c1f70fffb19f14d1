//! The few instructions that an append cannot afford a call for. Each has a portable fallback.

use std::ptr::NonNull;

/// Copies `bytes`, of which there are `N` to `2 * N`, with two moves that may overlap.
///
/// # Safety
/// As for `copy`.
#[inline(always)]
unsafe fn copy_ends<const N: usize>(bytes: &[u8], to: NonNull<u8>) {
    let from = bytes.as_ptr();
    let last = bytes.len() - N;
    // SAFETY: both ranges lie within the first `bytes.len()` bytes of each side.
    unsafe {
        to.cast::<[u8; N]>().write(from.cast::<[u8; N]>().read());
        to.add(last).cast::<[u8; N]>().write(from.add(last).cast::<[u8; N]>().read());
    }
}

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

/// Asks for the cache line at `address`, which need not be mapped, in order to write it soon.
#[inline(always)]
pub(crate) fn prefetch_for_write(address: *const u8) {
    // SAFETY: a prefetch has no effect that a program can see, and never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address.addr(), options(nostack, nomem, preserves_flags));
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pstl1keep, [{}]", in(reg) address.addr(), options(nostack, nomem, preserves_flags));
    }
    let _ = address;
}

/// The same, in order to read it.
#[inline(always)]
pub(crate) fn prefetch_for_read(address: *const u8) {
    // SAFETY: a prefetch has no effect that a program can see, and never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("prefetcht0 [{}]", in(reg) address.addr(), options(nostack, nomem, preserves_flags));
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address.addr(), options(nostack, nomem, preserves_flags));
    }
    let _ = address;
}

/// An aligned number that no other running thread of this process has.
#[inline(always)]
pub(crate) fn this_thread() -> usize {
    #[cfg(target_arch = "x86_64")]
    {
        let pointer;
        // SAFETY: the ABI keeps the thread pointer in the first word of its own block.
        unsafe { std::arch::asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly, preserves_flags)) };
        pointer
    }
    // SAFETY: pthread_self has no preconditions.
    #[cfg(not(target_arch = "x86_64"))]
    unsafe {
        libc::pthread_self() as usize
    }
}

/// Whether libc is known to round to nearest, as it does unless the thread has called `fesetround`.
#[inline(always)]
pub(crate) fn rounds_to_nearest() -> bool {
    #[cfg(target_arch = "x86_64")]
    {
        let mut control = 0_u16;
        // SAFETY: it stores the x87 control word, which glibc's printf goes by, in `control`.
        unsafe { std::arch::asm!("fnstcw [{}]", in(reg) &raw mut control, options(nostack, preserves_flags)) };
        control & 0xc00 == 0
    }
    #[cfg(target_arch = "aarch64")]
    {
        let control: u64;
        // SAFETY: it only reads a register.
        unsafe { std::arch::asm!("mrs {}, fpcr", out(reg) control, options(nostack, nomem, preserves_flags)) };
        control & 0xc0_0000 == 0
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    false
}
