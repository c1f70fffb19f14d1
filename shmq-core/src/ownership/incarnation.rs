//! Telling, with one load, whether this process is the one that set something up or its child.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};

/// Stands in if no page can be mapped. Only the fork handler wipes it.
static PLAIN: AtomicU32 = AtomicU32::new(0);
static WORD: AtomicPtr<AtomicU32> = AtomicPtr::new((&raw const PLAIN).cast_mut());

/// The id of this process's incarnation, or 0 in a child that has none yet.
fn word() -> &'static AtomicU32 {
    // SAFETY: it points to `PLAIN`, or to a page that is never unmapped.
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

/// For the child's fork handler, where a kernel or a sandbox has refused the advice.
pub(super) fn leave_behind(parent: u32) {
    let _ = word().compare_exchange(parent, 0, Relaxed, Relaxed);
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
