//! A process-wide list of live objects that fork handlers and thread destructors can walk.

use std::cell::UnsafeCell;
use std::sync::{Arc, Weak};

/// A pthread mutex guards the list, since fork handlers lock in one call and unlock in another.
pub(crate) struct Registry<T> {
    mutex: UnsafeCell<libc::pthread_mutex_t>,
    members: UnsafeCell<Vec<Weak<T>>>,
}

// SAFETY: `members` is only touched under `mutex`, and holds values that any thread may use.
unsafe impl<T: Send + Sync> Sync for Registry<T> {}

impl<T> Registry<T> {
    pub(crate) const fn new() -> Self {
        Self { mutex: UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER), members: UnsafeCell::new(Vec::new()) }
    }

    /// For a fork handler, so that the child finds the list whole.
    pub(crate) fn lock(&'static self) {
        // SAFETY: the mutex is initialised and, being static, never moves.
        unsafe { libc::pthread_mutex_lock(self.mutex.get()) };
    }

    /// # Safety
    /// This thread, or the one that it was forked from, called `lock`.
    pub(crate) unsafe fn unlock(&'static self) {
        // SAFETY: the caller holds the mutex.
        unsafe { libc::pthread_mutex_unlock(self.mutex.get()) };
    }

    fn with(&'static self, work: impl FnOnce(&mut Vec<Weak<T>>)) {
        self.lock();
        // SAFETY: the mutex is held from the line above to the unlock.
        unsafe {
            work(&mut *self.members.get());
            self.unlock();
        }
    }

    pub(crate) fn add(&'static self, member: &Arc<T>) {
        self.with(|members| {
            members.retain(|member| member.strong_count() > 0);
            members.push(Arc::downgrade(member));
        });
    }

    /// Visits every live member. Neither `visit` nor a member's drop may use this registry.
    pub(crate) fn for_each(&'static self, visit: impl Fn(&T)) {
        self.with(|members| members.iter().filter_map(Weak::upgrade).for_each(|live| visit(&live)));
    }
}
