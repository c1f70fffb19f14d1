//! Locking without regard to poison.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A sink's panic is caught and reported, and the other queues must still be able to finish.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
