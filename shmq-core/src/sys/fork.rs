//! Telling, with one load, whether this process is the one that set something up or its child.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A word that becomes 0 in a forked child: by MADV_WIPEONFORK, which also covers a raw `clone`,
/// and by a fork handler, which covers a kernel or a sandbox that refuses the advice.
fn word() -> &'static AtomicU32 {
    static WORD: OnceLock<&'static AtomicU32> = OnceLock::new();
    static PLAIN: AtomicU32 = AtomicU32::new(0);
    extern "C" fn wipe() {
        WORD.get().inspect(|word| word.store(0, Relaxed));
    }
    WORD.get_or_init(|| {
        // SAFETY: the handler only stores to an atomic.
        unsafe { libc::pthread_atfork(None, None, Some(wipe)) };
        let Ok(page) = memmap2::MmapOptions::new().len(size_of::<AtomicU32>()).map_anon() else {
            return &PLAIN;
        };
        let mut page = std::mem::ManuallyDrop::new(page);
        // SAFETY: the page is ours, zeroed, aligned and never unmapped.
        unsafe {
            libc::madvise(page.as_mut_ptr().cast(), page.len(), libc::MADV_WIPEONFORK);
            AtomicU32::from_ptr(page.as_mut_ptr().cast())
        }
    })
}

/// Names one process among its ancestors and descendants.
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

    pub(crate) fn id(self) -> u32 {
        self.id
    }
}
