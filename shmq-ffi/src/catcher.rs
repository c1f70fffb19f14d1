//! Which handle crashes are appended through, and keeping that from being freed under a handler.

use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::SeqCst};

static CATCHER: AtomicPtr<()> = AtomicPtr::new(null_mut());
/// How many handlers may be using that handle or an earlier one.
static HANDLERS: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn catch_with<T>(handle: *mut T) {
    CATCHER.store(handle.cast(), SeqCst);
}

/// For a handle that is being closed. False if a crashing thread may be using it, so that it must not be freed.
pub(crate) fn stop_catching_with<T>(handle: *mut T) -> bool {
    // Either a handler finds the handle gone, or this finds the handler: both sides are sequentially consistent.
    let _ = CATCHER.compare_exchange(handle.cast(), null_mut(), SeqCst, SeqCst);
    HANDLERS.load(SeqCst) == 0
}

/// Lends `work` the handle, if there is one.
pub(crate) fn with_catcher(work: impl FnOnce(NonNull<()>)) {
    HANDLERS.fetch_add(1, SeqCst);
    if let Some(handle) = NonNull::new(CATCHER.load(SeqCst)) {
        work(handle);
    }
    HANDLERS.fetch_sub(1, SeqCst);
}
