//! The one boundary at which a panic in a user's code stops.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs a user's code, be it a callback or a drop, and gives `None` if it panics.
pub(super) fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    let payload = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => return Some(result),
        Err(payload) => payload,
    };
    // The payload is the user's too. If dropping it panics, the next one might as well: leak that.
    if let Err(next_payload) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
        std::mem::forget(next_payload);
    }
    None
}
