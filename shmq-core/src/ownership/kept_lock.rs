//! Keeping a lock for as long as the process lives.

use std::fs::File;
use std::io;

use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, fstatfs};

use crate::file::kept::KeptFile;
use crate::file::open::QueueFile;
use crate::layout::geometry::LEASES;
use crate::sys::clock::Clock;
use crate::sys::lock::{self, Anchor, AnchorCell};

/// What keeps a lock alive on a queue's file system.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum KeptBy {
    /// A mapping, which the host program does not disturb.
    Mapping,
    /// Only a descriptor. A mapping on overlayfs holds the underlying file, and the lock is on the overlay's.
    Descriptor,
}

impl KeptBy {
    /// Tries whether a lock outlives its descriptor, on a byte that is no lease. `observer` is a description of the same file.
    pub(super) fn detect(file: &QueueFile, observer: &File) -> Self {
        let survives_closing = || {
            let byte = LEASES.end + (pseudo_random(Clock::LOCAL.now()) >> 2);
            let trial = file.reopen()?;
            let _anchor = Anchor::new(&trial)?;
            let is_locked = lock::try_lock(&trial, byte)?;
            drop(trial);
            io::Result::Ok(is_locked && lock::is_held(observer, byte..byte + 1)?)
        };
        // A child that another thread is just spawning has the descriptor too, and could pass the trial for us.
        let is_overlay = fstatfs(observer).is_ok_and(|found| found.filesystem_type() == OVERLAYFS_SUPER_MAGIC);
        if !is_overlay && survives_closing().unwrap_or(false) { Self::Mapping } else { Self::Descriptor }
    }
}

/// A number that differs between processes and between seeds.
pub(super) fn pseudo_random(seed: u64) -> u32 {
    ((seed ^ u64::from(std::process::id()) << 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// A place for one lock, kept in whichever way works. Nothing here allocates.
pub(super) struct KeptLock {
    pub(super) kept_by: KeptBy,
    anchor: AnchorCell,
    descriptor: KeptFile,
}

/// What it takes to keep the locks of one description. Making it can fail, and keeping it cannot.
pub(super) struct Hold {
    file: File,
    anchor: Option<Anchor>,
}

impl Hold {
    pub(super) fn new(file: File, kept_by: KeptBy) -> io::Result<Self> {
        Ok(match kept_by {
            KeptBy::Mapping => Self { anchor: Some(Anchor::new(&file)?), file },
            KeptBy::Descriptor => Self { anchor: None, file },
        })
    }
}

impl KeptLock {
    pub(super) fn empty(file: &QueueFile, kept_by: KeptBy) -> Self {
        Self { kept_by, anchor: AnchorCell::default(), descriptor: KeptFile::empty(file.id) }
    }

    /// Keeps `hold`, and lets go of the one before.
    pub(super) fn keep(&self, hold: Hold) {
        self.anchor.set(hold.anchor);
        // With no descriptor to spare, it is as if the host had closed it.
        if self.kept_by == KeptBy::Descriptor && self.descriptor.keep(&hold.file).is_err() {
            self.descriptor.close();
        }
    }

    /// False if the host has closed the descriptor that kept it.
    pub(super) fn is_intact(&self) -> bool {
        self.kept_by == KeptBy::Mapping || self.descriptor.get().is_some()
    }

    /// A child that does not get the mapping must call `disown`.
    pub(super) fn pass_to_children(&self, is_passed: bool) {
        self.anchor.pass_to_children(is_passed);
    }

    pub(super) fn let_go(&self) {
        self.anchor.set(None);
        self.descriptor.close();
    }

    pub(super) fn disown(&self) {
        self.anchor.forget();
        self.descriptor.close();
    }
}
