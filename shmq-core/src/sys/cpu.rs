//! The few instructions that an append cannot afford a call for. Each has a portable fallback.

/// Tells the compiler that this branch is seldom taken, so that the other one needs no jump.
#[cold]
#[inline(always)]
pub fn seldom() {}

/// Asks for the cache line `AHEAD` bytes beyond `address`, which need not be mapped, in order to write it soon.
#[inline(always)]
pub(crate) fn prefetch_for_write<const AHEAD: usize>(address: *const u8) {
    // SAFETY: a prefetch has no effect that a program can see, and never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("prefetchw [{} + {}]", in(reg) address.addr(), const AHEAD, options(nostack, nomem, preserves_flags));
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pstl1keep, [{}, #{}]", in(reg) address.addr(), const AHEAD, options(nostack, nomem, preserves_flags));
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

/// The time-stamp counter, read without waiting for earlier instructions. On other processors it stands still.
#[inline(always)]
pub(crate) fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    #[cfg(target_arch = "x86_64")]
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(target_arch = "x86_64"))]
    0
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
    #[cfg(any(target_arch = "x86_64", target_arch = "x86"))]
    {
        let mut control = std::mem::MaybeUninit::<u16>::uninit();
        // SAFETY: it stores the x87 control word, which glibc's printf goes by, in `control`.
        unsafe {
            std::arch::asm!("fnstcw [{}]", in(reg) control.as_mut_ptr(), options(nostack, preserves_flags));
            control.assume_init() & 0xc00 == 0
        }
    }
    #[cfg(target_arch = "aarch64")]
    {
        let control: u64;
        // SAFETY: it only reads a register.
        unsafe { std::arch::asm!("mrs {}, fpcr", out(reg) control, options(nostack, nomem, preserves_flags)) };
        control & 0xc0_0000 == 0
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "x86", target_arch = "aarch64")))]
    false
}
