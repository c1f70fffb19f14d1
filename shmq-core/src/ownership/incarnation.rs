//! Telling, with one load, whether this process is the one that set something up or its child.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize};

use crate::sys::cpu::this_thread;

/// Stands in if no page can be mapped. Only the fork handler wipes it.
static FALLBACK_WORD: AtomicU32 = AtomicU32::new(0);
static WORD: AtomicPtr<AtomicU32> = AtomicPtr::new((&raw const FALLBACK_WORD).cast_mut());

/// The id of this process's incarnation, or 0 in a child that has none yet.
fn word() -> &'static AtomicU32 {
    // SAFETY: it points to `FALLBACK_WORD`, or to a page that is never unmapped.
    unsafe { &*WORD.load(Acquire) }
}

/// Moves the word to a page that the kernel wipes in every child, even that of a raw `clone`. To be
/// called once, before the first `Incarnation`.
pub(super) fn map_word() {
    let Ok(page) = memmap2::MmapOptions::new().len(size_of::<AtomicU32>()).map_anon() else { return };
    let mut page = std::mem::ManuallyDrop::new(page);
    // SAFETY: the advice covers our own page only.
    unsafe { libc::madvise(page.as_mut_ptr().cast(), page.len(), libc::MADV_WIPEONFORK) };
    WORD.store(page.as_mut_ptr().cast(), Release);
}

/// The thread that is between the first fork handler and the last, or 0, and the pid and the
/// incarnation that it had at the first. They are written under the registry's lock.
static FORKING_THREAD: AtomicUsize = AtomicUsize::new(0);
static PARENT_PID: AtomicU32 = AtomicU32::new(0);
static PARENT_ID: AtomicU32 = AtomicU32::new(0);

pub(super) fn begin_fork() {
    PARENT_ID.store(Incarnation::current().id, Relaxed);
    PARENT_PID.store(std::process::id(), Relaxed);
    FORKING_THREAD.store(this_thread(), Relaxed);
}

pub(super) fn end_fork() {
    FORKING_THREAD.store(0, Relaxed);
}

/// Whether this thread is between the first fork handler and the last, in the parent or the child.
pub(super) fn is_forking() -> bool {
    FORKING_THREAD.load(Relaxed) == this_thread()
}

/// For a forked child, where a kernel or a sandbox has not wiped the word.
pub(super) fn forget_parent_id() {
    let _ = word().compare_exchange(PARENT_ID.load(Relaxed), 0, Relaxed, Relaxed);
}

/// Names one process among its ancestors and descendants. Whoever has an attachment may use it.
#[derive(Clone, Copy)]
pub(crate) struct Incarnation {
    word: &'static AtomicU32,
    id: u32,
}

impl Incarnation {
    pub(crate) fn current() -> Self {
        // Inherited, not wiped, so a child's id is above all of its ancestors'.
        static LAST_ID: AtomicU32 = AtomicU32::new(0);
        // Another library's fork handler may come here before ours has run.
        if is_forking() && PARENT_PID.load(Relaxed) != std::process::id() {
            forget_parent_id();
        }
        let word = word();
        if word.load(Relaxed) == 0 {
            let _ = word.compare_exchange(0, LAST_ID.fetch_add(1, Relaxed) + 1, Relaxed, Relaxed);
        }
        Self { word, id: word.load(Relaxed) }
    }

    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self.word.load(Relaxed) == self.id
    }

    /// Never 0.
    pub(crate) fn id(self) -> u32 {
        self.id
    }
}
