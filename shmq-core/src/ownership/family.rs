//! Taking back lanes within a family: the forked processes that share one lease because they can
//! no longer open the file, after a chroot or without their privileges.
//!
//! The lease cannot tell that one of them has died. So they note, in memory that only they share,
//! which process has each lane, and a newcomer releases the lanes of processes that are gone. That
//! is certain, as a pid elsewhere is not: the family lives in one pid namespace, and only the
//! kernel's "no such process" counts. A zombie or a reused pid merely passes for alive.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64};

use super::incarnation::Incarnation;
use super::lanes;
use super::process_note::is_gone;
use crate::layout::region::Region;

/// Nothing here allocates, so it may run in a fork handler or a signal handler.
pub(super) struct Family {
    /// A shared mapping, or null: the lane to probe next, a count of claims, and a note for each
    /// lane. A note is 0, or a pid in bits 0 to 31 with the count, against ABA, above them.
    words: AtomicPtr<AtomicU64>,
    len: usize,
    /// The incarnation that may use `words`. A child made without fork handlers is no member.
    member: AtomicU32,
}

impl Family {
    pub(super) fn new(region: &Region) -> Self {
        Self { words: AtomicPtr::default(), len: 2 + region.lanes().len(), member: 0.into() }
    }

    fn words(&self) -> &[AtomicU64] {
        // Acquire pairs with `join`.
        let words = (self.member.load(Acquire) == Incarnation::current().id()).then(|| self.words.load(Relaxed));
        // SAFETY: it is a mapping of `len` words, which is never replaced for a member.
        words.map_or(&[], |words| unsafe { std::slice::from_raw_parts(words, self.len) })
    }

    pub(super) fn has_members(&self) -> bool {
        !self.words().is_empty()
    }

    /// For a child that shares its parent's lease and its pid namespace.
    pub(super) fn join(&self) {
        if !self.words.load(Relaxed).is_null() {
            self.member.store(Incarnation::current().id(), Release);
        }
    }

    /// For a process that is no member.
    fn unmap(&self) {
        let words = self.words.swap(std::ptr::null_mut(), Relaxed);
        if !words.is_null() {
            // SAFETY: the mapping is ours, and only a member borrows from it.
            unsafe { libc::munmap(words.cast(), self.len * size_of::<AtomicU64>()) };
        }
    }

    /// For a process that holds a lease and is about to fork, one thread at a time.
    pub(super) fn prepare_for_fork(&self) {
        if self.words().is_empty() {
            self.unmap();
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let kind = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
            // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
            let words =
                unsafe { libc::mmap(std::ptr::null_mut(), self.len * size_of::<AtomicU64>(), access, kind, -1, 0) };
            if words != libc::MAP_FAILED {
                self.words.store(words.cast(), Relaxed);
                self.join();
            }
        }
    }

    /// Notes that this process, which is `pid`, has claimed `lane`.
    pub(super) fn record_owner(&self, lane: u32, pid: u32) {
        if let [_, claims, notes @ ..] = self.words() {
            notes[lane as usize].store(claims.fetch_add(1, Relaxed) << 32 | u64::from(pid), Release);
        }
    }

    /// Comes before the release of `lane`.
    pub(super) fn forget(&self, lane: u32) {
        if let [_, _, notes @ ..] = self.words() {
            notes[lane as usize].store(0, Relaxed);
        }
    }

    /// Probes the owners of `most` lanes, and releases those of the dead.
    pub(super) fn reap(&self, region: &Region, most: usize) {
        let [next, _, notes @ ..] = self.words() else { return };
        let from = next.load(Relaxed) as usize % notes.len();
        let own = std::process::id();
        let noted = (from..notes.len()).chain(0..from).map(|lane| (lane, notes[lane].load(Relaxed)));
        for (lane, note) in noted.filter(|&(_, note)| note != 0 && note as u32 != own).take(most) {
            next.store(lane as u64 + 1, Relaxed);
            if is_gone(note as u32) && notes[lane].compare_exchange(note, 0, AcqRel, Relaxed).is_ok() {
                lanes::release(region, lane as u32);
            }
        }
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        self.unmap();
    }
}
