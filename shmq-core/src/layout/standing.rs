//! Telling producers that their file has been removed or replaced.
//!
//! ```text
//!            mark                 nobody is left to drain it
//! InPlace ---------> Superseded -----------------------------> Abandoned
//! ```
//!
//! Every change moves the levels' generation, which each append reads anyway. The generation's high half names the
//! *drainer*, a thread of the consumer's, as a robust futex does. So if the consumer is killed, the kernel makes the
//! last step. A consumer that comes later, by another name of the file, puts it back in place.

use super::levels::QueueLevel;
use crate::sys::atomic::{Acquire, Relaxed, SeqCst, fence};

/// Any other value of the mark is none, so that damage does not refuse records.
const MARK: u64 = u64::from_be_bytes(*b"removed!");
const DRAINER: u64 = u64::MAX << 32;
/// `FUTEX_OWNER_DIED`, in the drainer's place.
const NO_DRAINER_LEFT: u64 = 0x4000_0000 << 32;

/// Whether a queue's file is still the one to append to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Nobody has said otherwise.
    InPlace,
    /// It has lost its path, but what is appended can still be delivered.
    Superseded,
    /// No consumer will drain it again, so appends are refused.
    Abandoned,
}

impl QueueLevel {
    #[inline]
    pub(crate) fn standing(&self) -> Standing {
        // Acquire pairs with the change of the generation that follows each change of the mark.
        let generation = self.generation.load(Acquire);
        match (self.removal_mark.load(Relaxed), generation & NO_DRAINER_LEFT) {
            (MARK, 0) => Standing::Superseded,
            (MARK, _) => Standing::Abandoned,
            _ => Standing::InPlace,
        }
    }

    pub(crate) fn mark_superseded(&self) {
        if self.removal_mark.swap(MARK, Relaxed) != MARK {
            self.generation.fetch_add(1, SeqCst);
        }
    }

    pub(crate) fn mark_abandoned(&self) {
        self.mark_superseded();
        self.generation.fetch_or(NO_DRAINER_LEFT, SeqCst);
        // Pairs with `Writer::is_still_drained`: a record is in the last drain, or its append fails.
        fence(SeqCst);
    }

    /// Undoes the step to `Abandoned`.
    pub(crate) fn resume_draining(&self) {
        if self.generation.load(Relaxed) & NO_DRAINER_LEFT != 0 {
            self.generation.fetch_and(!DRAINER, Relaxed);
            self.generation.fetch_add(1, SeqCst);
        }
    }

    pub(crate) fn put_in_place(&self) {
        if self.removal_mark.swap(0, Relaxed) == MARK {
            self.generation.fetch_add(1, SeqCst);
        }
        self.resume_draining();
    }

    /// Names the thread whose death abandons the file, unless that is abandoned already.
    pub(crate) fn set_drainer(&self, tid: u32) {
        let with_drainer = |word: u64| (word & NO_DRAINER_LEFT == 0).then_some(word & !DRAINER | u64::from(tid) << 32);
        let _ = self.generation.fetch_update(SeqCst, Relaxed, with_drainer);
    }

    /// Where the kernel finds the drainer.
    pub(crate) fn drainer_address(&self) -> usize {
        std::ptr::from_ref(&self.generation).expose_provenance() + if cfg!(target_endian = "little") { 4 } else { 0 }
    }
}
