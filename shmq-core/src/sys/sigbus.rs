//! Surviving the truncation of a mapped file.
//!
//! Touching a page beyond the end of a file raises SIGBUS. The handler puts zeroed private memory
//! in place of the rest of the mapping and notes it, so the access goes on and the owner can fail
//! cleanly.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

struct Slot {
    /// 0 while the slot is free.
    start: AtomicUsize,
    /// 0 while the handler must pass the slot over.
    end: AtomicUsize,
    is_truncated: AtomicBool,
}

/// One for each watched mapping. Further mappings go unwatched.
static SLOTS: [Slot; 8192] =
    [const { Slot { start: AtomicUsize::new(0), end: AtomicUsize::new(0), is_truncated: AtomicBool::new(false) } };
        8192];

struct Installed {
    before: libc::sigaction,
    page_size: usize,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

/// Makes the truncation of a queue file an error instead of a fatal SIGBUS.
///
/// It installs a process-wide signal handler, so it is for programs to call, once at start, and
/// not for libraries. A SIGBUS from anywhere else goes to the handler that was there before.
pub fn survive_truncation() {
    INSTALLED.get_or_init(|| {
        // SAFETY: zeros are a valid sigaction, and the handler is async-signal-safe.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            let mut before = action;
            action.sa_sigaction = on_sigbus as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO;
            libc::sigaction(libc::SIGBUS, &action, &mut before);
            Installed { before, page_size: libc::sysconf(libc::_SC_PAGESIZE) as usize }
        }
    });
}

extern "C" fn on_sigbus(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    let Some(installed) = INSTALLED.get() else { return };
    // SAFETY: the kernel passes a valid siginfo to a handler installed with SA_SIGINFO.
    let (address, is_fault) = unsafe { ((*info).si_addr() as usize, (*info).si_code > 0) };
    for slot in SLOTS.iter().filter(|_| is_fault) {
        let end = slot.end.load(Acquire);
        if address < end && (1..=address).contains(&slot.start.load(Relaxed)) {
            let page = address & !(installed.page_size - 1);
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
            slot.is_truncated.store(true, Release);
            // SAFETY: the range lies in a live watched mapping, whose users expect any content.
            if unsafe { libc::mmap(page as _, end - page, access, flags, -1, 0) } != libc::MAP_FAILED {
                return;
            }
        }
    }
    // Not ours. A fault repeats on return, and then meets the earlier handler.
    // SAFETY: `before` came from sigaction, and both calls are async-signal-safe.
    unsafe {
        libc::sigaction(libc::SIGBUS, &installed.before, std::ptr::null_mut());
        if !is_fault {
            libc::raise(libc::SIGBUS);
        }
    }
}

/// A mapping that the handler may repair. Drop it before unmapping.
pub(crate) struct Watch(Option<&'static Slot>);

impl Watch {
    pub(crate) fn new(map: &memmap2::MmapRaw) -> Self {
        let start = map.as_ptr().expose_provenance();
        let take = |slot: &&Slot| slot.start.compare_exchange(0, start, Acquire, Relaxed).is_ok();
        let slot = SLOTS.iter().find(take);
        if let Some(slot) = slot {
            slot.is_truncated.store(false, Relaxed);
            slot.end.store(start + map.len(), Release);
        }
        Self(slot)
    }

    /// Whether the file has lost any of the mapping's pages.
    #[inline]
    pub(crate) fn was_truncated(&self) -> bool {
        let Some(slot) = self.0.filter(|_| INSTALLED.get().is_some()) else { return false };
        // A cut within a page zeroes the rest of it with no signal, so the last page is touched.
        std::sync::atomic::fence(Acquire);
        // SAFETY: the mapping outlives its watch, and the handler deals with a missing page.
        unsafe { std::ptr::with_exposed_provenance::<u8>(slot.end.load(Relaxed) - 1).read_volatile() };
        // The handler runs inside one of this thread's reads.
        std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
        slot.is_truncated.load(Acquire)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(slot) = self.0 {
            slot.end.store(0, Relaxed);
            slot.start.store(0, Release);
        }
    }
}
