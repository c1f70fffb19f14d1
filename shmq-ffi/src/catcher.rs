//! Which handle crashes are appended through, and keeping that from being freed under a handler.

use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::SeqCst};

/// The open handles that have asked. The first of them is used, so a further one matters only once others are closed.
static CATCHERS: [AtomicPtr<()>; 32] = [const { AtomicPtr::new(null_mut()) }; _];
/// How many handlers may be using one of those, or one that has been closed.
static HANDLERS: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn catch_with<T>(handle: *mut T) {
    // Each thread may ask again, for its signal stack.
    if CATCHERS.iter().all(|catcher| catcher.load(SeqCst) != handle.cast()) {
        let _ =
            CATCHERS.iter().any(|catcher| catcher.compare_exchange(null_mut(), handle.cast(), SeqCst, SeqCst).is_ok());
    }
}

/// For a handle that is being closed. False if a crashing thread may be using it, so that it must not be freed.
pub(crate) fn stop_catching_with<T>(handle: *mut T) -> bool {
    // Either a handler finds the handle gone, or this finds the handler: both sides are sequentially consistent.
    for catcher in &CATCHERS {
        let _ = catcher.compare_exchange(handle.cast(), null_mut(), SeqCst, SeqCst);
    }
    HANDLERS.load(SeqCst) == 0
}

/// Lends `work` the handle, if there is one.
pub(crate) fn with_catcher(work: impl FnOnce(NonNull<()>)) {
    HANDLERS.fetch_add(1, SeqCst);
    if let Some(handle) = CATCHERS.iter().find_map(|catcher| NonNull::new(catcher.load(SeqCst))) {
        work(handle);
    }
    HANDLERS.fetch_sub(1, SeqCst);
}
