//! A producer that the interpreter's shutdown does not close.

use std::ops::Deref;

use shmq_core::SharedProducer;

/// A process that has closed its producers has ended in order. But Python frees its objects before it exits, also
/// with a status that is worth a report.
pub struct LastingProducer(pub SharedProducer);

impl Deref for LastingProducer {
    type Target = SharedProducer;

    fn deref(&self) -> &SharedProducer {
        &self.0
    }
}

impl Drop for LastingProducer {
    fn drop(&mut self) {
        // SAFETY: the call only reads a flag, which the shutdown clears before it frees modules.
        if unsafe { pyo3::ffi::Py_IsInitialized() } == 0 {
            std::mem::forget(self.0.clone());
        }
    }
}
