//! Cutting a sink's long wait short, so that a stop can save the backlog behind it.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// How often a long wait asks [`is_interrupted`].
pub const INTERRUPT_CHECK_EVERY: Duration = Duration::from_millis(100);

thread_local! {
    static CURRENT: RefCell<Option<Interrupt>> = const { RefCell::new(None) };
}

/// One task's flag. Clones share it.
#[derive(Clone, Default)]
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub fn raise(&self) {
        self.0.store(true, Relaxed);
    }

    /// Runs `work`, whose sinks see this flag through [`is_interrupted`].
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        CURRENT.set(Some(self.clone()));
        let outcome = work();
        CURRENT.set(None);
        outcome
    }
}

/// Whether the call in progress on this thread should fail now and wait no longer.
pub fn is_interrupted() -> bool {
    CURRENT.with_borrow(|current| current.as_ref().is_some_and(|interrupt| interrupt.0.load(Relaxed)))
}
